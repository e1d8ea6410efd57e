// A run of a lattice's cells, sorted for G'G times one or two vectors. Away from holes, every
// fourth cell of a line has the same row, so those cells can fill the lanes that the vectors leave
// empty.
#pragma once

#include "fieldfit/runtime/block.hpp"
#include "fieldfit/simd/kernels.hpp"

namespace fieldfit {

struct Pattern;

class Slab {
 public:
  static constexpr int kWidest = 2;

  Slab() = default;
  // It leaves out the cells of the pattern's far rows.
  Slab(const Pattern& pattern, Index first, Index last);

  // out += G'G in, from its cells.
  void scatter(const simd::Rows& rows, const Block& in, Block& out) const;

 private:
  template <int Width>
  void scatter_groups(const simd::Rows& rows, const Block& in, Block& out) const;

  std::vector<simd::Group> groups_;
  std::vector<std::int32_t> singles_;
  Index low_ = INT32_MAX, high_ = 0;  // around all cells that the groups reach
};

}  // namespace fieldfit
