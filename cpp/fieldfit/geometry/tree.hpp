// A k-d tree that halves boxes, so that a node never spans a gap much wider than its children.
#pragma once

#include <cmath>
#include <cstdint>

#include "fieldfit/covariance/covariance.hpp"
#include "fieldfit/geometry/nearest.hpp"

namespace fieldfit {

struct Box {
  Position low, high;

  double squared_distance(const Box& other) const {
    double sum = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const double gap =
          std::max({low[axis] - other.high[axis], other.low[axis] - high[axis], 0.0});
      sum += gap * gap;
    }
    return sum;
  }
  bool holds(const Box& other) const {
    for (int axis = 0; axis < 3; ++axis)
      if (other.low[axis] < low[axis] || other.high[axis] > high[axis]) return false;
    return true;
  }
  Box with(Box other) const {
    for (int axis = 0; axis < 3; ++axis) {
      other.low[axis] = std::min(low[axis], other.low[axis]);
      other.high[axis] = std::max(high[axis], other.high[axis]);
    }
    return other;
  }
  // On every side, by this share of its longest.
  Box widened(double share) const {
    const double margin = share * std::ranges::max(sides());
    Box result = *this;
    for (int axis = 0; axis < 3; ++axis) result.low[axis] -= margin, result.high[axis] += margin;
    return result;
  }
  Position sides() const { return {high[0] - low[0], high[1] - low[1], high[2] - low[2]}; }
};

inline Position difference(const Position& a, const Position& b) {
  return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
}

std::vector<Position> to_positions(const Coordinates& coordinates);

class Tree {
 public:
  struct Item {
    Position position;  // scaled by the metric
    std::int32_t index;
  };
  struct Node {
    Box box;
    std::int32_t first, last;  // its items
    std::int32_t left;         // the right child follows the left; 0 in a leaf
  };

  // A node is split while `divide` says so and it holds more than one item.
  Tree(std::span<const Position> positions, const Metric& metric,
       const std::function<bool(const Node&)>& divide);
  Tree(std::span<const Position> positions, const Metric& metric, int leaf_size)
      : Tree(positions, metric,
             [=](const Node& node) { return node.last - node.first > leaf_size; }) {}

  // visit(item number, squared distance) for the items nearer than the radius.
  template <class Visit>
  void within(const Position& centre, double squared_radius, Visit&& visit, int at = 0) const {
    const Node& node = nodes[at];
    if (node.box.squared_distance({centre, centre}) >= squared_radius) return;
    if (node.left) {
      within(centre, squared_radius, visit, node.left);
      within(centre, squared_radius, visit, node.left + 1);
      return;
    }
    for (int i = node.first; i < node.last; ++i) {
      const double squared = squared_norm(difference(items[i].position, centre));
      if (squared < squared_radius) visit(i, squared);
    }
  }

  // Finds the items nearest to the centre. Only those that `allows` count, in nodes that `may_hold`
  // any.
  template <class Allows, class MayHold>
  void nearest(const Position& centre, Allows allows, MayHold may_hold, Nearest& found) const {
    found.clear();
    search(centre, allows, may_hold, found, 0);
    found.settle();
  }

  // The number of items in the box; counting stops once it passes `enough`.
  Index count(const Box& box, Index enough, int at = 0) const;

  std::vector<Item> items;
  std::vector<Node> nodes;  // parents come before their children

 private:
  template <class Allows, class MayHold>
  void search(const Position& centre, Allows allows, MayHold may_hold, Nearest& found,
              int at) const {
    const Node& node = nodes[at];
    if (!node.left)
      return found.offer(node.first, node.last, allows, [&](std::int32_t i) {
        return squared_norm(difference(items[i].position, centre));
      });
    double distance[2];
    for (int side = 0; side < 2; ++side)
      distance[side] = nodes[node.left + side].box.squared_distance({centre, centre});
    const int nearer = distance[1] < distance[0];
    for (int side : {nearer, 1 - nearer})
      if (may_hold(node.left + side) && distance[side] < found.limit())
        search(centre, allows, may_hold, found, node.left + side);
  }
};

}  // namespace fieldfit
