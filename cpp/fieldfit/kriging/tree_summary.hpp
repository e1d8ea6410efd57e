// The summary of any sites, on a k-d tree.
#pragma once

#include "fieldfit/kriging/summary.hpp"

namespace fieldfit {

class TreeSummary final : public Summary {
 public:
  // noise: empty or per site. vectors: [count][sites]. The arguments must outlive this.
  TreeSummary(const Covariance& covariance, const Coordinates& sites, std::span<const double> noise,
              const double* vectors, Index count);

  std::vector<Observation> seen_from(const Box& box, int budget) const override;
  Index count(const Box& box, Index enough) const override { return tree_.count(box, enough); }
  Box bounds() const override { return tree_.nodes[0].box; }
  Index sites() const override { return positions_.size(); }

 private:
  double noise_of(Index site) const;
  Observation single(Index site) const;
  Observation whole(int node) const;
  void merge(Index node);
  void assess(Index first, Index last);

  std::vector<Position> positions_;
  Tree tree_;
  const Covariance& covariance_;
  std::span<const double> noise_;
  double least_noise_;
  const double* vectors_;
  Index count_;
  std::vector<Cluster> clusters_;
  std::vector<double> averages_;
};

}  // namespace fieldfit
