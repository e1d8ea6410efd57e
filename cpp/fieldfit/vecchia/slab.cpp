#include "fieldfit/vecchia/slab.hpp"

#include <bit>

#include "fieldfit/runtime/platform.hpp"
#include "fieldfit/vecchia/pattern.hpp"

namespace fieldfit {

using simd::Group;

Slab::Slab(const Pattern& pattern, Index first, Index last) {
  constexpr int kFewest = 4;  // cells, which one by one take as long as a group
  const std::int32_t* row_of = pattern.row_of.data();
  std::uint32_t grouped[Group::kStride] = {};  // in each plane, from the next cell on
  for (Index cell = first; cell < last; ++cell) {
    std::uint32_t& ahead = grouped[cell % Group::kStride];
    const std::int32_t row = row_of[cell];
    if (!(ahead & 1) && row >= 0 && !pattern.is_far[row]) {
      std::uint32_t members = 1;
      const Index span = std::min<Index>(Group::kSpan, chunk_count(last - cell, Group::kStride));
      for (Index k = 1; k < span && pattern.rows[row].uses >= kFewest; ++k)
        members |= std::uint32_t(row_of[cell + k * Group::kStride] == row) << k;
      members &= ~ahead;
      if (std::popcount(members) >= kFewest) {
        groups_.push_back({std::int32_t(cell), row, members});
        ahead |= members;
        const Index end = cell + (std::bit_width(members) - 1) * Group::kStride + 1;
        low_ = std::min(low_, cell - pattern.reaches[row]);
        high_ = std::max(high_, end + pattern.reaches[row]);
      } else {
        singles_.push_back(std::int32_t(cell));
      }
    }
    ahead >>= 1;
  }
  low_ = std::max<Index>(low_, 0), high_ = std::min(high_, pattern.layout->cells());
}

template <int Width>
void Slab::scatter_groups(const simd::Rows& rows, const Block& in, Block& out) const {
  constexpr int kStride = Group::kStride;
  // The odd end keeps the planes out of each other's cache sets. Few sizes let buffers be reused.
  const Index whole = (high_ - low_) / kStride, used = whole + 1 + Group::kSpan;
  const Index size = chunk_count(used, 512) * 512 + 56;
  Buffer<double> from(kStride * size * Width), to(kStride * size * Width);
  const auto each_number = [&](auto visit) {
    const auto turn = [&](Index at, Index planes) {
      for (Index plane = 0; plane < planes; ++plane)
        for (int k = 0; k < Width; ++k)
          visit((at * kStride + plane) * Width + k, (plane * size + at) * Width + k);
    };
    for (Index at = 0; at < whole; ++at) turn(at, kStride);
    turn(whole, (high_ - low_) % kStride);
  };
  for (Index start = 0; start < kStride * size; start += size) {
    std::fill(&from[(start + whole) * Width], &from[(start + used) * Width], 0.0);
    std::fill_n(&to[start * Width], used * Width, 0.0);
  }
  const double* FIELDFIT_RESTRICT source = in.at(low_);
  double *FIELDFIT_RESTRICT target = out.at(low_), *FIELDFIT_RESTRICT dealt = from.data();
  each_number([&](Index own, Index place) { dealt[place] = source[own]; });
  simd::active().scatter_groups(rows, groups_.data(), groups_.size(), Width,
                                {low_, size, dealt, to.data()});
  const double* FIELDFIT_RESTRICT sums = to.data();
  each_number([&](Index own, Index place) { target[own] += sums[place]; });
}

void Slab::scatter(const simd::Rows& rows, const Block& in, Block& out) const {
  if (!groups_.empty())
    in.width == 1 ? scatter_groups<1>(rows, in, out) : scatter_groups<2>(rows, in, out);
  simd::active().scatter_cells(rows, singles_.data(), singles_.size(), in.width, in.at(0),
                               out.at(0));
}

}  // namespace fieldfit
