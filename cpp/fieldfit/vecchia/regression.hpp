// The weights of the factor's rows. Each row regresses a site on its neighbours, and is scaled so
// that the residual has variance 1. Derivatives and information follow Guinness (2021).
#pragma once

#include "fieldfit/vecchia/pattern.hpp"

namespace fieldfit {

// Totals over the sites, for a covariance C and its changes dC_j.
struct RowTotals {
  explicit RowTotals(Index changes = 0) : traces(changes), information(changes * changes) {}
  void add(const RowTotals& other);

  double log_determinant = 0;
  double squared_norm = 0;          // tr G'G
  double least_pivot = 1;           // the least conditional variance, as a share of the variance
  std::vector<double> traces;       // derivatives of the log-determinant: tr C^-1 dC_j
  std::vector<double> information;  // [j][k]: tr(C^-1 dC_j C^-1 dC_k) / 2
};

class Regression {
 public:
  static constexpr Index kRowsPerTask = 128;

  // covariances: C, then its changes. `firm` rows, for a lattice, make a better preconditioner, but
  // are not quite Vecchia's.
  Regression(const Pattern& pattern, std::span<const Covariance> covariances, bool firm = false);

  // Writes rows first ... last - 1 of G from `weights` on, and of dG_j `stride` * (j + 1) further.
  RowTotals solve(Index first, Index last, double* weights, Index stride) const;
  RowTotals solve_all(double* weights) const;

 private:
  struct Batch;
  bool tabulate(Batch& batch) const;
  void locate(Batch& batch) const;
  void make_tables();
  void look_up(Batch& batch) const;
  double* fill(Batch& batch, Index which) const;
  void add_random_plane(const Batch& batch, double* matrix) const;

  const Pattern& pattern_;
  std::span<const Covariance> covariances_;
  bool firm_;
  // On a lattice most rows need only a few steps of their level, a power of two. Those lags are
  // evaluated once, over this box.
  int levels_ = 0;
  Triple radius_{};
  Lattice box_{};
  std::vector<Index> tabled_;           // the covariances that depend on the lag
  std::vector<Buffer<double>> tables_;  // [level][lag][tabled], and three spare entries
};

}  // namespace fieldfit
