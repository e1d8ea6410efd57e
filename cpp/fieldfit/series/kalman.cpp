#include "fieldfit/series/kalman.hpp"

#include <Eigen/Core>
#include <cmath>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

constexpr int kTogether = 4;  // vectors that pass through the filter together
constexpr Index kSitesPerPoll = 16384;
using Lanes = Eigen::Array<double, kTogether, 1>;

// A matrix that the transitions of two sets of states carry along the line, one on each side. The
// caller's update a b' + c d' is added at the next step, in the same pass.
class Carried {
 public:
  Carried(const States& left, const States& right)
      : left_(left),
        right_(right),
        pitch_(int(chunk_count(right.size() + 1, kPadding)) * kPadding),
        values_(left.size() * pitch_) {
    for (auto* side : {&a, &c}) side->resize(left.size());
    for (auto* side : {&b, &d, &mixed}) side->resize(pitch_);
  }
  double* operator[](int row) { return &values_[row * pitch_]; }

  // Afterwards `mixed` is the weights times the matrix.
  template <bool kForwards>
  void step(int move, const double* weights) {
    left_.couple<kForwards>(move, [&](int to, int from, double factor) {
      double *row = (*this)[to], *other = (*this)[from];
      for (int j = 0; j < pitch_; ++j) row[j] += factor * other[j];
      a[to] += factor * a[from], c[to] += factor * c[from];
    });
    right_.couple<kForwards>(move, [&](int to, int from, double factor) {
      for (int i = 0; i < left_.size(); ++i) (*this)[i][to] += factor * (*this)[i][from];
      b[to] += factor * b[from], d[to] += factor * d[from];
    });
    kernels_.recur({left_.size(), right_.size(), pitch_, a.data(), b.data(), c.data(), d.data(),
                    left_.decays(move), right_.decays(move), weights},
                   values_.data(), mixed.data());
  }

  std::vector<double> a, b, c, d, mixed;

 private:
  static constexpr int kPadding = simd::Recursion::kPadding;
  const simd::Kernels& kernels_ = simd::active();
  const States &left_, &right_;
  int pitch_;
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
  void add(int move, Carried& p, const double* h, double* g) const {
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
  Carried p(states_, states_);
  std::vector<double> h = states_.first_loadings();
  for (Index site = 0; site < line_->sites(); ++site) {
    const int move = line_->move[site];
    double* g = gains_.data() + site * size_;
    states_.turn(move, 1, h.data());
    std::ranges::copy(h, loadings_.data() + site * size_);
    p.step<true>(move, h.data());
    std::copy_n(p.mixed.data(), size_, g);
    std::ranges::fill(p.a, 0.0), std::ranges::fill(p.b, 0.0);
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
    for (int i = 0; i < size_; ++i) p.a[i] = -(p.b[i] = g[i] * scales_[site]);
  }
}

template <Kalman::Pass kPass>
void Kalman::run(const double* vectors, Index count, double* out) const {
  const Index n = line_->sites();
  parallel_for(count, kTogether, [&](Index first, Index last) {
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
  Carried information(states_, states_);
  const double* u = information.mixed.data();
  for (Index site = line_->sites() - 1; site >= 0; --site) {
    const int move = site + 1 < line_->sites() ? line_->move[site + 1] : 0;
    const double *h = loadings(site), *g = gains(site), inverse = scales_[site] * scales_[site];
    information.step<false>(move, g);
    const double c = dot(g, u, size_, 0.0);
    visit(site, u, c);
    for (int i = 0; i < size_; ++i) {
      information.a[i] = information.d[i] = h[i];
      information.b[i] = information.c[i] = inverse * ((1 + inverse * c) * h[i] / 2 - u[i]);
    }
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
  Carried later(states_, theirs);
  std::vector<double> k = theirs.first_loadings(), p(width), sums(width);
  double diagonal = 0, of_noise = 0;
  with_information([&](Index site, const double* u, double c) {
    const int move = site + 1 < line_->sites() ? line_->move[site + 1] : 0;
    const double *h = loadings(site), inverse = scales_[site] * scales_[site];
    const double entry = inverse * (1 + inverse * c);
    diagonal += entry;
    if (inverse && !noise_.empty()) of_noise += entry * noise_[site];
    if (!width) return;
    later.step<false>(move, gains(site));
    theirs.turn(move, -1, k.data());
    theirs.with_observed(k.data(), p.data());
    for (int j = 0; j < width; ++j) {
      const double row = -inverse * later.mixed[j];
      sums[j] += (2 * row + entry * k[j]) * p[j];
      later.b[j] = row, later.d[j] = k[j];
    }
    for (int i = 0; i < size_; ++i) later.a[i] = h[i], later.c[i] = entry * h[i] - inverse * u[i];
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
