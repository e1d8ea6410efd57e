// Preconditioned conjugate gradients on the columns of a block, each with its own coefficients.
#pragma once

#include <cmath>

#include "fieldfit/runtime/block.hpp"
#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {

using Operator = std::function<void(const Block& in, Block& out)>;

struct Accuracy {
  // On the residual relative to the right-hand side, both in the preconditioner's norm. With a good
  // preconditioner this is the solution's relative error in the energy norm.
  double tolerance;
  int max_iterations = 1000;
};

struct Step {
  PerColumn squared_residual, length;  // before the step; length is 0 in a finished column
};

// For the squared residuals, from those of the right-hand sides.
PerColumn goals_from(PerColumn squared, const Accuracy& accuracy);

struct Run {
  std::vector<Step> steps;
  PerColumn left = all(INFINITY);  // the recurrence's squared residuals, if they met their goals
};

// Iterates from x and its residual r until each column's squared residual is under its goal, which
// `goals` gives from the first squared residuals. An empty `precondition` is the identity.
// `observe` sees each step with the residual that it starts from.
Run iterate(const Operator& multiply, const Operator& precondition, Block& x, Block& r,
            const std::function<PerColumn(const PerColumn&)>& goals, int max_iterations,
            const std::function<void(const Block&)>& observe = {});

struct Solution {
  std::vector<Step> steps;  // up to the first check of the true residual
  bool is_checked = false;  // whether the last product was for such a check
  int iterations = 0;
  double residual = 0;  // the largest true one, or a bound just above it
  PerColumn energy{};   // b' A^-1 b, with an error of second order in the residual
};

// Bounds on the eigenvalues.
struct Largest {
  double of_preconditioner = 1, of_matrix = INFINITY;
};

// Solves A x = b, from x if `warm`. On entry r is b; `reload` writes b again, which spares a block.
// Throws NotConverged unless the true residual meets the tolerance. That is computed afresh, unless
// rounding cannot have moved it so far from the recurrence's.
Solution conjugate_gradients(const Operator& multiply, const Operator& precondition,
                             const Largest& largest, const std::function<void(Block&)>& reload,
                             Block& r, Block& x, bool warm, const Accuracy& accuracy);

}  // namespace fieldfit
