// A sum of covariances on a line, as the states of a Markov process.
//
// A Matérn term with nu = order - 1/2 is the last of `order` states that each relax towards the one
// before. A damped wave is two exponential states, which are observed through a cosine and a sine
// of the phase. So the transition is diagonal, but for the short chains of the smooth terms.
#pragma once

#include <cmath>
#include <cstdint>

#include "fieldfit/covariance/covariance.hpp"

namespace fieldfit {

constexpr int kMostOrder = 3;
using ChainMatrix = std::array<std::array<double, kMostOrder>, kMostOrder>;

// The covariance that the states of a chain with variance 1 gain over `length` ranges.
ChainMatrix chain_noise(int order, double length);

// Sites in rising order. Equal steps share a number, and so their tables.
struct Line {
  // steps[k] leads to site k. The first is not read, since that site is reached from infinity.
  explicit Line(std::span<const double> steps);
  Index sites() const { return Index(move.size()); }

  std::vector<double> lags;
  std::vector<std::int32_t> move;
};

class States {
 public:
  struct Block {
    int order;
    double rate, frequency;  // for each unit of the line
    int first = 0;           // of its states

    int size() const { return frequency ? 2 : order; }
    int last() const { return first + size() - 1; }
  };

  // Terms of the same shape share a block, whichever covariances they come from.
  States(std::span<const Covariance> covariances, const Line& line);

  int size() const { return size_; }
  const std::vector<Block>& blocks() const { return blocks_; }
  // Of each state, the weight of its block in one of the covariances.
  const double* weights(Index covariance) const { return &weights_[covariance * size_]; }
  const double* decays(int move) const { return &decays_[Index(move) * size_]; }

  // How the states are observed at a phase of zero, and after one more step either way.
  std::vector<double> first_loadings() const;
  void turn(int move, double direction, double* loadings) const;
  // The stationary covariance of the states with what is observed, for weights of 1.
  void with_observed(const double* loadings, double* out) const;

  // The transition without its diagonal factor, or its transpose, as calls of
  // add(to, from, factor).
  template <bool kForwards, class Add>
  void couple(int move, Add add) const {
    for (const Block& chain : chains_) {
      const double x = length(chain, move);
      const int first = kForwards ? chain.first : chain.last(), next = kForwards ? 1 : -1;
      if (chain.order == 3)
        add(first + 2 * next, first + next, x), add(first + 2 * next, first, x * x / 2);
      add(first + next, first, x);
    }
  }
  // x = transition x, or its transpose times x.
  template <class Value>
  void advance(int move, Value* x) const {
    couple<true>(move, [x](int to, int from, double factor) { x[to] += factor * x[from]; });
    decay(move, x);
  }
  template <class Value>
  void retreat(int move, Value* x) const {
    couple<false>(move, [x](int to, int from, double factor) { x[to] += factor * x[from]; });
    decay(move, x);
  }
  // Of a step, in the block's ranges. Beyond the cap nothing is remembered.
  double length(const Block& block, int move) const {
    return std::min(block.rate * line_.lags[move], 300.0);
  }

 private:
  template <class Value>
  void decay(int move, Value* x) const {
    const double* factors = decays(move);
    for (int i = 0; i < size_; ++i) x[i] *= factors[i];
  }

  const Line& line_;
  std::vector<Block> blocks_, chains_, waves_;
  std::vector<ChainMatrix> stationary_;  // of each chain
  std::vector<double> weights_, decays_, turns_;
  int size_ = 0;
};

// out[j] = the part of covariance j that depends on the lag, times the vector. All are [sites].
void multiply_on_line(std::span<const Covariance> covariances, const States& states,
                      const Line& line, const double* vector, double* out);

}  // namespace fieldfit
