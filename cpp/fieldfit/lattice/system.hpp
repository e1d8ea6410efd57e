// Solves, log-determinants and samples for a lattice's covariance C, with M = G C G' near I.
// Vectors are [count][sites].
#pragma once

#include "fieldfit/lattice/cg.hpp"
#include "fieldfit/lattice/toeplitz.hpp"
#include "fieldfit/vecchia/factor.hpp"

namespace fieldfit {

struct Report {
  int iterations = 0;         // the most in any block
  double residual = 0;        // the largest
  std::vector<double> forms;  // per vector: b'C^-1 b, or u' log(M) u
};

void multiply(const Toeplitz&, const double* vectors, Index count, double* out);

// The signal's covariances with the sites of `targets`, on the same lattice, times the vectors.
void multiply_onto(const Toeplitz&, const Layout& targets, const double* vectors, Index count,
                   double* out);

// out = C^-1 vectors, from `start` unless that is null.
Report solve(const Toeplitz&, const Whitener&, const double* vectors, Index count,
             const double* start, const Accuracy&, double* out);

// The vectors are a trend's `terms` rows X and then y. out = C^-1 (y - X coefficients), with those
// of generalised least squares. It takes one solve, however many terms there are.
Report solve_about_trend(const Toeplitz&, const Whitener&, const double* vectors, Index terms,
                         const Accuracy&, double* out, double* coefficients);

// out = M^-1 vectors, and Lanczos quadrature of log(M) from the same iterations.
Report solve_whitened(const Toeplitz&, const Whitener&, const double* vectors, Index count,
                      const Accuracy&, double* out);

// out = G^-1 M^(1/2) vectors, which has covariance C if the vectors are white noise.
Report colour_noise(const Toeplitz&, const Factor&, const double* vectors, Index count,
                    const Accuracy&, double* out);

}  // namespace fieldfit
