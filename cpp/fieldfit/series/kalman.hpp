// Kalman's filter and smoother for a sum of terms on a line: the Cholesky factor of its covariance
// matrix C, in time and memory proportional to the number of sites. Vectors are [count][sites].
#pragma once

#include "fieldfit/runtime/buffer.hpp"
#include "fieldfit/series/states.hpp"

namespace fieldfit {

class Kalman {
 public:
  // `noise` is empty, or has each site's own. A site with infinite noise is only predicted.
  Kalman(std::shared_ptr<const Line> line, const Covariance& covariance,
         std::span<const double> noise);

  const Line& line() const { return *line_; }
  double log_determinant() const { return log_determinant_; }
  double least_pivot() const { return least_pivot_; }  // as a share of the variance

  // The innovations over their standard deviations, and the inverse of that.
  void whiten(const double* vectors, Index count, double* out) const;
  void colour(const double* vectors, Index count, double* out) const;
  // C^-1 times each vector.
  void solve(const double* vectors, Index count, double* out) const;
  // The signal at every site, given each vector at the observed ones.
  void smooth(const double* vectors, Index count, double* out) const;
  // Of that signal's errors.
  void variances(double* out) const;
  // tr(C^-1 change) for each, and the part of it that depends on the lag times `vector`.
  void along(std::span<const Covariance> changes, const double* vector, double* traces,
             double* products) const;

 private:
  enum class Pass { kWhiten, kColour, kSolve, kSmooth };
  template <Pass kPass>
  void run(const double* vectors, Index count, double* out) const;
  // Backwards, visit(site, u, c) with u = N g and c = g'u, where N is the information about the
  // states that later sites hold.
  template <class Visit>
  void with_information(Visit visit) const;
  void trace(std::span<const Covariance> changes, const States& theirs, double* traces) const;

  const double* loadings(Index site) const { return loadings_.data() + site * size_; }
  const double* gains(Index site) const { return gains_.data() + site * size_; }

  std::shared_ptr<const Line> line_;
  States states_;
  int size_;
  double nugget_, noise_weight_, log_determinant_ = 0, least_pivot_ = INFINITY;
  std::vector<double> noise_;
  // h, and g = P h with P the covariance of the states given the earlier sites.
  Buffer<double> loadings_, gains_;
  Buffer<double> scales_;  // 1 / sqrt(h'g + noise), or 0 where a site tells nothing
};

}  // namespace fieldfit
