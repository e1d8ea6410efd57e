// The preconditioner for noisy fields. Where noise hides the signal between neighbouring cells,
// they no longer screen each other, but the polynomials of whole patches do. So the data split into
// those polynomials' coefficients, which get Vecchia's factor patch by patch, and a rest that is
// white.
#pragma once

#include "fieldfit/lattice/patches.hpp"
#include "fieldfit/vecchia/whitener.hpp"

namespace fieldfit {

class PatchFactor final : public Whitener {
 public:
  // covariances: C, which needs some noise, then any changes dC_j.
  PatchFactor(std::shared_ptr<const Patches> patches, std::span<const Covariance> covariances);

  void multiply(const Block& in, Block& out, Index which = 0) const override;
  void multiply_transposed(const Block& in, Block& out, Index which = 0) const override;
  void precondition(const Block& in, Block& out) const override;

  Buffer<double> diagonal() const override;

  const Layout& layout() const override { return *patches_->layout; }
  const RowTotals& totals() const override { return totals_; }

 private:
  using Coefficients = Buffer<Modes>;               // [column][patch]
  using Tables = std::vector<std::vector<Square>>;  // [covariance][lag]; empty for a pure nugget

  RowTotals regress(Index row, const Tables& tables);
  void add_unevenness(std::span<const Covariance> changes, const Buffer<double>& diagonal);
  Index start_of(Index which, Index row) const;
  double white_gain(Index which) const;
  double gain_of(Index cell, bool applies) const {
    return applies && !patches_->gains.empty() ? patches_->gains[cell] : 1;
  }
  template <class Change>
  void apply(const Block& in, bool before, double gain, Change change, bool after,
             Block& out) const;
  Coefficients analyse(const Block& in, bool before) const;
  Coefficients forward(const Coefficients& in, int width, Index which) const;
  Coefficients backward(const Coefficients& in, int width, Index which) const;
  // out = gain * in, with its `old` coefficients replaced by the `fresh` ones.
  void synthesise(const Block& in, bool before, double gain, const Coefficients& old,
                  const Coefficients& fresh, bool after, Block& out) const;

  std::shared_ptr<const Patches> patches_;
  std::vector<double> white_;  // per covariance: the noise, with the signal that the patches miss
  Buffer<Modes> weights_;      // [covariance][row][member][mode]
  RowTotals totals_;
};

}  // namespace fieldfit
