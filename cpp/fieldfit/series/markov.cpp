#include "fieldfit/series/markov.hpp"

#include <cmath>

#include "fieldfit/runtime/errors.hpp"
#include "fieldfit/series/states.hpp"

namespace fieldfit {
namespace {

// A number with its first two Taylor coefficients in the nugget. The log-determinant's are the
// traces.
struct Jet {
  double value = 0, first = 0, second = 0;

  Jet operator+(const Jet& b) const {
    return {value + b.value, first + b.first, second + b.second};
  }
  Jet operator*(double b) const { return {value * b, first * b, second * b}; }
  Jet operator*(const Jet& b) const {
    return {value * b.value, value * b.first + first * b.value,
            value * b.second + first * b.first + second * b.value};
  }
  Jet inverse() const {
    const double r = 1 / value, slope = first * r;
    return {r, -slope * r, (slope * slope - second * r) * r};
  }
};

template <int Order>
class Filter {
 public:
  Filter(const Markov& model, const Layout& layout)
      : model_(model), layout_(layout), gains_(layout.sites()) {
    for (Index cells = 0; cells < Index(near_.size()); ++cells) near_[cells] = transition(cells);
  }

  // The covariance of the states, from site to site.
  MarkovTotals factor() {
    MarkovTotals totals;
    Jet p[Order][Order];
    for (Index site = 0; site < layout_.sites(); ++site) {
      const Move move = before(site);
      Jet half[Order][Order];
      for (int i = 0; i < Order; ++i)
        for (int j = 0; j < Order; ++j)
          for (int k = 0; k <= i; ++k) half[i][j] = half[i][j] + p[k][j] * move.decay[i - k];
      for (int i = 0; i < Order; ++i)
        for (int j = 0; j <= i; ++j) {
          Jet sum{move.noise[i][j]};
          for (int k = 0; k <= j; ++k) sum = sum + half[i][k] * move.decay[j - k];
          p[i][j] = p[j][i] = sum;
        }
      const Jet nugget{model_.nugget, 1}, pivot = p[kLast][kLast] + nugget,
                                          inverse = pivot.inverse();
      const double slope = pivot.first * inverse.value;
      totals.trace += slope;
      totals.squared_trace += slope * slope - 2 * pivot.second * inverse.value;
      if (!(pivot.value >= totals.least_pivot * model_.variance))
        totals.least_pivot = pivot.value / model_.variance;
      Jet gain[Order];
      for (int i = 0; i < Order; ++i)
        gains_[site].states[i] = (gain[i] = p[i][kLast] * inverse).value;
      gains_[site].inverse = inverse.value;
      for (int i = 0; i < kLast; ++i)
        for (int j = 0; j < kLast; ++j) p[i][j] = p[i][j] + gain[i] * p[kLast][j] * -1;
      for (int i = 0; i < Order; ++i) p[i][kLast] = p[kLast][i] = gain[i] * nugget;
      if (site % (64 * kCellsPerTask) == 0) poll_now_and_then();
    }
    return totals;
  }

  // Forwards the innovations over their variances, and then the transpose of that pass.
  void solve(const double* y, double* out) const {
    States x{};
    for (Index site = 0; site < layout_.sites(); ++site) {
      const States decay = before(site).decay;
      for (int i = kLast; i >= 0; --i) {
        x[i] *= decay[0];
        for (int k = 0; k < i; ++k) x[i] += decay[i - k] * x[k];
      }
      const double innovation = y[site] - x[kLast];
      for (int i = 0; i < Order; ++i) x[i] += gains_[site].states[i] * innovation;
      out[site] = innovation * gains_[site].inverse;
    }
    x = {};
    for (Index site = layout_.sites() - 1; site >= 0; --site) {
      for (int i = 0; i < Order; ++i) out[site] -= gains_[site].states[i] * x[i];
      x[kLast] += out[site];
      const States decay = before(site).decay;
      for (int k = 0; k < Order; ++k) {
        x[k] *= decay[0];
        for (int i = k + 1; i < Order; ++i) x[k] += decay[i - k] * x[i];
      }
    }
  }

 private:
  static constexpr int kLast = Order - 1;
  using States = std::array<double, Order>;
  struct Move {
    States decay;  // the first column of the transition, which is Toeplitz
    std::array<States, Order> noise;
  };
  struct Gain {
    States states;
    double inverse;
  };

  // Zero cells stand for the way from infinitely far.
  Move transition(Index cells) const {
    const double length = cells ? std::min(cells * model_.step, 800.0) : 800.0;
    const ChainMatrix noise = chain_noise(Order, length);
    Move move;
    for (int i = 0; i < Order; ++i) {
      move.decay[i] = i ? move.decay[i - 1] * length / i : std::exp(-length);
      for (int j = 0; j < Order; ++j) move.noise[i][j] = model_.variance * noise[i][j];
    }
    return move;
  }
  Move before(Index site) const {
    const Index cells = site ? layout_.cell_of[site] - layout_.cell_of[site - 1] : 0;
    return cells < Index(near_.size()) ? near_[cells] : transition(cells);
  }

  Markov model_;
  const Layout& layout_;
  std::array<Move, 64> near_;
  Buffer<Gain> gains_;
};

template <int Order>
MarkovTotals solved(const Markov& model, const Layout& layout, const double* vectors, Index count,
                    double* out) {
  Filter<Order> filter(model, layout);
  const MarkovTotals totals = filter.factor();
  run_tasks(count,
            [&](Index k) { filter.solve(vectors + k * layout.sites(), out + k * layout.sites()); });
  return totals;
}

}  // namespace

MarkovTotals markov_solve(const Markov& model, const Layout& layout, const double* vectors,
                          Index count, double* out) {
  require(layout.lattice && layout.lattice->shape[2] == layout.cells() && layout.noise.empty() &&
              model.order >= 1 && model.order <= 3 && model.step > 0,
          "the filter needs a line without noise of its own, an order up to 3 and a positive step");
  constexpr decltype(&solved<1>) kByOrder[] = {solved<1>, solved<2>, solved<3>};
  return kByOrder[model.order - 1](model, layout, vectors, count, out);
}

}  // namespace fieldfit
