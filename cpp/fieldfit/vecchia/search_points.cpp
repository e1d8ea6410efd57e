// Max-min order for scattered points, and their nearest earlier neighbours, in O(n log n).
#include <bit>
#include <cmath>

#include "fieldfit/geometry/tree.hpp"
#include "fieldfit/vecchia/pattern.hpp"

namespace fieldfit {
namespace {

constexpr int kPerLeaf = 24;

// Takes, again and again, the point farthest from those taken. Each node knows its farthest point,
// and taking one at distance r changes only points within r of it, about n/k at step k.
class MaxMin {
 public:
  explicit MaxMin(const Tree& tree)
      : tree_(tree),
        gap_(tree.items.size(), INFINITY),
        farthest_(tree.nodes.size(), {INFINITY, 0}) {}

  std::vector<std::int32_t> ranks() {
    std::vector<std::int32_t> rank(gap_.size());
    std::int32_t next = std::int32_t(gap_.size() / 2);
    for (std::int32_t k = 0; k < std::int32_t(rank.size()); ++k, next = farthest_[0].second) {
      rank[next] = k;
      gap_[next] = -1;
      update(0, next);
      if (k % 1024 == 0) poll_now_and_then();
    }
    return rank;
  }

 private:
  void update(int at, std::int32_t taken) {
    const Tree::Node& node = tree_.nodes[at];
    const Position& centre = tree_.items[taken].position;
    const bool holds = node.first <= taken && taken < node.last;
    if (!holds && node.box.squared_distance({centre, centre}) >= farthest_[at].first) return;
    if (node.left) {
      update(node.left, taken);
      update(node.left + 1, taken);
      farthest_[at] = std::max(farthest_[node.left], farthest_[node.left + 1]);
      return;
    }
    farthest_[at] = {-1, 0};
    for (std::int32_t i = node.first; i < node.last; ++i) {
      gap_[i] = std::min(gap_[i], squared_norm(difference(tree_.items[i].position, centre)));
      if (gap_[i] > farthest_[at].first) farthest_[at] = {gap_[i], i};
    }
  }

  const Tree& tree_;
  std::vector<double> gap_;  // squared distance to the points taken; -1 once taken
  std::vector<std::pair<double, std::int32_t>> farthest_;
};

// The tree's own order with its bits reversed is nearly as even as the max-min order, and takes no
// search, which for a sample of the rows would be most of the work.
std::vector<std::int32_t> spread_ranks(std::size_t count) {
  std::vector<std::int32_t> rank(count);
  std::int32_t next = 0;
  for (std::size_t item = 0, top = std::bit_ceil(count) / 2; std::size_t(next) < count;) {
    if (item < count) rank[item] = next++;
    std::size_t bit = top;
    for (; item & bit; bit /= 2) item ^= bit;
    item |= bit;
  }
  return rank;
}

// By rank, the sites for which each stands, or 0 if it gets no row. A stage is an octave of ranks.
std::vector<double> weights_by_rank(const Pattern& pattern, Index count) {
  std::vector<double> weights(count);
  for (Index first = 0; first < count; first = 2 * first + 1) {
    const auto stage = std::span(weights).subspan(first, std::min(first + 1, count - first));
    const double share = pattern.share_of(stage.size());
    double picked = 0;
    for (std::uint32_t k = 0; k < stage.size(); ++k) picked += stage[k] = Pattern::picks(k, share);
    for (double& weight : stage) weight *= double(stage.size()) / picked;
  }
  return weights;
}

struct Site {
  std::int32_t cell, rank;
};

// Writes the rows of the tree's sites, which are the first so many in the order. The early ones
// would wade through later sites, so they get a tree of their own.
void link(Pattern& pattern, const Tree& tree, const std::vector<Site>& sites,
          const std::vector<double>& weights) {
  constexpr Index kFewSites = 4096;
  const Index count = sites.size(), early = count > kFewSites ? count / 4 : 0;
  std::vector<std::int32_t> earliest(tree.nodes.size());
  for (Index at = Index(earliest.size()) - 1; at >= 0; --at) {
    const Tree::Node& node = tree.nodes[at];
    const auto own = std::span(sites).subspan(node.first, node.last - node.first);
    earliest[at] = node.left ? std::min(earliest[node.left], earliest[node.left + 1])
                             : std::ranges::min(own, {}, &Site::rank).rank;
  }
  parallel_for(count, 256, [&](Index first, Index last) {
    Nearest found(pattern.neighbours);
    for (Index item = first; item < last; ++item) {
      const std::int32_t cell = sites[item].cell, rank = sites[item].rank;
      const Index row = pattern.row_of[cell];
      if (rank < early || row < 0) continue;
      tree.nearest(
          tree.items[item].position, [&](int other) { return sites[other].rank < rank; },
          [&](int node) { return earliest[node] < rank; }, found);
      pattern.rows[row] = {cell, found.size(), rank, 1, weights[rank]};
      std::int32_t* offset = &pattern.offsets[row * pattern.neighbours];
      for (int k = 0; k < found.size(); ++k) offset[k] = sites[found.item(k)].cell - cell;
    }
  });
  if (!early) return;
  std::vector<Position> positions;
  std::vector<Site> kept, sorted;
  for (Index item = 0; item < count; ++item)
    if (sites[item].rank < early)
      kept.push_back(sites[item]), positions.push_back(tree.items[item].position);
  const Tree coarser(positions, {1, 0, 0, 1, 1}, kPerLeaf);
  for (const Tree::Item& item : coarser.items) sorted.push_back(kept[item.index]);
  link(pattern, coarser, sorted, weights);
}

}  // namespace

void search_points(Pattern& pattern, const Metric& metric) {
  const Layout& layout = *pattern.layout;
  std::vector<std::int32_t> cells;
  std::vector<Position> positions;
  for (Index cell = 0; cell < layout.cells(); ++cell) {
    if (!layout.present[cell]) continue;
    cells.push_back(std::int32_t(cell));
    positions.push_back(layout.position(cell));
  }
  const Tree tree(positions, metric, kPerLeaf);
  const auto rank = pattern.sample > 0 ? spread_ranks(cells.size()) : MaxMin(tree).ranks();
  const auto weights = weights_by_rank(pattern, cells.size());
  for (std::size_t item = 0; item < cells.size(); ++item)
    if (weights[rank[item]]) pattern.row_of[cells[tree.items[item].index]] = 0;
  std::int32_t rows = 0;
  for (std::int32_t cell : cells)
    if (pattern.row_of[cell] == 0) pattern.row_of[cell] = rows++;
  pattern.rows.resize(rows);
  pattern.offsets.resize(Index(rows) * pattern.neighbours);
  std::vector<Site> sites;
  for (std::size_t item = 0; item < cells.size(); ++item)
    sites.push_back({cells[tree.items[item].index], rank[item]});
  link(pattern, tree, sites, weights);
}

}  // namespace fieldfit
