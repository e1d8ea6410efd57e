// The data as a tree, in which each node stands for its sites as one observation.
#pragma once

#include "fieldfit/geometry/tree.hpp"

namespace fieldfit {

class Summary {
 public:
  struct Observation {
    Position position;
    double noise;
    const double* values;  // one per vector, `stride` apart
    Index stride;
  };

  // noise: empty or per site. vectors: [count][sites]. The arguments must outlive this.
  Summary(const Covariance& covariance, const Coordinates& sites, std::span<const double> noise,
          const double* vectors, Index count);

  // Opens the node that looks largest from the box, again and again, while the budget lasts.
  std::vector<Observation> seen_from(const Box& box, int budget) const;
  const Tree& tree() const { return tree_; }

 private:
  struct Cluster {
    Position centre;        // weighted by precision, like the averages
    double precision;       // of the average, if the field were constant over it
    float squared_radius;   // mean square, in scaled distance
    double mismatch;        // variance of the field's average less its value at the centre
    float detail;           // from 0, if noise hides all variation inside it, to 1
    std::int32_t delegate;  // a site near the centre
  };

  double noise_of(Index site) const;
  Observation single(Index site) const;
  Observation whole(int node) const;
  void merge(Index node);
  void assess(Index first, Index last);

  std::vector<Position> positions_;
  Tree tree_;
  const Covariance& covariance_;
  std::span<const double> noise_;
  const double* vectors_;
  Index count_;
  std::vector<Cluster> clusters_;
  std::vector<double> averages_;
};

}  // namespace fieldfit
