#include "fieldfit/lattice/system.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <cmath>

namespace fieldfit {
namespace {

// f(T) e_1, where T is the Lanczos matrix that conjugate gradients built for one column.
Eigen::VectorXd lanczos_function(const std::vector<Step>& steps, int column, double (*f)(double)) {
  const Index size =
      std::ranges::count_if(steps, [&](const Step& step) { return step.length[column] > 0; });
  if (!size) return {};
  Eigen::VectorXd diagonal = Eigen::VectorXd::Zero(size), beside(size - 1);
  for (Index i = 0; i < size; ++i) {
    const double length = steps[i].length[column];
    diagonal[i] += 1 / length;
    if (i + 1 == size) break;
    const double ratio = steps[i + 1].squared_residual[column] / steps[i].squared_residual[column];
    diagonal[i + 1] = ratio / length;
    beside[i] = -std::sqrt(ratio) / length;  // the basis is the normalised residuals
  }
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> eigen;
  eigen.computeFromTridiagonal(diagonal, beside);
  if (eigen.info() != Eigen::Success || eigen.eigenvalues()[0] <= 0)
    throw NotConverged("the covariance matrix is not positive definite in double precision");
  const Eigen::VectorXd values = eigen.eigenvalues().unaryExpr(f);
  return eigen.eigenvectors() * values.cwiseProduct(eigen.eigenvectors().row(0).transpose());
}

Operator whitened(const Toeplitz& toeplitz, const Whitener& factor, Toeplitz::Workspace& work,
                  Block& scratch) {
  return [&](const Block& in, Block& out) {
    factor.multiply_transposed(in, scratch);
    toeplitz.multiply(scratch, scratch, work);
    factor.multiply(scratch, out);
  };
}

void record(Report& report, const Solution& solution) {
  report.iterations = std::max(report.iterations, solution.iterations);
  report.residual = std::max(report.residual, solution.residual);
}

// body(right-hand sides, a way to reload them, x, first, used) for each block; x goes to `out`.
template <class Body>
void each_block(const Layout& layout, const double* vectors, Index count, double* out, Body body) {
  layout.in_blocks(vectors, count, [&](Index first, int used, Block& b) {
    Block x(b.cells, b.width);
    const std::function<void(Block&)> reload = [&](Block& to) {
      layout.pack(vectors + first * layout.sites(), used, to);
    };
    body(b, reload, x, first, used);
    layout.unpack(x, used, out + first * layout.sites());
  });
}

}  // namespace

void multiply(const Toeplitz& toeplitz, const double* vectors, Index count, double* out) {
  const Layout& layout = toeplitz.layout();
  Toeplitz::Workspace work;
  layout.in_blocks(vectors, count, [&](Index first, int used, Block& block) {
    toeplitz.multiply(block, block, work);
    layout.unpack(block, used, out + first * layout.sites());
  });
}

void multiply_onto(const Toeplitz& toeplitz, const Layout& targets, const double* vectors,
                   Index count, double* out) {
  Toeplitz::Workspace work;
  toeplitz.layout().in_blocks(vectors, count, [&](Index first, int used, Block& block) {
    toeplitz.multiply(block, block, work, targets.present.data());
    targets.unpack(block, used, out + first * targets.sites());
  });
}

Report solve(const Toeplitz& toeplitz, const Whitener& factor, const double* vectors, Index count,
             const double* start, const Accuracy& accuracy, double* out) {
  const Layout& layout = toeplitz.layout();
  Toeplitz::Workspace work;
  const Operator product = [&](const Block& in, Block& to) { toeplitz.multiply(in, to, work); };
  const Operator inverse = [&](const Block& in, Block& to) { factor.precondition(in, to); };
  const Largest largest{factor.totals().squared_norm, toeplitz.norm()};
  Report report;
  each_block(layout, vectors, count, out,
             [&](Block& b, const auto& reload, Block& x, Index first, int used) {
               if (start) layout.pack(start + first * layout.sites(), used, x);
               const Solution solution =
                   conjugate_gradients(product, inverse, largest, reload, b, x, start, accuracy);
               record(report, solution);
               report.forms.insert(report.forms.end(), solution.energy.begin(),
                                   solution.energy.begin() + used);
             });
  return report;
}

// With P = G'G, the trend's part of a vector v is X (X'PX)^-1 X'P v. Once that is taken from every
// product and from the right-hand side, each of the iteration's directions is orthogonal to X.
Report solve_about_trend(const Toeplitz& toeplitz, const Whitener& factor, const double* vectors,
                         Index terms, const Accuracy& accuracy, double* out, double* coefficients) {
  const Layout& layout = toeplitz.layout();
  std::vector<Block> trend, weighted;
  // That projection lengthens no vector in P's norm, in which the residual and its drift are
  // measured.
  Eigen::MatrixXd gram = Eigen::MatrixXd::Zero(terms, terms);
  for (Index j = 0; j < terms; ++j) {
    layout.pack(vectors + j * layout.sites(), 1, trend.emplace_back(layout.cells(), 1));
    factor.precondition(trend[j], weighted.emplace_back(layout.cells(), 1));
    for (Index k = 0; k <= j; ++k) gram(j, k) = dots(weighted[j], trend[k])[0];
  }
  const Eigen::LLT<Eigen::MatrixXd> cholesky(gram);
  if (cholesky.info() != Eigen::Success)
    throw NotConverged("the trend's terms cannot be told apart in double precision");
  const auto remove_trend = [&](Block& vector) {
    Eigen::VectorXd parts(terms);
    for (Index j = 0; j < terms; ++j) parts[j] = dots(weighted[j], vector)[0];
    parts = cholesky.solve(parts).eval();
    for (Index j = 0; j < terms; ++j) combine(vector, all(1), trend[j], all(-parts[j]));
    return parts;
  };

  Toeplitz::Workspace work;
  std::vector<Eigen::VectorXd> removed;  // from each product
  const Operator product = [&](const Block& in, Block& to) {
    toeplitz.multiply(in, to, work);
    removed.push_back(remove_trend(to));
  };
  const Operator inverse = [&](const Block& in, Block& to) { factor.precondition(in, to); };
  auto found = Eigen::VectorXd::Map(coefficients, terms);
  const std::function<void(Block&)> reload = [&](Block& to) {
    layout.pack(vectors + terms * layout.sites(), 1, to);
    found = remove_trend(to);
    found += remove_trend(to);  // what rounding left of a large trend
  };
  Block b(layout.cells(), 1), x(layout.cells(), 1);
  reload(b);
  const Solution solution =
      conjugate_gradients(product, inverse, {factor.totals().squared_norm, toeplitz.norm()}, reload,
                          b, x, false, accuracy);
  layout.unpack(x, 1, out);
  if (solution.is_checked)
    found -= removed.back();
  else
    for (int k = 0; k < solution.iterations; ++k) found -= solution.steps[k].length[0] * removed[k];
  return {solution.iterations, solution.residual, {solution.energy[0]}};
}

Report solve_whitened(const Toeplitz& toeplitz, const Whitener& factor, const double* vectors,
                      Index count, const Accuracy& accuracy, double* out) {
  Toeplitz::Workspace work;
  Report report;
  each_block(
      toeplitz.layout(), vectors, count, out,
      [&](Block& b, const auto& reload, Block& x, Index, int used) {
        Block scratch(b.cells, b.width);
        const Solution solution = conjugate_gradients(whitened(toeplitz, factor, work, scratch), {},
                                                      {}, reload, b, x, false, accuracy);
        record(report, solution);
        for (int k = 0; k < used; ++k) {
          const auto weights =
              lanczos_function(solution.steps, k, [](double value) { return std::log(value); });
          report.forms.push_back(weights.size() ? weights[0] * solution.steps[0].squared_residual[k]
                                                : 0);
        }
      });
  return report;
}

// The square root converges at least as fast as the solve. It is a sum of the Lanczos basis, of
// which a few vectors are kept; if there are more, an identical run makes them again.
Report colour_noise(const Toeplitz& toeplitz, const Factor& factor, const double* vectors,
                    Index count, const Accuracy& accuracy, double* out) {
  constexpr std::size_t kMostKept = 4;
  Toeplitz::Workspace work;
  Report report;
  each_block(toeplitz.layout(), vectors, count, out,
             [&](Block& b, const auto& reload, Block& sum, Index, int used) {
               Block scratch(b.cells, b.width);
               const Operator product = whitened(toeplitz, factor, work, scratch);
               const auto goals = [&](PerColumn first) { return goals_from(first, accuracy); };
               std::vector<Block> kept;
               sum.values.fill(0);  // the solution, which is not wanted
               const auto steps = iterate(product, {}, sum, b, goals, accuracy.max_iterations,
                                          [&](const Block& residual) {
                                            if (kept.size() < kMostKept)
                                              kept.push_back(residual.copy());
                                          })
                                      .steps;
               if (int(steps.size()) == accuracy.max_iterations)
                 throw NotConverged("Lanczos's method did not converge");
               report.iterations = std::max(report.iterations, int(steps.size()));
               std::vector<PerColumn> weights(steps.size());
               for (int k = 0; k < used; ++k) {
                 const auto root =
                     lanczos_function(steps, k, [](double value) { return std::sqrt(value); });
                 for (Index i = 0; i < root.size(); ++i)
                   weights[i][k] = root[i] * std::sqrt(steps[0].squared_residual[k] /
                                                       steps[i].squared_residual[k]);
               }
               sum.values.fill(0);
               Index step = 0;
               const auto add = [&](const Block& residual) {
                 combine(sum, all(1), residual, weights[step++]);
               };
               if (steps.size() <= kMostKept) {
                 std::ranges::for_each(kept, add);
               } else {
                 reload(b);
                 iterate(product, {}, kept[0], b, goals, int(steps.size()), add);
               }
               factor.solve(sum);
             });
  return report;
}

}  // namespace fieldfit
