// The factorised sparse approximate inverse, C^-1 ~ G'G. It is the preconditioner on a lattice,
// and Vecchia's approximation anywhere.
#pragma once

#include "fieldfit/vecchia/regression.hpp"

namespace fieldfit {

class Factor {
 public:
  // covariances: C, then any changes dC_j. In the products, `which` is 0 for G and j + 1 for dG_j.
  Factor(std::shared_ptr<const Pattern> pattern, std::span<const Covariance> covariances);

  // `in` and `out` differ.
  void multiply(const Block& in, Block& out, Index which = 0) const;
  void multiply_transposed(const Block& in, Block& out, Index which = 0) const;
  void precondition(const Block& in, Block& out) const;  // G'G in
  void solve(Block& x) const;                            // x = G^-1 x
  // For vectors Z as [count][sites]: Z'G'GZ and then its derivatives, as [which][a][b].
  std::vector<double> grams(const double* vectors, Index count) const;
  // tr(diag(weights) G'G), with one weight per cell.
  double weighted_trace(const double* weights) const;

  const Layout& layout() const { return *pattern_->layout; }
  const RowTotals& totals() const { return totals_; }
  simd::Rows rows(Index which) const;

 private:
  void scatter(const Block& in, Block& out, Index which, bool normal) const;

  std::shared_ptr<const Pattern> pattern_;
  Buffer<double> weights_;
  RowTotals totals_;
};

// What Vecchia's likelihood and its gradient need of some vectors Z.
struct VecchiaTerms {
  RowTotals totals;
  std::vector<double> grams;  // as from Factor::grams
};

// For scattered points, which share no rows: each is used as it comes, and none is stored.
VecchiaTerms vecchia_terms(std::shared_ptr<const Pattern> pattern,
                           std::span<const Covariance> covariances, const double* vectors,
                           Index count);

}  // namespace fieldfit
