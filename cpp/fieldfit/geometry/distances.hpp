// The Euclidean distance transform, by lower envelopes (Felzenszwalb and Huttenlocher 2012).
#pragma once

#include "fieldfit/geometry/layout.hpp"

namespace fieldfit {

// out = each cell's distance from the nearest marked one, on a lattice whose axes are at right
// angles. It is infinite if none is marked.
void distances_to(const std::uint8_t* marked, const Triple& shape, const Position& spacing,
                  double* out);

}  // namespace fieldfit
