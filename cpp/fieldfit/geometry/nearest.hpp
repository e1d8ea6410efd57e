// The nearest of the items that a search meets. Of equally near ones, the first met are kept.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "fieldfit/simd/kernels.hpp"

namespace fieldfit {

// Keeping them in order would mispredict a branch for each. They pile up instead, and are ranked
// now and then, with no branch.
class Nearest {
 public:
  explicit Nearest(int wanted) : wanted_(wanted) {}

  // Once they are settled, the nearest come first.
  int size() const { return size_; }
  double squared_distance(int k) const { return pile_.squared[k]; }
  std::int32_t item(int k) const { return pile_.items[k]; }

  // No item at this squared distance or beyond can be among them.
  double limit() const { return limit_; }
  void clear() { size_ = 0, limit_ = INFINITY; }

  template <class Allows, class SquaredDistance>
  void offer(std::int32_t first, std::int32_t last, Allows allows, SquaredDistance squared) {
    make_room(size_ + last - first + simd::kLanes);
    int size = size_;
    const double limit = limit_;
    for (std::int32_t i = first; i < last; ++i) {
      const double own = pile_.squared[size] = squared(i);
      pile_.items[size] = i;
      size += allows(i) & (own < limit);
    }
    size_ = size;
    if (size >= (limit < INFINITY ? 2 * wanted_ : wanted_)) settle();
  }

  void settle() {
    make_room(size_ + simd::kLanes);
    simd::active().rank(pile_.squared.data(), size_, ranks_.data());
    for (int k = 0; k < size_; ++k)
      spare_.squared[ranks_[k]] = pile_.squared[k], spare_.items[ranks_[k]] = pile_.items[k];
    std::swap(pile_, spare_);
    if (size_ >= wanted_) size_ = wanted_, limit_ = pile_.squared[wanted_ - 1];
  }

 private:
  struct Pile {
    std::vector<double> squared;
    std::vector<std::int32_t> items;
  };

  void make_room(std::size_t size) {
    if (size <= ranks_.size()) return;
    ranks_.resize(2 * size);
    for (Pile* one : {&pile_, &spare_}) one->squared.resize(2 * size), one->items.resize(2 * size);
  }

  int wanted_, size_ = 0;
  double limit_ = INFINITY;
  Pile pile_, spare_;
  std::vector<long long> ranks_;
};

}  // namespace fieldfit
