// Where the sites lie in memory. Callers number the *sites* that hold data; the core works on
// *cells*: a whole lattice with zeros in its holes, or scattered points in the order of a tree.
#pragma once

#include <cstdint>

#include "fieldfit/covariance/covariance.hpp"
#include "fieldfit/runtime/block.hpp"

namespace fieldfit {

using Triple = std::array<Index, 3>;

struct Lattice {
  Triple shape;                   // row-major; unused axes come first, with length 1
  std::array<Position, 3> steps;  // the displacement of one cell along each axis

  void check() const;  // throws unless the members below are safe to call
  Index cells() const { return shape[0] * shape[1] * shape[2]; }
  Index offset(const Triple& i) const { return (i[0] * shape[1] + i[1]) * shape[2] + i[2]; }
  Triple indices(Index cell) const {
    const std::uint32_t c = cell, line = c / std::uint32_t(shape[2]);
    const std::uint32_t plane = shape[0] == 1 ? 0 : line / std::uint32_t(shape[1]);
    return {plane, line - plane * shape[1], c - line * shape[2]};
  }
  Position displacement(const Triple& i) const {
    Position p;
    for (int k = 0; k < 3; ++k) p[k] = i[0] * steps[0][k] + i[1] * steps[1][k] + i[2] * steps[2][k];
    return p;
  }
};

constexpr Index kCellsPerTask = 4096;

class Layout {
 public:
  // `noise` is empty or holds one variance per site.
  Layout(const Lattice& lattice, const std::uint8_t* observed, std::span<const double> noise = {});
  explicit Layout(const Coordinates& points, std::span<const double> noise = {});

  Index sites() const { return cell_of.size(); }
  Index cells() const { return present.size(); }
  Position position(Index cell) const {
    return lattice ? lattice->displacement(lattice->indices(cell)) : points[cell];
  }
  // Nearby cells differ in the low bits: the Morton index on a lattice.
  std::uint32_t colour(Index cell) const;

  // The inverse of `cell_of`, which is unset in the holes.
  Buffer<std::int32_t> sites_by_cell() const;

  // vectors: [count][sites], count <= block.width. The other columns and the holes become zero.
  void pack(const double* vectors, int count, Block& block) const;
  void unpack(const Block& block, int count, double* vectors) const;

  // body(first, count, block) for the vectors in groups, each packed in a block.
  template <class Body>
  void in_blocks(const double* vectors, Index total, Body&& body) const {
    const int widest = cells() > (1 << 22) ? 2 : cells() > (1 << 18) ? 4 : 8;  // bounds memory
    for (Index first = 0; first < total;) {
      const Index left = total - first;
      Block block(cells(), std::min(widest, left >= 7 ? 8 : left >= 3 ? 4 : int(left)));
      const int count = int(std::min<Index>(block.width, left));
      pack(vectors + first * sites(), count, block);
      body(first, count, block);
      first += count;
    }
  }

  std::optional<Lattice> lattice;
  std::vector<Position> points;  // per cell, without a lattice
  Buffer<std::int32_t> cell_of;  // per site
  Buffer<std::uint8_t> present;  // per cell
  std::vector<double> noise;     // per cell, or empty

 private:
  void place(std::span<const double> noise_of_site);
};

}  // namespace fieldfit
