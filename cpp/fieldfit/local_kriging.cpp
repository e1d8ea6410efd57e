#include "fieldfit/local_kriging.hpp"

#include <cmath>
#include <queue>

#include "fieldfit/buffer.hpp"
#include "fieldfit/tree.hpp"

namespace fieldfit {
namespace {

constexpr int kLeafSize = 2, kTargetsPerTile = 256;

Index round_up(Index value, Index multiple) { return chunk_count(value, multiple) * multiple; }

// The data as a tree, in which each node stands for its sites as one observation.
class Summary {
 public:
  struct Observation {
    Position position;
    double noise;
    const double* values;  // one per vector, `stride` apart
    Index stride;
  };

  Summary(const Covariance& covariance, const Coordinates& sites, std::span<const double> noise,
          const double* vectors, Index count)
      : positions_(to_positions(sites)),
        tree(positions_, covariance.terms[0].metric, kLeafSize),
        covariance_(covariance),
        noise_(noise),
        vectors_(vectors),
        count_(count),
        clusters_(tree.nodes.size()),
        averages_(tree.nodes.size() * count) {
    for (Index at = Index(clusters_.size()) - 1; at >= 0; --at) merge(at);
    parallel_for(clusters_.size(), 512, [&](Index first, Index last) { assess(first, last); });
  }

  // Opens the node that looks largest from the box, again and again, while the budget lasts.
  std::vector<Observation> seen_from(const Box& box, int budget) const {
    std::vector<Observation> chosen;
    std::priority_queue<std::pair<double, int>> open;
    const double near = 0.15 * std::sqrt(squared_norm(box.sides()));
    const auto push = [&](int at) {
      const Tree::Node& node = tree.nodes[at];
      if (node.last - node.first == 1)
        return chosen.push_back(single(tree.items[node.first].index));
      const double size = std::sqrt(squared_norm(node.box.sides()));
      const double distance = std::sqrt(box.squared_distance(node.box));
      // Screening makes the far field matter less than its angular size alone would say.
      const double apart = distance + near + 0.05 * size + 1e-300;
      open.emplace(clusters_[at].detail * size / apart / std::sqrt(std::sqrt(apart)), at);
    };
    push(0);
    while (!open.empty() && Index(chosen.size() + open.size()) < budget) {
      const Tree::Node& node = tree.nodes[open.top().second];
      open.pop();
      if (node.left) {
        push(node.left);
        push(node.left + 1);
      } else {
        for (int i = node.first; i < node.last; ++i) chosen.push_back(single(tree.items[i].index));
      }
    }
    for (; !open.empty(); open.pop()) chosen.push_back(whole(open.top().second));
    return chosen;
  }

 private:
  struct Cluster {
    Position centre;        // weighted by precision, like the averages
    double precision;       // of the average, if the field were constant over it
    float squared_radius;   // mean square, in scaled distance
    double mismatch;        // variance of the field's average less its value at the centre
    float detail;           // from 0, if noise hides all variation inside it, to 1
    std::int32_t delegate;  // a site near the centre
  };

  double noise_of(Index site) const {
    return covariance_.nugget + (noise_.empty() ? 0 : covariance_.noise_weight * noise_[site]);
  }
  Observation single(Index site) const {
    return {positions_[site], noise_of(site), vectors_ + site, Index(positions_.size())};
  }
  // The average of noisy sites says more than one of them; of precise ones, one is the safer.
  Observation whole(int at) const {
    const Cluster& cluster = clusters_[at];
    const double noise = 1 / cluster.precision + cluster.mismatch;
    if (noise >= noise_of(cluster.delegate)) return single(cluster.delegate);
    return {cluster.centre, noise, averages_.data() + at * count_, 1};
  }

  void merge(Index at) {
    const Tree::Node& node = tree.nodes[at];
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
        const std::int32_t site = tree.items[node.first + k].index;
        const double floor = 1e-30 * covariance_.terms[0].weight;
        parts[k] = {positions_[site], 1 / std::max(noise_of(site), floor), 0, 0, 0, site};
        values[k] = vectors_ + site;
      }
      cluster.precision += parts[k].precision;
    }
    for (Index k = 0; k < used; ++k) {
      const double share = parts[k].precision / cluster.precision;
      for (int axis = 0; axis < 3; ++axis) cluster.centre[axis] += share * parts[k].centre[axis];
      for (Index v = 0; v < count_; ++v)
        averages_[at * count_ + v] += share * values[k][v * stride];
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

  void assess(Index first, Index last) {
    const Term& term = covariance_.terms[0];
    const Index size = last - first;
    std::vector<double> radii(2 * size), zeros(2 * size), correlation(2 * size);
    for (Index k = 0; k < size; ++k) {
      radii[k] = std::sqrt(clusters_[first + k].squared_radius);
      radii[size + k] = std::sqrt(2.0) * radii[k];  // between two of its sites
    }
    term.correlation->evaluate(
        {1, 0, 0, 1, 1}, {radii.data(), zeros.data(), zeros.data(), 2 * size}, correlation.data());
    for (Index k = 0; k < size; ++k) {
      Cluster& cluster = clusters_[first + k];
      const double to_centre = term.weight * (1 - correlation[k]);
      const double within = term.weight * (1 - correlation[size + k]),
                   ratio = within * cluster.precision;
      cluster.mismatch = kMismatch * std::max(0.0, 2 * to_centre - within);
      cluster.detail = float(std::sqrt(std::max(0.0, ratio) / (1 + std::abs(ratio))));
    }
  }

  // Seen from afar, an average is a better guide to the field than the centre's value, so little of
  // their difference acts as noise.
  static constexpr double kMismatch = 0.1;

  std::vector<Position> positions_;

 public:
  const Tree tree;

 private:
  const Covariance& covariance_;
  std::span<const double> noise_;
  const double* vectors_;
  Index count_;
  std::vector<Cluster> clusters_;
  std::vector<double> averages_;
};

}  // namespace

void local_kriging(const Covariance& covariance, const Coordinates& sites,
                   std::span<const double> noise, const double* vectors, Index count,
                   const Coordinates& targets, int budget, double* means, double* variances) {
  if (!targets.count) return;
  const Summary summary(covariance, sites, noise, vectors, count);
  const auto places = to_positions(targets);
  // A tile is small enough when the data in and just around it leave half the budget for the rest.
  const Tree tiles(places, covariance.terms[0].metric, [&](const Tree::Node& node) {
    if (node.last - node.first > kTargetsPerTile) return true;
    const Position sides = node.box.sides();
    const double margin = 0.2 * std::ranges::max(sides);
    Box around = node.box;
    for (int axis = 0; axis < 3; ++axis) around.low[axis] -= margin, around.high[axis] += margin;
    return sites.count > budget && margin > 0 &&
           summary.tree.count(around, budget / 2) > budget / 2;
  });
  const double variance = covariance.at({});

  run_tasks(tiles.nodes.size(), [&](Index at) {
    const Tree::Node& tile = tiles.nodes[at];
    if (tile.left) return;
    const auto seen = summary.seen_from(tile.box, budget);
    // Rows: the observations, then the targets, then the vectors. Eliminating the observations'
    // columns leaves L^-1 c in each target's row and L^-1 y in each vector's.
    const Index size = seen.size(), columns = round_up(size, 4), wanted = tile.last - tile.first;
    const Index located = columns + wanted, height = round_up(located + count, 16),
                pitch = height + 8;
    const Index tallest = round_up(budget + 4 + kTargetsPerTile + count, 16) + 8;
    Buffer<double> matrix(round_up(budget, 4) * tallest), scratch(6 * tallest);
    double *where = scratch.data(), *lags = where + 3 * tallest;
    for (Index i = 0; i < located; ++i) {
      const Position& p = i < columns ? seen[std::min(i, size - 1)].position
                                      : places[tiles.items[tile.first + i - columns].index];
      for (int axis = 0; axis < 3; ++axis) where[axis * tallest + i] = p[axis];
    }
    for (Index j = 0; j < columns; ++j) {
      double* column = &matrix[j * pitch];
      std::fill(column + j / 16 * 16, column + (j < size ? j : height), 0.0);
      if (j >= size) continue;
      for (Index axis = 0; axis < 3 * tallest; axis += tallest) {
        const double own = where[axis + j];
        for (Index i = j; i < located; ++i) lags[axis + i - j] = where[axis + i] - own;
      }
      covariance.evaluate({lags, lags + tallest, lags + 2 * tallest, located - j}, column + j);
      column[j] += seen[j].noise;
      std::fill(column + size, column + columns, 0.0);
      for (Index v = 0; v < count; ++v) column[located + v] = seen[j].values[v * seen[j].stride];
      std::fill(column + located + count, column + height, 0.0);
    }
    simd::active().eliminate(matrix.data(), pitch, int(height), int(columns), 2e-14 * variance);

    for (Index v = -1; v < count; ++v) {
      double sums[kTargetsPerTile] = {};
      for (Index j = 0; j < size; ++j) {
        const double* row = &matrix[j * pitch + columns];
        if (v < 0)
          for (Index t = 0; t < wanted; ++t) sums[t] += row[t] * row[t];
        else
          for (Index t = 0; t < wanted; ++t) sums[t] += row[t] * row[wanted + v];
      }
      for (Index t = 0; t < wanted; ++t) {
        const Index target = tiles.items[tile.first + t].index;
        if (v < 0)
          variances[target] = std::max(0.0, variance - sums[t]);
        else
          means[v * targets.count + target] = sums[t];
      }
    }
  });
}

}  // namespace fieldfit
