// A lattice cut into boxes, each with polynomials that are orthonormal on its observed cells, and
// with a few earlier boxes to be regressed on. Nothing here depends on a covariance's values.
#pragma once

#include "fieldfit/lattice/polynomials.hpp"
#include "fieldfit/vecchia/pattern.hpp"

namespace fieldfit {

class Patches {
 public:
  // `noise` is empty, or holds for each site a positive number in proportion to its whole noise.
  // The data are then divided by its root, which makes the noise even again.
  Patches(std::shared_ptr<const Layout> layout, const Triple& sides, const Metric& metric,
          int neighbours, std::span<const double> noise = {});

  // Of a patch with holes or uneven noise. With U the polynomials on its observed cells, times
  // their gains, U `mixing` is orthonormal, and U is that times `loading`. Modes that the cells
  // cannot tell apart are zero in both.
  struct Holed {
    Square mixing, loading;
  };
  struct Patch {
    Triple corner;
    std::int32_t sites = 0, holed = -1, row = -1;
    std::vector<std::int32_t> members{};  // its neighbours, and then itself
  };
  // Patches that are whole, with whole neighbours that lie alike, share one.
  struct Row {
    std::int32_t patch, uses;
    std::vector<std::int32_t> lags;  // [member][member], as places in `lags`
  };

  // body(cell of the lattice, cell of the box, count) for each line of a patch.
  template <class Body>
  void each_line(const Patch& patch, Body body) const {
    const Lattice& lattice = *layout->lattice;
    Triple size;
    for (int k = 0; k < 3; ++k)
      size[k] = std::min(box.shape[k], lattice.shape[k] - patch.corner[k]);
    const Index start = lattice.offset(patch.corner);
    for (Index i = 0; i < size[0]; ++i)
      for (Index j = 0; j < size[1]; ++j)
        body(start + lattice.offset({i, j, 0}), box.offset({i, j, 0}), size[2]);
  }

  std::shared_ptr<const Layout> layout;
  Lattice box;
  Polynomials polynomials;
  std::vector<double> gains;   // per cell, with a mean square of 1; empty if the noise is even
  double own_noise = 0;        // the mean of the sites' own, after the gains
  double log_determinant = 0;  // of the gains
  int most_members = 1;
  std::vector<Patch> patches;  // with the empty ones, which have no row
  std::vector<Holed> holed;
  std::vector<Row> rows;
  std::vector<Position> lags;  // between patches; the first is zero

 private:
  void set_gains(std::span<const double> noise);
  Holed orthonormalised(const Patch& patch) const;
  void share_rows(const Pattern& pattern);
};

}  // namespace fieldfit
