#include "fieldfit/kriging/local_kriging.hpp"

#include <cmath>

#include "fieldfit/kriging/summary.hpp"
#include "fieldfit/runtime/buffer.hpp"

namespace fieldfit {
namespace {

// With about as many targets as observations, a tile's factorisation and its solves cost the same.
constexpr int kTargetsPerTile = 256;
// Data this near a tile, as a share of its longest side, are the ones that screen off the rest.
constexpr double kMargin = 0.25;
// A pivot below this share of the variance is rounding error: that observation adds nothing.
constexpr double kLeastPivot = 2e-14;
// A target whose variance is within this many typical pivots lies among the data, not in a gap.
constexpr double kAmongData = 8;
// Variances have settled when doubling the budget changes them by less than this share, which is
// 3% of a standard deviation, or by a share of the pivot that nobody could see.
constexpr double kSettled = 0.06, kUnseen = 1e-3;
// A tile costs the cube of its budget, so that grows by at most this factor, and to this size.
constexpr int kMostGrowth = 8, kLargestBudget = 2048;

Index round_up(Index value, Index multiple) { return chunk_count(value, multiple) * multiple; }

struct Solved {
  std::vector<double> variances, means;  // [targets], [vectors][targets]
  double typical_pivot;                  // of an observation's variance given those before it
};

// Rows: the observations, then the targets, then the vectors. Eliminating the observations' columns
// leaves L^-1 c in each target's row and L^-1 y in each vector's.
Solved solve_tile(const Covariance& covariance, const std::vector<Summary::Observation>& seen,
                  const std::vector<Position>& targets, Index count) {
  // The kernel works on panels of 4 columns and 16 rows; 8 more keep columns in other cache sets.
  const Index size = seen.size(), columns = round_up(size, 4), wanted = targets.size();
  const Index located = columns + wanted, height = round_up(located + count, 16),
              pitch = height + 8;
  const Index room = round_up(pitch, 256);  // few distinct sizes, so that buffers are reused
  Buffer<double> matrix(round_up(columns, 64) * room), scratch(6 * room);
  double *where = scratch.data(), *lags = where + 3 * room;
  for (Index i = 0; i < located; ++i) {
    const Position& p = i < columns ? seen[std::min(i, size - 1)].position : targets[i - columns];
    for (int axis = 0; axis < 3; ++axis) where[axis * room + i] = p[axis];
  }
  for (Index j = 0; j < columns; ++j) {
    double* column = &matrix[j * pitch];
    std::fill(column + j / 16 * 16, column + (j < size ? j : height), 0.0);
    if (j >= size) continue;
    for (Index axis = 0; axis < 3 * room; axis += room) {
      const double own = where[axis + j];
      for (Index i = j; i < located; ++i) lags[axis + i - j] = where[axis + i] - own;
    }
    covariance.evaluate({lags, lags + room, lags + 2 * room, located - j}, column + j);
    column[j] += seen[j].noise;
    std::fill(column + size, column + columns, 0.0);
    for (Index v = 0; v < count; ++v) column[located + v] = seen[j].values[v * seen[j].stride];
    std::fill(column + located + count, column + height, 0.0);
  }
  const double variance = covariance.at({});
  simd::active().eliminate(matrix.data(), pitch, int(height), int(columns), kLeastPivot * variance);

  Solved solved{std::vector(wanted, variance), std::vector(count * wanted, 0.0), 0};
  std::vector<double> pivots(size);
  for (Index j = 0; j < size; ++j) {
    const double* row = &matrix[j * pitch + columns];
    pivots[j] = matrix[j * pitch + j] * matrix[j * pitch + j];
    for (Index t = 0; t < wanted; ++t) solved.variances[t] -= row[t] * row[t];
    for (Index v = 0; v < count; ++v) {
      const double value = row[wanted + v];
      for (Index t = 0; t < wanted; ++t) solved.means[v * wanted + t] += row[t] * value;
    }
  }
  // The lower quartile, since the first pivots and those of far clusters are large.
  std::ranges::nth_element(pivots, pivots.begin() + size / 4);
  solved.typical_pivot = pivots[size / 4];
  return solved;
}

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
    const double margin = kMargin * std::ranges::max(node.box.sides());
    Box around = node.box;
    for (int axis = 0; axis < 3; ++axis) around.low[axis] -= margin, around.high[axis] += margin;
    return sites.count > budget && margin > 0 &&
           summary.tree().count(around, budget / 2) > budget / 2;
  });

  run_tasks(tiles.nodes.size(), [&](Index at) {
    const Tree::Node& tile = tiles.nodes[at];
    if (tile.left) return;
    std::vector<Position> wanted;
    for (int t = tile.first; t < tile.last; ++t) wanted.push_back(places[tiles.items[t].index]);
    const auto solve = [&](int size) {
      return solve_tile(covariance, summary.seen_from(tile.box, size), wanted, count);
    };
    Solved solved = solve(budget);
    // Targets deep in a gap depend on all of its rim. Their budget doubles until they settle.
    bool settled = std::ranges::max(solved.variances) < kAmongData * solved.typical_pivot;
    const Index largest =
        std::min<Index>({sites.count, kMostGrowth * Index(budget), kLargestBudget});
    for (int size = budget; !settled && size < largest;) {
      Solved finer = solve(size *= 2);
      settled = std::ranges::equal(solved.variances, finer.variances, [&](double a, double b) {
        return std::abs(a - b) <= kSettled * b + kUnseen * finer.typical_pivot;
      });
      solved = std::move(finer);
    }
    for (Index t = 0, size = wanted.size(); t < size; ++t) {
      const Index target = tiles.items[tile.first + t].index;
      variances[target] = std::max(0.0, solved.variances[t]);
      for (Index v = 0; v < count; ++v)
        means[v * targets.count + target] = solved.means[v * size + t];
    }
  });
}

}  // namespace fieldfit
