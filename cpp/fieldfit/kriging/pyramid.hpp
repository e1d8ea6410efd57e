// The summary of a lattice. Its clusters are boxes of cells, so it needs no search, and the
// smallest, which are nearly all of them, are made only when they are looked at.
#pragma once

#include "fieldfit/geometry/layout.hpp"
#include "fieldfit/kriging/summary.hpp"

namespace fieldfit {

// Under a slanted anisotropy, a box of cells is a long rhombus. It is a rectangle again once each
// line of cells is moved `along` itself, by `slope` times its index `across`.
struct Shear {
  static Shear of(const Lattice& lattice, const Metric& metric);

  int across = 0, along = 2;
  double slope = 0;
};

class Pyramid final : public Summary {
 public:
  // vectors: [count][sites]. They, the covariance and the layout must outlive this.
  Pyramid(const Covariance& covariance, const Layout& layout, const Shear& shear,
          const double* vectors, Index count);

  std::vector<Observation> seen_from(const Box& box, int budget) const override;
  Index count(const Box& box, Index enough) const override { return count(top(), box, enough); }
  Box bounds() const override;
  Index sites() const override { return layout_.sites(); }

  struct Place {
    int level;     // 0 is the cells'
    Triple index;  // after the shear
  };
  Place top() const { return {int(levels_.size()) - 1, {}}; }
  const Triple& sides(int level) const { return levels_[level].sides; }
  Index sites_in(const Place& place) const;

  template <class Visit>
  void each_child(const Place& place, Visit visit) const {
    const Level &own = levels_[place.level], &below = levels_[place.level - 1];
    Triple first, last;
    for (int k = 0; k < 3; ++k) {
      const Index parts = own.sides[k] > below.sides[k] ? 2 : 1;
      first[k] = parts * place.index[k];
      last[k] = std::min(first[k] + parts, below.boxes.shape[k]);
    }
    for (Index i = first[0]; i < last[0]; ++i)
      for (Index j = first[1]; j < last[1]; ++j)
        for (Index k = first[2]; k < last[2]; ++k) visit(Place{place.level - 1, {i, j, k}});
  }

 private:
  struct Node {
    Box box;  // around its sites
    Cluster cluster;
    std::int32_t sites;
  };
  struct Level {
    Triple sides;
    Lattice boxes;
    Buffer<Node> nodes{};
    Buffer<double> averages{};  // [node][vectors, then their precision]
  };

  Triple unsheared(Triple index) const;
  Index cell_at(const Triple& index) const;  // negative if it holds no site
  void plan_levels();
  void tabulate_variogram();
  bool needs_averages() const;
  void average();
  Node node(const Place& place) const;
  Node merged(const Place& place) const;
  Index count(const Place& place, const Box& box, Index enough) const;
  double noise_of(Index cell) const;
  const double* averages_of(const Place& place) const;
  Triple nearest_site(Place place, const Position& viewer) const;
  template <int Along>
  Triple nearest_in(const Place& place, const Position& viewer) const;
  Observation at_site(const Triple& index) const;
  Observation observed(const Place& place, const Node& node, const Box& viewer) const;

  const Covariance& covariance_;
  const Layout& layout_;
  double least_noise_;
  Shear shear_;
  const double* vectors_;
  Index count_;
  bool has_averages_ = false;
  Buffer<std::int32_t> site_of_;
  std::vector<Index> shifts_;      // of each line of cells, by the shear
  std::array<Position, 3> steps_;  // of the lattice, scaled
  std::vector<Level> levels_;
  std::vector<double> variogram_;  // by the leading bits of a squared distance
};

}  // namespace fieldfit
