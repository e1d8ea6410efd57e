// A square matrix G with G'G near C^-1, and its derivatives along any changes dC_j.
#pragma once

#include "fieldfit/vecchia/regression.hpp"

namespace fieldfit {

class Whitener {
 public:
  virtual ~Whitener() = default;

  // `in` and `out` differ. `which` is 0 for G, and j + 1 for dG_j.
  virtual void multiply(const Block& in, Block& out, Index which = 0) const = 0;
  virtual void multiply_transposed(const Block& in, Block& out, Index which = 0) const = 0;
  virtual void precondition(const Block& in, Block& out) const = 0;  // G'G in
  virtual Buffer<double> diagonal() const = 0;                       // of G'G, per cell
  virtual const Layout& layout() const = 0;
  virtual const RowTotals& totals() const = 0;
};

}  // namespace fieldfit
