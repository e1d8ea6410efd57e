// Random vectors u with E uu' = I, and traces from them.
#pragma once

#include "fieldfit/factor.hpp"

namespace fieldfit {

enum class Sampling {
  kGaussian,  // scaled to squared length n (Girard 2017, section 2.2)
  kSigns,
  // One random sign per site times a row of a Hadamard matrix, indexed by the site's colour. The
  // first 2^k probes cancel all pairs of sites whose colours differ in their low k bits.
  kHadamard,
};

// Writes probes first ... first + count - 1 as [count][sites]. They depend on the seed alone.
void draw_probes(const Layout&, Sampling, std::uint64_t seed, Index first, Index count,
                 double* out);

struct Estimate {
  double value, error;
};

// Traces of C^-1, from probes and their solutions. With a factor, only C^-1 - G'G is left to
// chance.
class InverseTrace {
 public:
  InverseTrace(std::shared_ptr<const Layout> layout, std::shared_ptr<const Factor> control);

  void add(const double* probes, const double* solutions, Index count);
  // tr(D C^-1), where D is the identity or, if `by_noise`, the sites' own noise.
  Estimate estimate(bool by_noise) const;

 private:
  std::shared_ptr<const Layout> layout_;
  std::shared_ptr<const Factor> control_;
  Index count_ = 0;
  Buffer<double> diagonal_, squares_;  // per site, summed over probes: u (E u) and u u
};

}  // namespace fieldfit
