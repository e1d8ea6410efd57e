// Exact algebra with a tapered covariance matrix, which is sparse.
#pragma once

#include <Eigen/SparseCholesky>

#include "fieldfit/covariance.hpp"

namespace fieldfit {

// The pairs of sites within a radius, in a fill-reducing order, and the analysis of their factor.
// One object serves every covariance that vanishes at that radius; it holds one factor at a time.
class SparseCholesky {
 public:
  SparseCholesky(const Coordinates& sites, double radius, std::span<const double> noise);

  Index sites() const { return matrix_.rows(); }
  Index pairs() const { return matrix_.nonZeros(); }

  // Returns the log-determinant; throws NotConverged if the matrix is not positive definite.
  double factor(const Covariance& covariance);
  // Vectors are [count][sites].
  void solve(const double* vectors, Index count, double* out) const;
  void colour_noise(const double* vectors, Index count, double* out) const;
  void multiply(const Covariance& covariance, const double* vectors, Index count,
                double* out) const;
  // tr(C^-1 dC) for each change.
  std::vector<double> traces(std::span<const Covariance> changes) const;

 private:
  using Matrix = Eigen::SparseMatrix<double>;
  Matrix filled(const Covariance& covariance) const;
  Matrix selected_inverse() const;

  Matrix matrix_;  // the lower triangle
  std::vector<double> lags_[3], noise_;
  Eigen::SimplicialLLT<Matrix> cholesky_;
};

}  // namespace fieldfit
