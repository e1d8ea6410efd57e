#include "fieldfit/lattice/cg.hpp"

#include <cmath>
#include <cstdio>
#include <optional>

namespace fieldfit {
namespace {

// In each step, rounding moves the true residual from the recurrence's by about one unit in the
// last place of |A| |x| (Greenbaum 1997). This allows for some forty.
constexpr double kRounding = 4e-15;

[[noreturn]] void fail(double residual, double tolerance, int iterations) {
  char text[160];
  std::snprintf(text, sizeof text,
                "conjugate gradients reached a residual of %.1e, not %.1e, in %d iterations",
                residual, tolerance, iterations);
  throw NotConverged(text);
}

// Residuals fall by about a constant factor in each step, and the slowest column decides.
double share_done(const Step& first, const Step& latest, const PerColumn& goal) {
  double share = 0.99;
  for (std::size_t k = 0; k < goal.size(); ++k) {
    const double start = first.squared_residual[k], now = latest.squared_residual[k];
    if (now > goal[k] && start > goal[k])
      share = std::min(share, std::log(start / now) / std::log(start / goal[k]));
  }
  return share;
}

}  // namespace

PerColumn goals_from(PerColumn squared, const Accuracy& accuracy) {
  for (double& value : squared)  // a little under the tolerance, for the recurrence's drift
    value = value ? value * 0.9 * accuracy.tolerance * accuracy.tolerance : INFINITY;
  return squared;
}

Run iterate(const Operator& multiply, const Operator& precondition, Block& x, Block& r,
            const std::function<PerColumn(const PerColumn&)>& goals, int max_iterations,
            const std::function<void(const Block&)>& observe) {
  Block direction(x.cells, x.width), scratch(x.cells, x.width);
  direction.values.fill(0);
  Run run;
  std::vector<Step>& steps = run.steps;
  PerColumn goal{};
  const double before = std::floor(solves_made());
  while (int(steps.size()) < max_iterations) {
    if (precondition) precondition(r, scratch);
    const Block& z = precondition ? scratch : r;
    Step step{dots(r, z), {}};
    if (steps.empty()) goal = goals(step.squared_residual);
    PerColumn keep{}, active{};
    for (int k = 0; k < x.width; ++k) {
      active[k] = step.squared_residual[k] > goal[k] && (steps.empty() || steps.back().length[k]);
      if (active[k] && !steps.empty())
        keep[k] = step.squared_residual[k] / steps.back().squared_residual[k];
    }
    if (active == PerColumn{}) {
      run.left = step.squared_residual;
      break;
    }
    if (!steps.empty())
      solves_made() = std::max(solves_made(), before + share_done(steps[0], step, goal));
    if (observe) observe(r);
    combine(direction, keep, z, active);
    multiply(direction, scratch);
    const PerColumn curvature = dots(direction, scratch);
    PerColumn back{};
    for (int k = 0; k < x.width; ++k) {
      if (!active[k]) continue;
      if (!(curvature[k] > 0))
        throw NotConverged("the covariance matrix is not positive definite in double precision");
      step.length[k] = step.squared_residual[k] / curvature[k];
      back[k] = -step.length[k];
    }
    combine(x, all(1), direction, step.length);
    combine(r, all(1), scratch, back);
    steps.push_back(step);
  }
  solves_made() = before + 1;
  return run;
}

Solution conjugate_gradients(const Operator& multiply, const Operator& precondition,
                             const Largest& largest, const std::function<void(Block&)>& reload,
                             Block& r, Block& x, bool warm, const Accuracy& accuracy) {
  const auto squared_norms = [&](const Block& v) {
    if (!precondition) return dots(v, v);
    Block z(v.cells, v.width);
    precondition(v, z);
    return dots(v, z);
  };
  Solution solution;
  const auto refresh = [&] {  // r is b on entry
    Block product(x.cells, x.width);
    multiply(x, product);
    solution.energy = dots(x, r);
    combine(r, all(1), product, all(-1));
    const PerColumn correction = dots(x, r);
    for (int k = 0; k < x.width; ++k) solution.energy[k] += correction[k];
  };
  std::optional<PerColumn> scale;  // of b
  if (warm) {
    scale = squared_norms(r);
    refresh();
  } else {
    x.values.fill(0);
  }
  const auto goals = [&](const PerColumn& first) {
    if (!scale) scale = first;
    return goals_from(*scale, accuracy);
  };
  const auto relative = [&](const PerColumn& left) {
    double most = 0;
    for (int k = 0; scale && k < x.width; ++k) {
      if (!std::isfinite(left[k])) return double(INFINITY);
      if ((*scale)[k] > 0) most = std::max(most, std::sqrt(left[k] / (*scale)[k]));
    }
    return most;
  };
  for (double previous = INFINITY;; previous = solution.residual) {
    Run run =
        iterate(multiply, precondition, x, r, goals, accuracy.max_iterations - solution.iterations);
    if (!solution.iterations) solution.steps = run.steps;
    solution.iterations += int(run.steps.size());
    // The true residual is the recurrence's plus a drift, so their norms' sum bounds its norm.
    // That is nearly always enough, and spares a product with the preconditioner.
    const auto bound = [&](PerColumn squared, double factor) {
      for (int k = 0; k < x.width; ++k) {
        const double drift = factor * std::sqrt(largest.of_preconditioner * squared[k]);
        squared[k] = std::pow(std::sqrt(run.left[k]) + drift, 2);
      }
      return relative(squared);
    };
    if (scale && std::isfinite(largest.of_matrix) && !solution.is_checked) {
      solution.residual =
          bound(dots(x, x), kRounding * (solution.iterations + 1) * largest.of_matrix);
      if (solution.residual <= accuracy.tolerance) {
        for (const Step& step : run.steps)
          for (int k = 0; k < x.width; ++k)
            solution.energy[k] += step.length[k] * step.squared_residual[k];
        return solution;
      }
    }
    {
      Block drift(r.cells, r.width);
      std::swap(drift.values, r.values);
      reload(r);
      refresh();
      combine(drift, all(1), r, all(-1));
      solution.residual = bound(dots(drift, drift), 1);
      solution.is_checked = true;
    }
    if (solution.residual > accuracy.tolerance) solution.residual = relative(squared_norms(r));
    if (std::isinf(solution.residual)) throw NotConverged("conjugate gradients overflowed");
    if (scale && solution.residual <= accuracy.tolerance) return solution;
    if (solution.iterations >= accuracy.max_iterations || solution.residual > previous / 2)
      fail(solution.residual, accuracy.tolerance, solution.iterations);
  }
}

}  // namespace fieldfit
