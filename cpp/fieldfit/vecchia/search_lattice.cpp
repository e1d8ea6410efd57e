// Coarse-to-fine order on a lattice. A level holds the cells of a sublattice that the next coarser
// one lacks; its stages are the parities of their indices, cell centres before edge midpoints.
// All cells of a stage try the same offsets, nearest first, and keep those that hold data.
#include <bit>
#include <cmath>
#include <cstring>

#include "fieldfit/vecchia/pattern.hpp"

namespace fieldfit {
namespace {

constexpr Index kPickedTogether = 4;  // cells of a stage, whose products are quicker as a group

struct Stage {
  Triple start, stride, count;  // its cells
  std::vector<Triple> lags;     // to earlier cells
  std::vector<std::int32_t> offsets;
  Triple margin{};  // the reach of the first `neighbours` lags
  Triple reach{};   // and of the `near` ones
  int near = 0;
};

// Data that clouds cut off would find too few neighbours among the nearest lags, and each such
// island would cost the solver iterations. So the lags go on, ever more sparsely. Odd multiples
// keep their parities.
void add_far_lags(std::vector<Triple>& lags, const Lattice& lattice, const Metric& metric,
                  const Triple& step) {
  constexpr Index kFewCells = 5000;  // on which an iteration costs less than these lags
  if (lags.empty() || lattice.cells() <= kFewCells) return;
  const auto squared = [&](const Triple& lag) {
    return squared_norm(scaled(
        metric, lattice.displacement({lag[0] * step[0], lag[1] * step[1], lag[2] * step[2]})));
  };
  const double reach = squared(lags.back());
  const auto is_covered = [&](const Triple& lag) { return 9 * squared(lag) <= reach; };
  const std::vector<Triple> outer(std::ranges::partition_point(lags, is_covered), lags.end());
  for (Index factor : {3, 9, 27})
    for (Triple lag : outer) {
      bool fits = true;
      for (int k = 0; k < 3; ++k) fits &= std::abs(lag[k] *= factor) * step[k] < lattice.shape[k];
      if (fits) lags.push_back(lag);
    }
}

// The multiples of `step` nearest to zero, in units of it.
std::vector<Triple> nearest_lags(const Lattice& lattice, const Metric& metric, const Triple& step,
                                 const Position& length, Index wanted) {
  Triple radius{};
  for (Index box = 1; box < 2 * wanted;) {
    int axis = -1;  // grow the box along its shortest side
    for (int k = 0; k < 3; ++k)
      if ((radius[k] + 1) * step[k] < lattice.shape[k] &&
          (axis < 0 || (radius[k] + 1) * length[k] < (radius[axis] + 1) * length[axis]))
        axis = k;
    if (axis < 0) break;
    box = box / (2 * radius[axis] + 1) * (2 * radius[axis] + 3);
    ++radius[axis];
  }
  std::vector<std::pair<float, Triple>> found;  // single precision, so that ties stay ties
  for (Index i = -radius[0]; i <= radius[0]; ++i)
    for (Index j = -radius[1]; j <= radius[1]; ++j)
      for (Index k = -radius[2]; k <= radius[2]; ++k) {
        const Position lag = lattice.displacement({i * step[0], j * step[1], k * step[2]});
        const double distance = squared_norm(scaled(metric, lag)) / squared_norm(length);
        if (i || j || k) found.push_back({float(distance), {i, j, k}});
      }
  std::ranges::stable_sort(found, {}, [](const auto& entry) { return entry.first; });
  std::vector<Triple> lags;
  for (const auto& entry : found)
    if (Index(lags.size()) < wanted) lags.push_back(entry.second);
  return lags;
}

// Finest first.
std::vector<Stage> plan_stages(const Lattice& lattice, const Metric& metric, int neighbours) {
  // Bit k is the parity along axis k. More odd axes come earlier.
  const auto rank = [](unsigned parity) {
    return parity ? 8 * (4 - std::popcount(parity)) + parity : 0;
  };
  std::vector<Stage> stages;
  for (Triple step{1, 1, 1};;) {
    Position length{};
    double shortest = INFINITY;
    for (int k = 0; k < 3; ++k) {
      if (step[k] >= lattice.shape[k]) continue;
      length[k] = step[k] * std::sqrt(squared_norm(scaled(metric, lattice.steps[k])));
      shortest = std::min(shortest, length[k]);
    }
    if (shortest == INFINITY) break;
    unsigned halved = 0;  // only the finer axes coarsen, which evens out unequal spacings
    for (int k = 0; k < 3; ++k)
      if (step[k] < lattice.shape[k] && length[k] < 1.6 * shortest) halved |= 1 << k;

    auto lags = nearest_lags(lattice, metric, step, length, 12 * Index(neighbours));
    const std::size_t near = lags.size();
    add_far_lags(lags, lattice, metric, step);
    for (unsigned parity : {4, 2, 1, 6, 5, 3, 7}) {
      if (parity & ~halved) continue;
      Stage& stage = stages.emplace_back();
      for (int k = 0; k < 3; ++k) {
        stage.start[k] = (parity >> k & 1) * step[k];
        stage.stride[k] = step[k] << (halved >> k & 1);
        stage.count[k] = chunk_count(lattice.shape[k] - stage.start[k], stage.stride[k]);
      }
      for (const Triple& lag : lags) {
        const unsigned other =
            (parity ^ ((lag[0] & 1) | (lag[1] & 1) << 1 | (lag[2] & 1) << 2)) & halved;
        if (other == parity ? lag > Triple{} : rank(other) > rank(parity)) continue;
        const Triple cells = {lag[0] * step[0], lag[1] * step[1], lag[2] * step[2]};
        if (Index(stage.lags.size()) < neighbours)
          for (int k = 0; k < 3; ++k)
            stage.margin[k] = std::max(stage.margin[k], std::abs(cells[k]));
        if (&lag < lags.data() + near) {
          for (int k = 0; k < 3; ++k) stage.reach[k] = std::max(stage.reach[k], std::abs(cells[k]));
          ++stage.near;
        }
        stage.lags.push_back(cells);
        stage.offsets.push_back(std::int32_t(lattice.offset(cells)));
      }
    }
    for (int k = 0; k < 3; ++k) step[k] <<= halved >> k & 1;
  }
  stages.push_back({{0, 0, 0}, {1, 1, 1}, {1, 1, 1}, {}, {}});  // the origin
  return stages;
}

// Distinct rows in order of first appearance, found by their key: a hash of the lags chosen.
class Catalogue {
 public:
  Catalogue(int neighbours, bool share) : neighbours_(neighbours), share_(share) {}

  std::int32_t add(const Pattern::Row& row, std::uint64_t key, const std::uint16_t* choice) {
    if (2 * rows.size() >= slots_.size()) grow();
    std::size_t slot = home(key);
    for (; share_ && slots_[slot] >= 0; slot = (slot + 1) & (slots_.size() - 1)) {
      const std::int32_t known = slots_[slot];
      if (keys[known] == key && rows[known].stage == row.stage && rows[known].count == row.count &&
          std::equal(choice, choice + row.count, choice_of(known))) {
        rows[known].uses += row.uses;
        return known;
      }
    }
    if (share_) slots_[slot] = std::int32_t(rows.size());
    rows.push_back(row);
    keys.push_back(key);
    choices_.insert(choices_.end(), choice, choice + neighbours_);
    return std::int32_t(rows.size() - 1);
  }
  const std::uint16_t* choice_of(Index row) const { return &choices_[row * neighbours_]; }

  std::vector<Pattern::Row> rows;
  std::vector<std::uint64_t> keys;

 private:
  std::size_t home(std::uint64_t key) const {
    return (key * 0x9e3779b97f4a7c15 >> 32) & (slots_.size() - 1);
  }
  void grow() {
    slots_.assign(std::max<std::size_t>(64, 4 * slots_.size()), -1);
    for (std::size_t row = 0; share_ && row < rows.size(); ++row) {
      std::size_t slot = home(keys[row]);
      while (slots_[slot] >= 0) slot = (slot + 1) & (slots_.size() - 1);
      slots_[slot] = std::int32_t(row);
    }
  }

  int neighbours_;
  bool share_;
  std::vector<std::int32_t> slots_;
  std::vector<std::uint16_t> choices_;
};

// A run of one stage's cells, searched by one task. No two share a cache line.
struct alignas(128) Piece {
  int stage;
  Index first, last;
  Catalogue found;
  std::vector<std::int32_t> renumbered{};
  Index sites = 0, picked = 0;
};

template <class Visit>
void each_cell(const Layout& layout, const Stage& stage, const Piece& piece, Visit visit) {
  for (Index at = piece.first; at < piece.last;) {
    const Index line = at / stage.count[2], end = std::min(piece.last, (line + 1) * stage.count[2]);
    Triple index = {line / stage.count[1], line % stage.count[1], at % stage.count[2]};
    for (int k = 0; k < 3; ++k) index[k] = stage.start[k] + index[k] * stage.stride[k];
    for (Index cell = layout.lattice->offset(index); at < end;
         ++at, cell += stage.stride[2], index[2] += stage.stride[2])
      if (layout.present[cell]) visit(index, cell);
  }
}

void search(Pattern& pattern, const Stage& stage, Piece& piece) {
  const Layout& layout = *pattern.layout;
  const Triple shape = layout.lattice->shape;
  const int wanted = pattern.neighbours,
            candidates = int(std::min<Index>(stage.lags.size(), 65535));
  const std::int32_t* offsets = stage.offsets.data();
  std::vector<std::uint16_t> choice(wanted + 1);
  std::int32_t interior = -1;  // the row with no neighbour missing

  // Whether no neighbour of a cell is missing. One word answers for the next few cells too.
  const Index farthest =
      candidates ? *std::max_element(offsets, offsets + std::min(wanted, candidates)) : 0;
  Index start = -8;
  std::uint8_t complete[8];
  const auto has_all = [&](Index cell) {
    if (cell >= start + 8) {
      if (cell + farthest + 8 > layout.cells()) return false;
      std::uint64_t all = ~std::uint64_t(0), word;
      for (int c = 0; c < wanted; ++c) {
        std::memcpy(&word, &layout.present[cell + offsets[c]], 8);
        all &= word;
      }
      std::memcpy(complete, &all, 8);
      start = cell;
    }
    return complete[cell - start] != 0;
  };
  const double share = pattern.share_of(stage.count[0] * stage.count[1] * stage.count[2] *
                                        layout.sites() / layout.cells());
  Index sites = 0, picked = 0;
  each_cell(layout, stage, piece, [&](const Triple& index, Index cell) {
    if (!Pattern::picks(std::uint32_t(sites++ / kPickedTogether), share)) return;
    ++picked;
    const std::uint8_t* here = &layout.present[cell];
    bool inside = std::min(candidates, stage.near) >= wanted, is_deep = true;
    for (int k = 0; k < 3; ++k) {
      inside &= index[k] >= stage.margin[k] && index[k] + stage.margin[k] < shape[k];
      is_deep &= index[k] >= stage.reach[k] && index[k] + stage.reach[k] < shape[k];
    }
    int count = 0, next = 0;
    if (inside) {
      if (interior >= 0 && has_all(cell)) {
        ++piece.found.rows[pattern.row_of[cell] = interior].uses;
        return;
      }
      for (; next < wanted; count += here[offsets[next++]]) choice[count] = std::uint16_t(next);
    }
    for (; next < candidates && count < wanted; ++next) {
      bool within = true;
      for (int k = 0; k < 3 && !(is_deep && next < stage.near); ++k)
        within &= std::size_t(index[k] + stage.lags[next][k]) < std::size_t(shape[k]);
      choice[count] = std::uint16_t(next);
      if (within) count += here[offsets[next]];
    }
    std::uint64_t key = piece.stage;
    for (int c = 0; c < count; ++c) key = key * 131 + choice[c];
    pattern.row_of[cell] =
        piece.found.add({std::int32_t(cell), count, piece.stage, 1}, key, choice.data());
    if (inside && next == wanted && count == wanted && layout.noise.empty())
      interior = pattern.row_of[cell];
  });
  piece.sites = sites, piece.picked = picked;
}

}  // namespace

void search_lattice(Pattern& pattern, const Metric& metric) {
  const Layout& layout = *pattern.layout;
  const int neighbours = pattern.neighbours;
  const bool share = layout.noise.empty();  // a site's own noise makes its row its own
  auto stages = plan_stages(*layout.lattice, metric, neighbours);
  std::ranges::reverse(stages);

  std::vector<Piece> pieces;
  for (int s = 0; s < int(stages.size()); ++s) {
    const Index cells = stages[s].count[0] * stages[s].count[1] * stages[s].count[2];
    const Index grain = std::max(kCellsPerTask, cells / 64);
    for (Index first = 0; first < cells; first += grain)
      pieces.push_back({s, first, std::min(cells, first + grain), {neighbours, share}});
  }
  run_tasks(pieces.size(), [&](Index p) { search(pattern, stages[pieces[p].stage], pieces[p]); });

  // Rows of different stages never match, so each stage merges its own pieces.
  std::vector<Catalogue> merged(stages.size(), {neighbours, share});
  run_tasks(stages.size(), [&](Index reversed) {
    const Index s = Index(stages.size()) - 1 - reversed;
    Index sites = 0, picked = 0;
    for (Piece& piece : pieces) {
      if (piece.stage != s) continue;
      sites += piece.sites, picked += piece.picked;
      for (std::size_t row = 0; row < piece.found.rows.size(); ++row)
        piece.renumbered.push_back(merged[s].add(piece.found.rows[row], piece.found.keys[row],
                                                 piece.found.choice_of(row)));
      piece.found = {neighbours, share};
    }
    for (Pattern::Row& row : merged[s].rows) row.weight = double(sites) / double(picked);
  });
  std::vector<std::int32_t> start;
  for (const Catalogue& stage : merged) {
    start.push_back(std::int32_t(pattern.size()));
    pattern.rows.insert(pattern.rows.end(), stage.rows.begin(), stage.rows.end());
  }
  run_tasks(pieces.size(), [&](Index p) {
    const Piece& piece = pieces[p];
    each_cell(layout, stages[piece.stage], piece, [&](const Triple&, Index cell) {
      if (std::int32_t& row = pattern.row_of[cell]; row >= 0)
        row = start[piece.stage] + piece.renumbered[row];
    });
  });
  pattern.offsets.resize(pattern.size() * neighbours);
  parallel_for(pattern.size(), 1024, [&](Index first, Index last) {
    for (Index row = first; row < last; ++row) {
      const int s = pattern.rows[row].stage;
      const std::uint16_t* choice = merged[s].choice_of(row - start[s]);
      for (int c = 0; c < pattern.rows[row].count; ++c)
        pattern.offsets[row * neighbours + c] = stages[s].offsets[choice[c]];
    }
  });
}

}  // namespace fieldfit
