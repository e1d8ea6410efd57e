// The sparsity of the inverse factor: an order of the cells, from coarse to fine, and each cell's
// nearest earlier neighbours. Lattice cells with the same neighbour offsets share a row.
#pragma once

#include <mutex>

#include "fieldfit/geometry/layout.hpp"
#include "fieldfit/vecchia/slab.hpp"

namespace fieldfit {

struct Pattern {
  // Distances are measured by `metric`. With a `sample`, only about so many sites get a row, and
  // each stands for several. Such a pattern estimates sums over the rows, and serves nothing else.
  Pattern(std::shared_ptr<const Layout> layout, const Metric& metric, int neighbours,
          Index sample = 0);

  struct Row {
    std::int32_t anchor;  // a cell that has this row
    std::int32_t count;   // of neighbours; the other offsets are zero
    std::int32_t stage;   // cells are ordered by stage, then by number
    std::int32_t uses;
    double weight = 1;  // the sites for which each use stands
  };

  Index size() const { return Index(rows.size()); }
  std::vector<std::int32_t> order() const;
  // Of a stage with so many sites, the share that gets a row. The coarse stages are few and tell
  // most of the range and the trend, so they are kept whole.
  double share_of(Index sites) const;
  // Spreads a share of the numbers evenly, by the golden ratio. Number 0 is always picked.
  static bool picks(std::uint32_t number, double share) {
    return std::uint32_t(number * 0x9e3779b9u) < share * 0x1p32;
  }

  std::shared_ptr<const Layout> layout;
  int neighbours;
  Index sample;
  Buffer<std::int32_t> row_of;  // per cell; -1 in a hole, or outside the sample
  std::vector<Row> rows;
  std::vector<std::int32_t> offsets;  // [row][neighbours]

  // With a sample: for each site in it, its row, and its neighbours' sites and then its own.
  // Those are stored as [batch][neighbour][lane].
  std::vector<std::int32_t> sampled_rows, sampled_sites;

  // Transposed products write to neighbours. Cells are cut into slabs, and alternate slabs run
  // together; the few cells that reach beyond half a slab run afterwards, on one thread.
  Index slab;
  std::vector<std::int32_t> reaches;  // per row, in cells
  std::vector<std::uint8_t> is_far;   // likewise
  std::vector<std::int32_t> far_cells;
  const std::vector<Slab>& slabs() const;  // which are sorted when they are first asked for

 private:
  void plan_slabs();
  void list_sample();

  mutable std::mutex slabs_mutex_;
  mutable std::vector<Slab> slabs_;
};

// Both fill row_of, rows and offsets.
void search_lattice(Pattern& pattern, const Metric& metric);
void search_points(Pattern& pattern, const Metric& metric);

}  // namespace fieldfit
