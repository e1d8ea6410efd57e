#include "fieldfit/vecchia/factor.hpp"

#include <numeric>
#include <stdexcept>

namespace fieldfit {

Factor::Factor(std::shared_ptr<const Pattern> pattern, std::span<const Covariance> covariances,
               bool firm)
    : firm(firm),
      pattern_(std::move(pattern)),
      weights_(covariances.size() * pattern_->size() * (pattern_->neighbours + 1)),
      totals_(Regression(*pattern_, covariances, firm).solve_all(weights_.data())) {}

simd::Rows Factor::rows(Index which) const {
  if (which < 0 || which > Index(totals_.traces.size()))
    throw std::out_of_range("no such derivative");
  return {pattern_->row_of.data(), pattern_->offsets.data(),
          &weights_[which * pattern_->size() * (pattern_->neighbours + 1)], pattern_->neighbours};
}

void Factor::multiply(const Block& in, Block& out, Index which) const {
  const simd::Rows g = rows(which);
  parallel_for(in.cells, kCellsPerTask, [&](Index first, Index last) {
    simd::active().gather(g, first, last, in.width, in.at(0), out.at(first));
  });
}

template <class Visit>
void Factor::each_slab(Visit visit) const {
  const Index slabs = chunk_count(layout().cells(), pattern_->slab);
  for (Index parity = 0; parity < 2; ++parity)
    run_tasks((slabs + 1 - parity) / 2, [&](Index task) { visit(2 * task + parity); });
}

template <class Visit>
void Factor::in_slabs(Visit visit) const {
  each_slab([&, slab = pattern_->slab](Index at) {
    visit(at * slab, std::min(layout().cells(), (at + 1) * slab), pattern_->is_far.data());
  });
  for (Index cell : pattern_->far_cells) visit(cell, cell + 1, nullptr);
}

void Factor::scatter(const Block& in, Block& out, Index which, bool normal) const {
  const simd::Rows g = rows(which);
  const auto scatter = simd::active().scatter;
  out.values.fill(0);
  in_slabs([&](Index first, Index last, const std::uint8_t* skip) {
    scatter(g, first, last, in.width, normal, skip, in.at(0), out.at(0));
  });
}

Buffer<double> Factor::diagonal() const {
  const simd::Rows g = rows(0);
  Buffer<double> sums(layout().cells());
  sums.fill(0);
  in_slabs([&](Index first, Index last, const std::uint8_t* skip) {
    for (Index cell = first; cell < last; ++cell) {
      const Index row = g.row_of[cell];
      if (row < 0 || (skip && skip[row])) continue;
      const double* weights = g.weights + row * (g.neighbours + 1);
      const std::int32_t* offsets = g.offsets + row * g.neighbours;
      for (int k = 0; k < g.neighbours; ++k) sums[cell + offsets[k]] += weights[k] * weights[k];
      sums[cell] += weights[g.neighbours] * weights[g.neighbours];
    }
  });
  return sums;
}

void Factor::entries(std::int32_t* columns, double* values) const {
  const simd::Rows g = rows(0);
  const Buffer<std::int32_t> site_of = layout().sites_by_cell();
  for (Index site = 0; site < layout().sites(); ++site) {
    const Index cell = layout().cell_of[site], row = g.row_of[cell];
    if (row < 0) throw std::invalid_argument("a sampled factor has no matrix");
    for (Index k = 0; k < width(); ++k) {
      *columns++ = site_of[cell + (k < g.neighbours ? g.offsets[row * g.neighbours + k] : 0)];
      *values++ = g.weights[row * width() + k];
    }
  }
}

void Factor::multiply_transposed(const Block& in, Block& out, Index which) const {
  scatter(in, out, which, false);
}

void Factor::precondition(const Block& in, Block& out) const {
  if (in.width > Slab::kWidest) return scatter(in, out, 0, true);
  const simd::Rows g = rows(0);
  const std::vector<Slab>& slabs = pattern_->slabs();
  const std::vector<std::int32_t>& far_cells = pattern_->far_cells;
  out.values.fill(0);
  each_slab([&](Index at) { slabs[at].scatter(g, in, out); });
  simd::active().scatter_cells(g, far_cells.data(), far_cells.size(), in.width, in.at(0),
                               out.at(0));
}

void Factor::solve(Block& x) const {
  const auto order = pattern_->order();
  for (Index first = 0, size = order.size(); first < size; first += kCellsPerTask) {
    simd::active().substitute(rows(0), &order[first], std::min(kCellsPerTask, size - first),
                              x.width, x.at(0));
    poll_now_and_then();
  }
}

namespace {

constexpr Index kRun = 256;  // cells whitened at a time
constexpr Index kPitch = kRun + 8;
// Each with the number of its columns in use.
std::vector<std::pair<Block, int>> packed(const Layout& layout, const double* vectors,
                                          Index count) {
  std::vector<std::pair<Block, int>> blocks;
  layout.in_blocks(vectors, count, [&](Index, int used, Block& block) {
    blocks.emplace_back(std::move(block), used);
  });
  return blocks;
}

// Adds (dG Z)'(G Z) for each matrix dG, over cells first ... last - 1. The blocks start at
// `origin`.
template <class RowsOf>
void add_grams(RowsOf rows_of, Index matrices, const std::vector<std::pair<Block, int>>& blocks,
               Index count, Index origin, Index first, Index last, double* grams) {
  Buffer<double> whitened(2 * count * kPitch), part(8 * kRun);
  const std::int32_t* row_of = rows_of(0).row_of;
  for (Index start = first; start < last; start += kRun) {
    const Index size = std::min(kRun, last - start);
    std::int32_t live[kRun + 1];
    Index used = 0;
    for (Index i = 0; i < size; ++i) live[used] = std::int32_t(i), used += row_of[start + i] >= 0;
    const Index length = chunk_count(used, 8) * 8;
    for (Index which = 0; used && which < matrices; ++which) {
      double* const own = &whitened[which ? count * kPitch : 0];
      double* to = own;
      for (const auto& [block, columns] : blocks) {
        const int width = block.width;
        simd::active().gather(rows_of(which), start, start + size, width, block.at(origin),
                              part.data());
        for (int k = 0; k < columns; ++k, to += kPitch) {
          const double* from = part.data() + k;
          for (Index i = 0; i < used; ++i) to[i] = from[live[i] * width];
          std::fill(to + used, to + length, 0.0);
        }
      }
      simd::active().add_dots(own, whitened.data(), kPitch, length, int(count),
                              grams + which * count * count);
    }
  }
}

// A derivative of Z'G'GZ is what `add_grams` sums, plus its transpose.
std::vector<double> with_transposes(std::vector<double> grams, Index count) {
  for (Index start = count * count; start < Index(grams.size()); start += count * count)
    for (Index a = 0; a < count; ++a)
      for (Index b = 0; b <= a; ++b)
        grams[start + b * count + a] = grams[start + a * count + b] += grams[start + b * count + a];
  return grams;
}

}  // namespace

// Few sites are read, so the vectors are not packed. The rows lie side by side in lanes instead.
std::vector<double> Factor::sampled_grams(const double* vectors, Index count) const {
  using simd::kLanes;
  const Index matrices = totals_.traces.size() + 1, size = width();
  const auto add = [&](Index first, Index last, double* grams) {
    const simd::Kernels& kernels = simd::active();
    const Index batches = chunk_count(last - first, kLanes), entries = batches * size * kLanes;
    Buffer<double> whitened(matrices * count * kPitch), values(kRun * size),
        weights(matrices * kRun * size);
    for (Index which = 0; which < matrices; ++which)
      for (Index i = 0; i < batches * kLanes; ++i) {
        const Index row = pattern_->sampled_rows[std::min(first + i, last - 1)];
        const double *from = &weights_[(which * pattern_->size() + row) * size],
                     is_real = first + i < last;
        double* to = &weights[which * entries + i / kLanes * size * kLanes + i % kLanes];
        for (Index k = 0; k < size; ++k) to[k * kLanes] = is_real * from[k];
      }
    const std::int32_t* sites = &pattern_->sampled_sites[first * size];
    for (Index v = 0; v < count; ++v) {
      const double* vector = vectors + v * layout().sites();
      for (Index at = 0; at < entries; ++at) values[at] = vector[sites[at]];
      for (Index which = 0; which < matrices; ++which)
        kernels.whiten_lanes(&weights[which * entries], values.data(), int(size), batches,
                             &whitened[(which * count + v) * kPitch]);
    }
    for (Index which = 0; which < matrices; ++which)
      kernels.add_dots(&whitened[which * count * kPitch], whitened.data(), kPitch, batches * kLanes,
                       int(count), grams + which * count * count);
  };
  return with_transposes(
      parallel_sum(pattern_->sampled_rows.size(), kRun, matrices * count * count, add), count);
}

std::vector<double> Factor::grams(const double* vectors, Index count) const {
  if (!count) return {};
  if (pattern_->sample > 0) return sampled_grams(vectors, count);
  const auto blocks = packed(layout(), vectors, count);
  const Index matrices = totals_.traces.size() + 1;
  const auto add = [&](Index first, Index last, double* sums) {
    add_grams([&](Index which) { return rows(which); }, matrices, blocks, count, 0, first, last,
              sums);
  };
  return with_transposes(
      parallel_sum(layout().cells(), kCellsPerTask, matrices * count * count, add), count);
}

VecchiaTerms vecchia_terms(std::shared_ptr<const Pattern> pattern,
                           std::span<const Covariance> covariances, const double* vectors,
                           Index count) {
  if (pattern->layout->lattice || pattern->size() != pattern->layout->cells())
    throw std::invalid_argument("these rows are shared or sampled; use a Factor");
  const Index cells = pattern->layout->cells(), matrices = covariances.size();
  const auto blocks = packed(*pattern->layout, vectors, count);
  const Regression regression(*pattern, covariances);
  const Index grain = Regression::kRowsPerTask, stride = grain * (pattern->neighbours + 1);
  std::vector<RowTotals> parts(chunk_count(cells, grain));
  VecchiaTerms terms{RowTotals(matrices - 1), {}};
  terms.grams = parallel_sum(
      cells, grain, matrices * count * count, [&](Index first, Index last, double* grams) {
        Buffer<double> weights(matrices * stride);
        parts[first / grain] = regression.solve(first, last, weights.data(), stride);
        const auto rows_of =
            [&](Index which) {  // row_of is the identity, so it numbers this run too
              return simd::Rows{pattern->row_of.data(),
                                &pattern->offsets[first * pattern->neighbours],
                                &weights[which * stride], pattern->neighbours};
            };
        add_grams(rows_of, matrices, blocks, count, first, 0, last - first, grams);
      });
  terms.grams = with_transposes(std::move(terms.grams), count);
  for (const RowTotals& part : parts) terms.totals.add(part);
  return terms;
}

}  // namespace fieldfit
