// Kriging from a multi-scale summary of all the data. Nearby targets share one dense system of a
// few hundred observations: sites near them one by one, and farther ones in ever larger clusters.
#pragma once

#include "fieldfit/covariance/covariance.hpp"

namespace fieldfit {

enum class Tiling {
  kByTargets,  // tight around the targets, which is the more accurate for a few gaps
  kByData,     // fixed by the data alone, so that no target's result depends on the others
};

// With `budget` at least the number of sites the result is exact.
// noise: empty or per site. vectors: [count][sites]. means: [count][targets]. variances: of the
// field without noise, per target.
void local_kriging(const Covariance& covariance, const Coordinates& sites,
                   std::span<const double> noise, const double* vectors, Index count,
                   const Coordinates& targets, int budget, Tiling tiling, double* means,
                   double* variances);

}  // namespace fieldfit
