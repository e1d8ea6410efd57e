#include "fieldfit/geometry/layout.hpp"

#include <cmath>

#include "fieldfit/geometry/tree.hpp"
#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {

void Lattice::check() const {
  require(std::ranges::min(shape) >= 1, "each axis of a lattice holds at least one cell");
  require(double(shape[0]) * double(shape[1]) * double(shape[2]) <= INT32_MAX,
          "a lattice holds at most 2^31 - 1 cells");
  for (int k = 0; k < 3; ++k) {
    const double length = squared_norm(steps[k]);
    require(std::isfinite(length) && (length > 0 || shape[k] == 1),
            "the steps of a lattice must be finite, and not zero");
  }
}

Layout::Layout(const Lattice& shape, const std::uint8_t* observed, std::span<const double> own)
    : lattice(shape) {
  shape.check();
  present = Buffer<std::uint8_t>(shape.cells());
  std::copy_n(observed, cells(), present.data());
  cell_of = Buffer<std::int32_t>(cells() - std::count(observed, observed + cells(), 0));
  std::int32_t* next = cell_of.data();
  for (std::int32_t cell = 0, end = std::int32_t(cells()); cell < end; ++cell)
    if (observed[cell]) *next++ = cell;
  place(own);
}

Layout::Layout(const Coordinates& coordinates, std::span<const double> own)
    : cell_of(coordinates.count), present(coordinates.count) {
  const Tree tree(to_positions(coordinates), {1, 0, 0, 1, 1}, 2);
  points.reserve(sites());
  for (const auto& item : tree.items) {
    cell_of[item.index] = std::int32_t(points.size());
    points.push_back(item.position);
  }
  present.fill(1);
  place(own);
}

void Layout::place(std::span<const double> noise_of_site) {
  if (noise_of_site.empty()) return;
  require(Index(noise_of_site.size()) == sites(), "noise must have one value per site");
  noise.resize(cells());
  for (Index site = 0; site < sites(); ++site) noise[cell_of[site]] = noise_of_site[site];
}

std::uint32_t Layout::colour(Index cell) const {
  if (!lattice) return std::uint32_t(cell);
  const Triple index = lattice->indices(cell);
  std::uint32_t code = 0;
  // An axis gives bits only while it has any, so no colour goes unused.
  for (int bit = 0, used = 0; bit < 16 && used < 16; ++bit)
    for (int axis = 2; axis >= 0; --axis)
      if ((lattice->shape[axis] - 1) >> bit)
        code |= std::uint32_t(index[axis] >> bit & 1) << used++;
  return code;
}

Buffer<std::int32_t> Layout::sites_by_cell() const {
  Buffer<std::int32_t> site_of(cells());
  for (Index site = 0; site < sites(); ++site) site_of[cell_of[site]] = std::int32_t(site);
  return site_of;
}

void Layout::pack(const double* vectors, int count, Block& block) const {
  block.values.fill(0);
  const Index n = sites();
  parallel_for(n, kCellsPerTask, [&](Index first, Index last) {
    for (int k = 0; k < count; ++k)
      for (Index site = first; site < last; ++site)
        block.at(cell_of[site])[k] = vectors[k * n + site];
  });
}

void Layout::unpack(const Block& block, int count, double* vectors) const {
  const Index n = sites();
  parallel_for(n, kCellsPerTask, [&](Index first, Index last) {
    for (int k = 0; k < count; ++k)
      for (Index site = first; site < last; ++site)
        vectors[k * n + site] = block.at(cell_of[site])[k];
  });
}

}  // namespace fieldfit
