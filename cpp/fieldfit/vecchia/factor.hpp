// The factorised sparse approximate inverse, C^-1 ~ G'G. It is the preconditioner on a lattice,
// and Vecchia's approximation anywhere.
#pragma once

#include "fieldfit/vecchia/whitener.hpp"

namespace fieldfit {

class Factor final : public Whitener {
 public:
  // covariances: C, then any changes dC_j.
  Factor(std::shared_ptr<const Pattern> pattern, std::span<const Covariance> covariances,
         bool firm = false);
  const bool firm;

  void multiply(const Block& in, Block& out, Index which = 0) const override;
  void multiply_transposed(const Block& in, Block& out, Index which = 0) const override;
  void precondition(const Block& in, Block& out) const override;
  void solve(Block& x) const;  // x = G^-1 x
  // For vectors Z as [count][sites]: Z'G'GZ and then its derivatives, as [which][a][b].
  std::vector<double> grams(const double* vectors, Index count) const;
  Buffer<double> diagonal() const override;
  // G as [sites][width()]: each entry's column, and its value. Unused entries are zero.
  void entries(std::int32_t* columns, double* values) const;
  Index width() const { return pattern_->neighbours + 1; }

  const Layout& layout() const override { return *pattern_->layout; }
  const RowTotals& totals() const override { return totals_; }
  simd::Rows rows(Index which) const;

 private:
  // visit(number) for each slab, when its writes to its neighbours collide with no other's.
  template <class Visit>
  void each_slab(Visit visit) const;
  // The same as visit(first, last, skip), and then for each far cell.
  template <class Visit>
  void in_slabs(Visit visit) const;
  std::vector<double> sampled_grams(const double* vectors, Index count) const;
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
