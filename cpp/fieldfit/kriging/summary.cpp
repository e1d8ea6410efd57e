#include "fieldfit/kriging/summary.hpp"

#include <cmath>
#include <queue>

namespace fieldfit {

constexpr int kLeafSize = 2;
// Seen from afar, an average is a better guide to the field than the centre's value, so little of
// their difference acts as noise.
constexpr double kMismatch = 0.1;
// A cluster's sites lie about this share of its diagonal beyond its nearest corner.
constexpr double kDepth = 0.6;

Summary::Summary(const Covariance& covariance, const Coordinates& sites,
                 std::span<const double> noise, const double* vectors, Index count)
    : positions_(to_positions(sites)),
      tree_(positions_, covariance.terms[0].metric, kLeafSize),
      covariance_(covariance),
      noise_(noise),
      vectors_(vectors),
      count_(count),
      clusters_(tree_.nodes.size()),
      averages_(tree_.nodes.size() * count) {
  for (Index at = Index(clusters_.size()) - 1; at >= 0; --at) merge(at);
  parallel_for(clusters_.size(), 512, [&](Index first, Index last) { assess(first, last); });
}

std::vector<Summary::Observation> Summary::seen_from(const Box& box, int budget) const {
  std::vector<Observation> chosen;
  std::priority_queue<std::pair<double, int>> open;
  const auto push = [&](int at) {
    const Tree::Node& node = tree_.nodes[at];
    if (node.last - node.first == 1) return chosen.push_back(single(tree_.items[node.first].index));
    const double size = std::sqrt(squared_norm(node.box.sides()));
    const double apart = std::sqrt(box.squared_distance(node.box)) + kDepth * size + 1e-100;
    // Screening makes the far field matter less than its angular size alone would say.
    open.emplace(clusters_[at].detail * size / apart / std::sqrt(apart), at);
  };
  push(0);
  while (!open.empty() && Index(chosen.size() + open.size()) < budget) {
    const Tree::Node& node = tree_.nodes[open.top().second];
    open.pop();
    if (node.left) {
      push(node.left);
      push(node.left + 1);
    } else {
      for (int i = node.first; i < node.last; ++i) chosen.push_back(single(tree_.items[i].index));
    }
  }
  for (; !open.empty(); open.pop()) chosen.push_back(whole(open.top().second));
  return chosen;
}

double Summary::noise_of(Index site) const {
  return covariance_.nugget + (noise_.empty() ? 0 : covariance_.noise_weight * noise_[site]);
}

Summary::Observation Summary::single(Index site) const {
  return {positions_[site], noise_of(site), vectors_ + site, Index(positions_.size())};
}

// The average of noisy sites says more than one of them; of precise ones, one is the safer.
Summary::Observation Summary::whole(int at) const {
  const Cluster& cluster = clusters_[at];
  const double noise = 1 / cluster.precision + cluster.mismatch;
  if (noise >= noise_of(cluster.delegate)) return single(cluster.delegate);
  return {cluster.centre, noise, averages_.data() + at * count_, 1};
}

void Summary::merge(Index at) {
  const Tree::Node& node = tree_.nodes[at];
  const Metric& metric = covariance_.terms[0].metric;
  Cluster parts[2]{};
  const double* values[2];
  const Index used = node.left ? 2 : node.last - node.first;
  const Index stride = node.left ? 1 : Index(positions_.size());
  Cluster& cluster = clusters_[at];
  for (Index k = 0; k < used; ++k) {
    if (node.left) {
      parts[k] = clusters_[node.left + k];
      values[k] = averages_.data() + (node.left + k) * count_;
    } else {
      const std::int32_t site = tree_.items[node.first + k].index;
      const double floor = 1e-30 * covariance_.terms[0].weight;
      parts[k] = {positions_[site], 1 / std::max(noise_of(site), floor), 0, 0, 0, site};
      values[k] = vectors_ + site;
    }
    cluster.precision += parts[k].precision;
  }
  for (Index k = 0; k < used; ++k) {
    const double share = parts[k].precision / cluster.precision;
    for (int axis = 0; axis < 3; ++axis) cluster.centre[axis] += share * parts[k].centre[axis];
    for (Index v = 0; v < count_; ++v) averages_[at * count_ + v] += share * values[k][v * stride];
  }
  const auto away = [&](const Position& p) {
    return squared_norm(scaled(metric, difference(p, cluster.centre)));
  };
  for (Index k = 0; k < used; ++k)
    cluster.squared_radius += float(parts[k].precision / cluster.precision *
                                    (parts[k].squared_radius + away(parts[k].centre)));
  const bool second =
      used == 2 && away(positions_[parts[1].delegate]) < away(positions_[parts[0].delegate]);
  cluster.delegate = parts[second].delegate;
}

void Summary::assess(Index first, Index last) {
  const Term& term = covariance_.terms[0];
  const Index size = last - first;
  std::vector<double> radii(2 * size), zeros(2 * size), correlation(2 * size);
  for (Index k = 0; k < size; ++k) {
    radii[k] = std::sqrt(clusters_[first + k].squared_radius);
    radii[size + k] = std::sqrt(2.0) * radii[k];  // between two of its sites
  }
  term.correlation->evaluate({1, 0, 0, 1, 1}, {radii.data(), zeros.data(), zeros.data(), 2 * size},
                             correlation.data());
  for (Index k = 0; k < size; ++k) {
    Cluster& cluster = clusters_[first + k];
    const double to_centre = term.weight * (1 - correlation[k]);
    const double within = term.weight * (1 - correlation[size + k]),
                 ratio = within * cluster.precision;
    cluster.mismatch = kMismatch * std::max(0.0, 2 * to_centre - within);
    cluster.detail = float(std::sqrt(std::max(0.0, ratio) / (1 + std::abs(ratio))));
  }
}

}  // namespace fieldfit
