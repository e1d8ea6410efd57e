#include "fieldfit/geometry/tree.hpp"

#include <cmath>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

// Puts the items below `middle` first, and counts them. It makes the swaps of Hoare's partition,
// but lists the misplaced items beforehand, with no branch to mispredict.
Index split(std::span<Tree::Item> items, int axis, double middle) {
  constexpr Index kBatch = 64;
  const auto is_low = [&](Index at) { return items[at].position[axis] < middle; };
  Index low = 0, left[kBatch], right[kBatch];
  for (Index at = 0; at < std::ssize(items); ++at) low += is_low(at);
  for (Index rising = 0, falling = std::ssize(items); rising < low;) {
    Index count = 0;
    for (; rising < low && count < kBatch; ++rising) left[count] = rising, count += !is_low(rising);
    for (Index k = 0; k < count; k += is_low(falling)) right[k] = --falling;
    for (Index k = 0; k < count; ++k) std::swap(items[left[k]], items[right[k]]);
  }
  return low;
}

}  // namespace

std::vector<Position> to_positions(const Coordinates& coordinates) {
  std::vector<Position> positions(coordinates.count);
  for (Index i = 0; i < coordinates.count; ++i)
    std::copy_n(coordinates.values + i * coordinates.dimension, std::min(3, coordinates.dimension),
                positions[i].begin());
  return positions;
}

Tree::Tree(std::span<const Position> positions, const Metric& metric,
           const std::function<bool(const Node&)>& divide) {
  require(!positions.empty() && positions.size() <= INT32_MAX / 2,
          "a tree holds between 1 and 2^30 - 1 points");
  items.reserve(positions.size());
  for (const Position& position : positions) {
    items.push_back({scaled(metric, position), std::int32_t(items.size())});
    const Position& p = items.back().position;
    require(std::isfinite(p[0] + p[1] + p[2]), "coordinates must be finite");
  }
  nodes.push_back({{}, 0, std::int32_t(items.size()), 0});

  // Level by level: the nodes of a level own separate items, so they split in parallel.
  for (Index begin = 0, end = 1; begin < end; begin = end, end = nodes.size()) {
    std::vector<std::int32_t> cuts(end - begin);
    parallel_for(end - begin, 1 + (end - begin) / 64, [&](Index from, Index to) {
      for (Index k = from; k < to; ++k) {
        Node& node = nodes[begin + k];
        const auto first = items.begin() + node.first, last = items.begin() + node.last;
        Box box{first->position, first->position};
        for (auto item = first; item != last; ++item)
          for (int axis = 0; axis < 3; ++axis) {
            box.low[axis] = std::min(box.low[axis], item->position[axis]);
            box.high[axis] = std::max(box.high[axis], item->position[axis]);
          }
        node.box = box;
        if (last - first < 2 || !divide(node)) continue;
        const Position sides = box.sides();
        const auto axis = std::max_element(sides.begin(), sides.end()) - sides.begin();
        const double middle = box.low[axis] + sides[axis] / 2;
        auto cut = first + split({first, last}, int(axis), middle);
        if (cut == first || cut == last) cut = first + (last - first) / 2;  // coincident points
        cuts[k] = std::int32_t(cut - items.begin());
      }
    });
    for (Index k = begin; k < end; ++k) {
      if (!cuts[k - begin]) continue;
      nodes[k].left = std::int32_t(nodes.size());
      nodes.push_back({{}, nodes[k].first, cuts[k - begin], 0});
      nodes.push_back({{}, cuts[k - begin], nodes[k].last, 0});
    }
  }
}

Index Tree::count(const Box& box, Index enough, int at) const {
  const Node& node = nodes[at];
  if (enough < 0 || box.squared_distance(node.box) > 0) return 0;
  if (node.left) {
    const Index left = count(box, enough, node.left);
    return left + count(box, enough - left, node.left + 1);
  }
  return std::count_if(
      items.begin() + node.first, items.begin() + node.last,
      [&](const Item& item) { return box.squared_distance({item.position, item.position}) == 0; });
}

}  // namespace fieldfit
