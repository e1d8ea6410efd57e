// The sparsity of the inverse factor: an order of the cells, from coarse to fine, and each cell's
// nearest earlier neighbours. Lattice cells with the same neighbour offsets share a row.
#pragma once

#include "fieldfit/geometry/layout.hpp"

namespace fieldfit {

struct Pattern {
  // Distances are measured by `metric`.
  Pattern(std::shared_ptr<const Layout> layout, const Metric& metric, int neighbours);

  struct Row {
    std::int32_t anchor;  // a cell that has this row
    std::int32_t count;   // of neighbours; the other offsets are zero
    std::int32_t stage;   // cells are ordered by stage, then by number
    std::int32_t uses;
  };

  Index size() const { return Index(rows.size()); }
  std::vector<std::int32_t> order() const;

  std::shared_ptr<const Layout> layout;
  int neighbours;
  Buffer<std::int32_t> row_of;  // per cell; -1 in a hole
  std::vector<Row> rows;
  std::vector<std::int32_t> offsets;  // [row][neighbours]

  // Transposed products write to neighbours. Cells are cut into slabs, and alternate slabs run
  // together; the few cells that reach beyond half a slab run afterwards, on one thread.
  Index slab;
  std::vector<std::uint8_t> is_far;  // per row
  std::vector<std::int32_t> far_cells;

 private:
  void plan_slabs();
};

// Both fill row_of, rows and offsets.
void search_lattice(Pattern& pattern, const Metric& metric);
void search_points(Pattern& pattern, const Metric& metric);

}  // namespace fieldfit
