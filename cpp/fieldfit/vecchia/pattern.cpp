#include "fieldfit/vecchia/pattern.hpp"

#include <cstdlib>
#include <numeric>
#include <stdexcept>

namespace fieldfit {

Pattern::Pattern(std::shared_ptr<const Layout> sites, const Metric& metric, int most, Index sampled)
    : layout(std::move(sites)), sample(sampled), row_of(layout->cells()) {
  if (most < 1 || layout->sites() < 1) throw std::invalid_argument("no neighbours or no sites");
  neighbours = int(std::clamp<Index>(layout->sites() - 1, 1, most));
  row_of.fill(-1);
  // On a nearly empty lattice the nearest sites lie beyond any short list of offsets.
  if (layout->lattice && layout->sites() * 8 >= layout->cells())
    search_lattice(*this, metric);
  else
    search_points(*this, metric);
  plan_slabs();
  if (sample > 0) list_sample();
}

void Pattern::list_sample() {
  using simd::kLanes;
  const auto site_of = layout->sites_by_cell();
  for (Index cell = 0; cell < layout->cells(); ++cell) {
    const Index row = row_of[cell];
    if (row < 0) continue;
    const Index lane = sampled_rows.size() % kLanes, batch = (neighbours + 1) * kLanes;
    if (!lane) sampled_sites.resize(sampled_sites.size() + batch);
    std::int32_t* to = &sampled_sites[sampled_sites.size() - batch + lane];
    for (int k = 0; k < neighbours; ++k)
      to[k * kLanes] = site_of[cell + offsets[row * neighbours + k]];
    to[neighbours * kLanes] = site_of[cell];
    sampled_rows.push_back(std::int32_t(row));
  }
}

double Pattern::share_of(Index sites) const {
  constexpr double kStages = 12;  // those that are thinned, in a large raster
  if (sample <= 0) return 1;
  const double even = double(sample) / double(layout->sites());
  return std::min(1.0,
                  std::max(even, double(sample) / kStages / double(std::max<Index>(sites, 1))));
}

void Pattern::plan_slabs() {
  reaches.resize(size());
  parallel_for(size(), 1024, [&](Index first, Index last) {
    for (Index row = first; row < last; ++row) {
      std::int32_t reach = 0;
      for (int k = 0; k < neighbours; ++k)
        reach = std::max(reach, std::abs(offsets[row * neighbours + k]));
      reaches[row] = reach;
    }
  });
  // The most slabs, in whole rounds of four, that leave under a tenth of the cells to one thread.
  const auto far_uses = [&](Index slabs) {
    const Index limit = chunk_count(layout->cells(), slabs) / 2;
    Index uses = 0;
    for (Index row = 0; row < size(); ++row) uses += reaches[row] > limit ? rows[row].uses : 0;
    return uses;
  };
  Index slabs = 2;  // one at a time: any reach is safe
  while (2 * slabs * kCellsPerTask <= layout->cells() && slabs < 256 &&
         far_uses(2 * slabs) * (slabs < 16 ? 10 : 50) < layout->sites())
    slabs *= 2;
  slab = chunk_count(layout->cells(), slabs);
  is_far.resize(size());
  if (slabs == 2) return;
  for (Index row = 0; row < size(); ++row) is_far[row] = reaches[row] > slab / 2;
  std::vector<std::vector<std::int32_t>> parts(slabs);
  parallel_for(layout->cells(), slab, [&](Index first, Index last) {
    std::vector<std::int32_t> found;
    for (Index cell = first; cell < last; ++cell)
      if (row_of[cell] >= 0 && is_far[row_of[cell]]) found.push_back(std::int32_t(cell));
    parts[first / slab] = std::move(found);
  });
  for (const auto& part : parts) far_cells.insert(far_cells.end(), part.begin(), part.end());
}

const std::vector<Slab>& Pattern::slabs() const {
  // The lock is not held in the loop, which takes Python's to look for Ctrl-C.
  if (const std::lock_guard lock(slabs_mutex_); !slabs_.empty()) return slabs_;
  std::vector<Slab> sorted(chunk_count(layout->cells(), slab));
  parallel_for(layout->cells(), slab,
               [&](Index first, Index last) { sorted[first / slab] = {*this, first, last}; });
  const std::lock_guard lock(slabs_mutex_);
  if (slabs_.empty()) slabs_ = std::move(sorted);
  return slabs_;
}

std::vector<std::int32_t> Pattern::order() const {
  std::vector<std::int32_t> start(std::ranges::max(rows, {}, &Row::stage).stage + 2);
  for (const Row& row : rows) start[row.stage + 1] += row.uses;
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<std::int32_t> cells(start.back());
  for (Index cell = 0; cell < layout->cells(); ++cell)
    if (row_of[cell] >= 0) cells[start[rows[row_of[cell]].stage]++] = std::int32_t(cell);
  return cells;
}

}  // namespace fieldfit
