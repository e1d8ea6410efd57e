// Kalman's filter for one Matérn term on a regular line. It carries two derivatives in the nugget,
// which give CGEM-EV its traces in the same pass as its solve.
#pragma once

#include "fieldfit/geometry/layout.hpp"

namespace fieldfit {

struct Markov {
  int order;    // 1, 2 or 3
  double step;  // between cells, in ranges
  double variance, nugget;
};

struct MarkovTotals {
  double trace = 0, squared_trace = 0;  // of C^-1 and of C^-2
  double least_pivot = 1;               // as a share of the variance
};

// out = C^-1 vectors, both [count][sites]. The layout's cells lie on a line.
MarkovTotals markov_solve(const Markov& model, const Layout& layout, const double* vectors,
                          Index count, double* out);

}  // namespace fieldfit
