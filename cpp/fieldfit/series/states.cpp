#include "fieldfit/series/states.hpp"

#include <cmath>
#include <unordered_map>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

constexpr double kFactorials[] = {1, 1, 2, 6, 24, 120};

double whole_moment(int n) { return kFactorials[n] / double(2 << n); }

}  // namespace

ChainMatrix chain_noise(int order, double length) {
  // The integrals of s^n exp(-2s) from 0 to `length`, by sums with no cancellation.
  const int top = 2 * order - 2;
  const double x = 2 * length;
  double moments[2 * kMostOrder - 1], terms[2 * kMostOrder] = {std::exp(-x)}, tail = 0;
  for (int k = 1; k <= top + 1; ++k) terms[k] = terms[k - 1] * x / k;
  if (x < 60) {
    double term = terms[top + 1];
    for (int k = top + 2; term > 1e-18 * tail; term *= x / k++) tail += term;
  }
  for (int n = top; n >= 0; tail += terms[n--]) moments[n] = whole_moment(n) * (x < 60 ? tail : 1);
  const double scale = std::pow(kFactorials[order - 1], 2) / whole_moment(top);
  ChainMatrix noise{};
  for (int i = 0; i < order; ++i)
    for (int j = 0; j < order; ++j)
      noise[i][j] = scale * moments[i + j] / (kFactorials[i] * kFactorials[j]);
  return noise;
}

Line::Line(std::span<const double> steps) : lags{INFINITY}, move(steps.size()) {
  constexpr std::size_t kMostShared = 4096;  // of uneven dates, hardly any two steps are equal
  std::unordered_map<double, std::int32_t> known;
  for (std::size_t site = 1; site < steps.size(); ++site) {
    const double step = steps[site];
    require(step >= 0 && std::isfinite(step), "the steps must be finite, and at least 0");
    if (step == lags[move[site - 1]]) {
      move[site] = move[site - 1];
    } else if (const auto found = known.find(step); found != known.end()) {
      move[site] = found->second;
    } else {
      move[site] = std::int32_t(lags.size());
      if (known.size() < kMostShared) known[step] = move[site];
      lags.push_back(step);
    }
  }
}

States::States(std::span<const Covariance> covariances, const Line& line) : line_(line) {
  const auto block_of = [&](const Term& term) {
    const double rate = std::abs(term.metric.xx);
    const Block block{term.correlation->order(), rate, term.correlation->frequency() * rate, size_};
    require(block.order >= 1 && block.order <= kMostOrder, "a term has no states");
    for (const Block& other : blocks_)
      if (other.order == block.order && other.rate == rate && other.frequency == block.frequency)
        return other;
    size_ += block.size();
    return blocks_.emplace_back(block);
  };
  for (const Covariance& covariance : covariances) {
    require(!covariance.taper, "a tapered covariance has no states");
    for (const Term& term : covariance.terms) block_of(term);
  }
  weights_.resize(covariances.size() * size_ + 1);
  for (std::size_t j = 0; j < covariances.size(); ++j)
    for (const Term& term : covariances[j].terms) {
      const Block block = block_of(term);
      for (int i = block.first; i <= block.last(); ++i) weights_[j * size_ + i] += term.weight;
    }
  for (const Block& block : blocks_) {
    if (block.frequency) waves_.push_back(block);
    if (block.order == 1) continue;
    chains_.push_back(block);
    stationary_.push_back(chain_noise(block.order, 300));
  }
  decays_.resize(line.lags.size() * size_ + simd::Recursion::kPadding);
  turns_.resize(line.lags.size() * waves_.size() * 2 + 1);
  parallel_for(Index(line.lags.size()), 2048, [&](Index first, Index last) {
    for (Index move = first; move < last; ++move) {
      for (const Block& block : blocks_)
        std::fill_n(&decays_[move * size_ + block.first], block.size(),
                    std::exp(-length(block, int(move))));
      double* turn = &turns_[move * waves_.size() * 2];
      for (const Block& wave : waves_) {
        const double angle = move ? wave.frequency * line.lags[move] : 0;
        *turn++ = std::cos(angle), *turn++ = std::sin(angle);
      }
    }
  });
}

std::vector<double> States::first_loadings() const {
  std::vector<double> loadings(size_);
  for (const Block& block : blocks_) loadings[block.last()] = 1;
  return loadings;
}

void States::turn(int move, double direction, double* loadings) const {
  const double* turn = &turns_[move * waves_.size() * 2];
  for (const Block& wave : waves_) {
    double* pair = loadings + wave.first;
    const double cos = *turn++, sin = direction * *turn++, first = pair[0];
    pair[0] = cos * first + sin * pair[1];
    pair[1] = cos * pair[1] - sin * first;
  }
}

void States::with_observed(const double* loadings, double* out) const {
  std::copy_n(loadings, size_, out);
  for (std::size_t k = 0; k < chains_.size(); ++k)
    for (int i = 0; i < chains_[k].order; ++i)
      out[chains_[k].first + i] = stationary_[k][i][chains_[k].order - 1];
}

void multiply_on_line(std::span<const Covariance> covariances, const States& states,
                      const Line& line, const double* vector, double* out) {
  const Index n = line.sites(), count = Index(covariances.size());
  const int size = states.size();
  // Each covariance reads only its own blocks.
  std::vector<std::vector<std::pair<int, double>>> used(count);
  for (Index j = 0; j < count; ++j)
    for (int i = 0; i < size; ++i)
      if (states.weights(j)[i]) used[j].emplace_back(i, states.weights(j)[i]);
  std::fill_n(out, count * n, 0.0);
  // The covariance is the same either way along the line, so both halves are one recursion.
  for (const bool forwards : {true, false}) {
    std::vector<double> x(size), h = states.first_loadings(), p(size);
    for (Index k = 0; k < n; ++k) {
      const Index site = forwards ? k : n - 1 - k;
      const int move = k ? line.move[forwards ? site : site + 1] : 0;
      states.advance(move, x.data());
      states.turn(move, 1, h.data());
      states.with_observed(h.data(), p.data());
      const double own = vector[site] / 2;  // each half has half of the diagonal
      for (int i = 0; i < size; ++i) x[i] += own * p[i];
      for (Index j = 0; j < count; ++j) {
        double sum = 0;
        for (const auto& [i, weight] : used[j]) sum += weight * h[i] * x[i];
        out[j * n + site] += sum;
      }
      for (int i = 0; i < size; ++i) x[i] += own * p[i];
      if (k % 65536 == 0) poll_now_and_then();
    }
  }
}

}  // namespace fieldfit
