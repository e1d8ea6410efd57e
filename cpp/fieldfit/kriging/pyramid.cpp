#include "fieldfit/kriging/pyramid.hpp"

#include <bit>
#include <cmath>
#include <queue>

namespace fieldfit {
namespace {

constexpr Index kLeastStored = 8;  // cells in a box
constexpr double kLooming = 0.25, kSomeDetail = 0.5;
constexpr int kDroppedBits = 21;  // of a float, which leaves four steps to each doubling
constexpr int kStepsPerDoubling = 1 << (23 - kDroppedBits);

std::uint32_t step_of(const Cluster& cluster) {
  return std::bit_cast<std::uint32_t>(cluster.squared_radius) >> kDroppedBits;
}

// Screening makes the far field matter less than its angular size alone would say. But clusters
// that are larger than they are far come first, the largest first, so that no side is left unseen.
double apparent_size(const Cluster& cluster, const Box& own, const Box& viewer) {
  const double size = std::sqrt(squared_norm(own.sides())),
               apart = std::sqrt(viewer.squared_distance(own));
  if (apart < kLooming * size && cluster.detail > kSomeDetail) return 1e100 * size;
  const double depth = apart + 0.1 * size + 1e-100;
  return cluster.detail * size / (depth * depth) * std::sqrt(std::sqrt(depth));
}

}  // namespace

Shear Shear::of(const Lattice& lattice, const Metric& metric) {
  constexpr double kLeastSlope = 0.15;
  for (int a = 0; a < 3; ++a)
    for (int b = 0; b < 3; ++b) {
      // The longer lines move, which adds the fewest empty cells.
      if (lattice.shape[a] < 2 || std::pair(lattice.shape[a], a) >= std::pair(lattice.shape[b], b))
        continue;
      const Position u = scaled(metric, lattice.steps[a]), v = scaled(metric, lattice.steps[b]);
      const double dot = u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
      if (std::abs(dot) > kLeastSlope * std::sqrt(squared_norm(u) * squared_norm(v)) &&
          std::abs(dot) / squared_norm(v) * double(lattice.shape[a]) <
              8.0 * double(lattice.shape[b]) &&
          lattice.cells() < INT32_MAX / 10)
        return {a, b, dot / squared_norm(v)};
    }
  return {};
}

Index Pyramid::shift_of(Index line) const {
  const Index last = layout_.lattice->shape[shear_.across] - 1;
  return Index(std::abs(shear_.slope) * double(shear_.slope > 0 ? line : last - line) + 0.5);
}

Index Pyramid::cell_at(Triple index) const {
  const Lattice& lattice = *layout_.lattice;
  if (shear_.slope) {
    const Index along = index[shear_.along] -= shift_of(index[shear_.across]);
    if (along < 0 || along >= lattice.shape[shear_.along]) return -1;
  }
  const Index cell = lattice.offset(index);
  return layout_.present[cell] ? cell : -1;
}

Pyramid::Pyramid(const Covariance& covariance, const Layout& layout, const Shear& shear,
                 const double* vectors, Index count)
    : covariance_(covariance), layout_(layout), shear_(shear), count_(count) {
  plan_levels();
  tabulate_variogram();
  for (int level = 1; level < int(levels_.size()); ++level) {
    Level& own = levels_[level];
    if (own.sides[0] * own.sides[1] * own.sides[2] < kLeastStored) continue;
    Buffer<Node> nodes(own.boxes.cells());
    parallel_for(nodes.size(), 256, [&](Index first, Index last) {
      for (Index at = first; at < last; ++at) nodes[at] = merged({level, own.boxes.indices(at)});
    });
    own.nodes = std::move(nodes);
  }
  if (count) average(vectors);
}

// Only the shorter sides double, which evens out unequal spacings.
void Pyramid::plan_levels() {
  Lattice boxes = *layout_.lattice;
  boxes.shape[shear_.along] += std::max(shift_of(0), shift_of(boxes.shape[shear_.across] - 1));
  for (int k = 0; k < 3; ++k)
    boxes.steps[shear_.across][k] -= shear_.slope * boxes.steps[shear_.along][k];
  for (Triple sides{1, 1, 1};;) {
    levels_.push_back({sides, boxes});
    if (boxes.cells() == 1) return;
    Position lengths;
    for (int k = 0; k < 3; ++k) {
      const double step =
          std::sqrt(squared_norm(scaled(covariance_.terms[0].metric, boxes.steps[k])));
      lengths[k] = boxes.shape[k] > 1 ? double(sides[k]) * step : INFINITY;
    }
    for (int k = 0; k < 3; ++k)
      if (boxes.shape[k] > 1 && lengths[k] <= 1.5 * std::ranges::min(lengths))
        sides[k] *= 2, boxes.shape[k] = chunk_count(boxes.shape[k], 2);
  }
}

void Pyramid::tabulate_variogram() {
  const std::uint32_t last = std::bit_cast<std::uint32_t>(float(INFINITY)) >> kDroppedBits;
  for (std::uint32_t bits = 0; bits <= last + kStepsPerDoubling; ++bits)
    variogram_.push_back(std::sqrt(std::bit_cast<float>(std::min(bits, last - 1) << kDroppedBits)));
  variogram(covariance_, variogram_);
}

void Pyramid::average(const double* vectors) {
  const Index width = count_ + 1;
  for (Level& level : levels_)
    level.averages.resize((&level == &levels_[0] ? layout_.cells() : level.boxes.cells()) * width);
  parallel_for(sites(), kCellsPerTask, [&](Index first, Index last) {
    for (Index site = first; site < last; ++site) {
      const std::int32_t cell = layout_.cell_of[site];
      double* to = &levels_[0].averages[cell * width];
      for (Index v = 0; v < count_; ++v) to[v] = vectors[v * sites() + site];
      to[count_] = Cluster::of_site(covariance_, {}, noise_of(cell), cell).precision;
    }
  });
  for (int level = 1; level < int(levels_.size()); ++level) {
    Level& own = levels_[level];
    parallel_for(own.boxes.cells(), kCellsPerTask, [&](Index first, Index last) {
      for (Index at = first; at < last; ++at) {
        double* to = &own.averages[at * width];
        each_child({level, own.boxes.indices(at)}, [&](const Place& child) {
          const Index below =
              child.level ? levels_[child.level].boxes.offset(child.index) : cell_at(child.index);
          if (below < 0) return;
          const double* from = values_of(child.level, below);
          for (Index v = 0; v < count_; ++v) to[v] += from[count_] * from[v];
          to[count_] += from[count_];
        });
        for (Index v = 0; to[count_] && v < count_; ++v) to[v] /= to[count_];
      }
    });
  }
}

double Pyramid::noise_of(Index cell) const {
  return covariance_.nugget +
         (layout_.noise.empty() ? 0 : covariance_.noise_weight * layout_.noise[cell]);
}

const double* Pyramid::values_of(int level, Index at) const {
  return count_ ? &levels_[level].averages[at * (count_ + 1)] : nullptr;
}

Pyramid::Node Pyramid::node(const Place& place) const {
  const Level& level = levels_[place.level];
  if (place.level)
    return level.nodes.size() ? level.nodes[level.boxes.offset(place.index)] : merged(place);
  const Index at = cell_at(place.index);
  if (at < 0) return {};
  const Position position = layout_.position(at);
  const Position where = scaled(covariance_.terms[0].metric, position);
  return {
      {where, where}, Cluster::of_site(covariance_, position, noise_of(at), std::int32_t(at)), 1};
}

Pyramid::Node Pyramid::merged(const Place& place) const {
  Node result{};
  Cluster parts[8];
  Position delegates[8];
  int used = 0;
  each_child(place, [&](const Place& child) {
    const Node part = node(child);
    if (!part.sites) return;
    result.box = used ? result.box.with(part.box) : part.box;
    result.sites += part.sites;
    delegates[used] =
        part.sites > 1 ? layout_.position(part.cluster.delegate) : part.cluster.centre;
    parts[used++] = part.cluster;
  });
  if (!used) return result;
  Cluster& cluster = result.cluster =
      Cluster::of_parts({parts, parts + used}, delegates, covariance_.terms[0].metric);
  const auto step = step_of(cluster);
  cluster.assess(variogram_[step], variogram_[step + kStepsPerDoubling]);
  return result;
}

Index Pyramid::sites_in(const Place& place) const {
  const Level& level = levels_[place.level];
  if (!place.level) return cell_at(place.index) >= 0;
  if (level.nodes.size()) return level.nodes[level.boxes.offset(place.index)].sites;
  Index sum = 0;
  each_child(place, [&](const Place& child) { sum += sites_in(child); });
  return sum;
}

Index Pyramid::count(const Place& place, const Box& box, Index enough) const {
  if (!place.level || levels_[place.level].nodes.size()) {
    const Node own = node(place);
    if (!own.sites || box.squared_distance(own.box) > 0) return 0;
    if (!place.level || box.holds(own.box)) return own.sites;
  }
  Index sum = 0;
  each_child(place, [&](const Place& child) {
    if (sum <= enough) sum += count(child, box, enough - sum);
  });
  return sum;
}

// visit(its index in the lattice, its cell).
template <class Visit>
void Pyramid::each_site(const Place& place, Visit visit) const {
  const Triple &sides = levels_[place.level].sides, &shape = levels_[0].boxes.shape;
  Triple first, last;
  for (int k = 0; k < 3; ++k)
    first[k] = place.index[k] * sides[k], last[k] = std::min(first[k] + sides[k], shape[k]);
  for (Index i = first[0]; i < last[0]; ++i)
    for (Index j = first[1]; j < last[1]; ++j)
      for (Index k = first[2]; k < last[2]; ++k) {
        Triple index{i, j, k};
        const Index cell = cell_at(index);
        if (cell < 0) continue;
        if (shear_.slope) index[shear_.along] -= shift_of(index[shear_.across]);
        visit(index, cell);
      }
}

// Of the sites in a box, one near the viewer, by always taking the nearest part.
Index Pyramid::nearest_cell(Place place, const Position& viewer) const {
  double least;
  while (place.level > 1 && levels_[place.level - 1].nodes.size()) {
    const Level& below = levels_[place.level - 1];
    least = INFINITY;
    each_child(Place(place), [&](const Place& child) {
      const Node& own = below.nodes[below.boxes.offset(child.index)];
      const double distance = own.sites ? own.box.squared_distance({viewer, viewer}) : INFINITY;
      if (distance < least) least = distance, place = child;
    });
  }
  Index nearest = -1;
  least = INFINITY;
  each_site(place, [&](const Triple& index, Index cell) {
    const Position where =
        scaled(covariance_.terms[0].metric, layout_.lattice->displacement(index));
    const double distance = squared_norm(difference(where, viewer));
    if (distance < least) least = distance, nearest = cell;
  });
  return nearest;
}

// Where the noise exceeds the field's variation the average says most, and otherwise the nearest
// site.
Observation Pyramid::observed(const Place& place, const Node& node, const Box& viewer) const {
  const Cluster& cluster = node.cluster;
  if (node.sites > 1 && variogram_[step_of(cluster)] < noise_of(cluster.delegate)) {
    const Index at = levels_[place.level].boxes.offset(place.index);
    return {cluster.centre, 1 / cluster.precision + cluster.mismatch, values_of(place.level, at),
            1};
  }
  Position from = scaled(covariance_.terms[0].metric, cluster.centre);
  for (int k = 0; k < 3; ++k) from[k] = std::clamp(from[k], viewer.low[k], viewer.high[k]);
  const Index cell = node.sites > 1 ? nearest_cell(place, from) : cluster.delegate;
  return {layout_.position(cell), noise_of(cell), values_of(0, cell), 1};
}

std::vector<Observation> Pyramid::seen_from(const Box& box, int budget) const {
  std::vector<Observation> chosen;
  std::vector<std::pair<Place, Node>> met;
  std::priority_queue<std::pair<double, int>> open;
  chosen.reserve(budget + 8);
  met.reserve(budget);
  const auto push = [&](const Place& place) {
    const Node own = node(place);
    if (own.sites == 1) chosen.push_back(observed(place, own, box));
    if (own.sites <= 1) return;
    open.emplace(apparent_size(own.cluster, own.box, box), int(met.size()));
    met.emplace_back(place, own);
  };
  push(top());
  while (!open.empty() && Index(chosen.size() + open.size()) < budget) {
    const Place place = met[open.top().second].first;
    open.pop();
    each_child(place, push);
  }
  for (; !open.empty(); open.pop())
    chosen.push_back(observed(met[open.top().second].first, met[open.top().second].second, box));
  return chosen;
}

}  // namespace fieldfit
