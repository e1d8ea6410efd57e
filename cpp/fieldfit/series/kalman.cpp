#include "fieldfit/series/kalman.hpp"

#include <Eigen/Core>
#include <cmath>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

constexpr int kLanes = 4;  // vectors that pass through the filter together
constexpr Index kSitesPerPoll = 16384;
using Lanes = Eigen::Array<double, kLanes, 1>;

// By rows. Nothing here aliases, which lets the compiler vectorise each row.
class Matrix {
 public:
  Matrix(int rows, int columns) : rows_(rows), columns_(columns), values_(rows * columns + 1) {}
  double* operator[](int row) { return &values_[row * columns_]; }

  auto on_rows() {
    return [this](int to, int from, double factor) {
      for (int j = 0; j < columns_; ++j) (*this)[to][j] += factor * (*this)[from][j];
    };
  }
  auto on_columns() {
    return [this](int to, int from, double factor) {
      for (int i = 0; i < rows_; ++i) (*this)[i][to] += factor * (*this)[i][from];
    };
  }
  // Entry (i, j) times left[i] right[j], and then out = weights' times the matrix.
  void scale_and_mix(const double* left, const double* __restrict right, const double* weights,
                     double* __restrict out) {
    std::fill_n(out, columns_, 0.0);
    for (int i = 0; i < rows_; ++i) {
      double* __restrict row = (*this)[i];
      const double factor = left[i], weight = weights[i];
      for (int j = 0; j < columns_; ++j) {
        row[j] *= factor * right[j];
        out[j] += weight * row[j];
      }
    }
  }
  // Plus a b' + c d'.
  void add(const double* a, const double* __restrict b, const double* c,
           const double* __restrict d) {
    for (int i = 0; i < rows_; ++i) {
      double* __restrict row = (*this)[i];
      const double first = a[i], second = c[i];
      for (int j = 0; j < columns_; ++j) row[j] += first * b[j] + second * d[j];
    }
  }
  // Less a a'.
  void remove(const double* __restrict a) {
    for (int i = 0; i < rows_; ++i) {
      double* __restrict row = (*this)[i];
      const double factor = a[i];
      for (int j = 0; j < columns_; ++j) row[j] -= factor * a[j];
    }
  }

 private:
  int rows_, columns_;
  std::vector<double> values_;
};

template <class Value>
Value dot(const double* weights, const Value* x, int size, Value sum) {
  for (int i = 0; i < size; ++i) sum += weights[i] * x[i];
  return sum;
}

// What a step adds to the covariance of the states, as a band: the entries that are not zero.
class StepNoise {
 public:
  StepNoise(const States& states, Index moves) {
    for (const auto& block : states.blocks())
      for (int i = block.first; i <= block.last(); ++i)
        for (int j = block.first; j <= block.last(); ++j)
          if (i == j || !block.frequency) places_.emplace_back(i, j);
    values_.resize(moves * places_.size());
    parallel_for(moves, 2048, [&](Index first, Index last) {
      double* value = &values_[first * places_.size()];
      for (Index move = first; move < last; ++move)
        for (const auto& block : states.blocks()) {
          const double length = states.length(block, int(move));
          const double weight = states.weights(0)[block.first];
          if (block.order == 1) {
            value = std::fill_n(value, block.size(), -weight * std::expm1(-2 * length));
            continue;
          }
          const ChainMatrix noise = chain_noise(block.order, length);
          for (int i = 0; i < block.order; ++i)
            for (int j = 0; j < block.order; ++j) *value++ = weight * noise[i][j];
        }
    });
  }
  // To P, and to g = P h.
  void add(int move, Matrix& p, const double* h, double* g) const {
    const double* value = &values_[move * places_.size()];
    for (const auto& [i, j] : places_) p[i][j] += *value, g[i] += *value++ * h[j];
  }

 private:
  std::vector<std::pair<int, int>> places_;
  std::vector<double> values_;
};

}  // namespace

Kalman::Kalman(std::shared_ptr<const Line> line, const Covariance& covariance,
               std::span<const double> noise)
    : line_(std::move(line)),
      states_({&covariance, 1}, *line_),
      size_(states_.size()),
      nugget_(covariance.nugget),
      noise_weight_(covariance.noise_weight),
      noise_(noise.begin(), noise.end()),
      loadings_(line_->sites() * size_),
      gains_(line_->sites() * size_),
      scales_(line_->sites()) {
  require(size_ > 0 && line_->sites() > 0, "the filter needs a term and a site");
  const double variance = covariance.at({});
  const StepNoise step_noise(states_, Index(line_->lags.size()));
  Matrix p(size_, size_);
  std::vector<double> h = states_.first_loadings(), scaled(size_);
  for (Index site = 0; site < line_->sites(); ++site) {
    const int move = line_->move[site];
    double* g = gains_.data() + site * size_;
    states_.turn(move, 1, h.data());
    std::ranges::copy(h, loadings_.data() + site * size_);
    states_.couple(move, p.on_rows());
    states_.couple(move, p.on_columns());
    p.scale_and_mix(states_.decays(move), states_.decays(move), h.data(), g);
    step_noise.add(move, p, h.data(), g);
    scales_[site] = 0;
    if (site % kSitesPerPoll == 0) poll_now_and_then();
    if (!noise_.empty() && std::isinf(noise_[site])) continue;
    const double own = noise_.empty() ? 0 : noise_weight_ * noise_[site];
    const double pivot = dot(h.data(), g, size_, nugget_ + own);
    if (!(pivot >= least_pivot_ * variance)) least_pivot_ = pivot > 0 ? pivot / variance : 0;
    if (!(pivot > 0)) continue;
    log_determinant_ += std::log(pivot);
    scales_[site] = 1 / std::sqrt(pivot);
    for (int i = 0; i < size_; ++i) scaled[i] = g[i] * scales_[site];
    p.remove(scaled.data());
  }
}

template <Kalman::Pass kPass>
void Kalman::run(const double* vectors, Index count, double* out) const {
  const Index n = line_->sites();
  parallel_for(count, kLanes, [&](Index first, Index last) {
    const auto read = [&](const double* rows, Index site) {
      Lanes values = Lanes::Zero();
      for (Index k = first; k < last; ++k) values[k - first] = rows[k * n + site];
      return values;
    };
    const auto write = [&](Index site, const Lanes& values) {
      for (Index k = first; k < last; ++k) out[k * n + site] = values[k - first];
    };
    const Lanes zero = Lanes::Zero();
    std::vector<Lanes> x(size_, zero);
    for (Index site = 0; site < n; ++site) {
      states_.advance(line_->move[site], x.data());
      const double scale = scales_[site], *g = gains(site);
      const Lanes predicted = dot(loadings(site), x.data(), size_, zero);
      Lanes white = read(vectors, site);
      if constexpr (kPass == Pass::kColour) {
        write(site, predicted + (scale ? 1 / scale : 0) * white);
      } else {
        white = (white - predicted) * scale;
        write(site, kPass == Pass::kWhiten ? white : predicted);
      }
      white *= scale;
      for (int i = 0; i < size_; ++i) x[i] += g[i] * white;
    }
    if constexpr (kPass == Pass::kSolve || kPass == Pass::kSmooth) {
      std::ranges::fill(x, zero);
      for (Index site = n - 1; site >= 0; --site) {
        const double *h = loadings(site), *g = gains(site);
        const Lanes predicted = read(out, site), later = dot(g, x.data(), size_, zero);
        const Lanes a = (read(vectors, site) - predicted - later) * scales_[site] * scales_[site];
        if constexpr (kPass == Pass::kSolve)
          write(site, a);
        else
          write(site, predicted + later + dot(h, g, size_, 0.0) * a);
        for (int i = 0; i < size_; ++i) x[i] += h[i] * a;
        states_.retreat(line_->move[site], x.data());
      }
    }
  });
}

void Kalman::whiten(const double* vectors, Index count, double* out) const {
  run<Pass::kWhiten>(vectors, count, out);
}
void Kalman::colour(const double* vectors, Index count, double* out) const {
  run<Pass::kColour>(vectors, count, out);
}
void Kalman::solve(const double* vectors, Index count, double* out) const {
  run<Pass::kSolve>(vectors, count, out);
}
void Kalman::smooth(const double* vectors, Index count, double* out) const {
  run<Pass::kSmooth>(vectors, count, out);
}

template <class Visit>
void Kalman::with_information(Visit visit) const {
  Matrix information(size_, size_);
  std::vector<double> u(size_), half(size_);
  for (Index site = line_->sites() - 1; site >= 0; --site) {
    const int move = site + 1 < line_->sites() ? line_->move[site + 1] : 0;
    const double *h = loadings(site), *g = gains(site), inverse = scales_[site] * scales_[site];
    states_.couple_transposed(move, information.on_rows());
    states_.couple_transposed(move, information.on_columns());
    information.scale_and_mix(states_.decays(move), states_.decays(move), g, u.data());
    const double c = dot(g, u.data(), size_, 0.0);
    visit(site, u.data(), c);
    for (int i = 0; i < size_; ++i) half[i] = inverse * ((1 + inverse * c) * h[i] / 2 - u[i]);
    if (inverse) information.add(h, half.data(), half.data(), h);
    if (site % kSitesPerPoll == 0) poll_now_and_then();
  }
}

void Kalman::variances(double* out) const {
  with_information([&](Index site, const double*, double c) {
    const double noise = nugget_ + (noise_.empty() ? 0 : noise_weight_ * noise_[site]);
    const double kept = scales_[site] ? noise * scales_[site] * scales_[site] : 1;
    out[site] = std::max(0.0, kept * (dot(loadings(site), gains(site), size_, 0.0) - kept * c));
  });
}

// Both C^-1 and a change have entries that are products of transitions. So the sum of their
// products over all later sites is a matrix, states by states, that one recursion carries back.
void Kalman::trace(std::span<const Covariance> changes, const States& theirs,
                   double* traces) const {
  const int width = theirs.size();
  Matrix later(size_, width);
  std::vector<double> k = theirs.first_loadings(), p(width), row(width), sums(width), own(size_);
  double diagonal = 0, of_noise = 0;
  with_information([&](Index site, const double* u, double c) {
    const int move = site + 1 < line_->sites() ? line_->move[site + 1] : 0;
    const double *h = loadings(site), inverse = scales_[site] * scales_[site];
    const double entry = inverse * (1 + inverse * c);
    diagonal += entry;
    if (inverse && !noise_.empty()) of_noise += entry * noise_[site];
    if (!width) return;
    states_.couple_transposed(move, later.on_rows());
    theirs.couple_transposed(move, later.on_columns());
    later.scale_and_mix(states_.decays(move), theirs.decays(move), gains(site), row.data());
    theirs.turn(move, -1, k.data());
    theirs.with_observed(k.data(), p.data());
    for (int j = 0; j < width; ++j) {
      row[j] *= -inverse;
      sums[j] += (2 * row[j] + entry * k[j]) * p[j];
    }
    for (int i = 0; i < size_; ++i) own[i] = entry * h[i] - inverse * u[i];
    later.add(h, row.data(), own.data(), k.data());
  });
  for (std::size_t j = 0; j < changes.size(); ++j)
    traces[j] = dot(theirs.weights(j), sums.data(), width,
                    changes[j].nugget * diagonal + changes[j].noise_weight * of_noise);
}

void Kalman::along(std::span<const Covariance> changes, const double* vector, double* traces,
                   double* products) const {
  const States theirs(changes, *line_);
  run_tasks(2, [&](Index task) {
    if (task)
      multiply_on_line(changes, theirs, *line_, vector, products);
    else
      trace(changes, theirs, traces);
  });
}

}  // namespace fieldfit
