#include "fieldfit/vecchia/regression.hpp"

#include <Eigen/Core>
#include <bit>
#include <cmath>

namespace fieldfit {

using simd::kLanes;

void RowTotals::add(const RowTotals& other) {
  log_determinant += other.log_determinant;
  squared_norm += other.squared_norm;
  least_pivot = std::min(least_pivot, other.least_pivot);
  for (std::size_t j = 0; j < traces.size(); ++j) traces[j] += other.traces[j];
  for (std::size_t j = 0; j < information.size(); ++j) information[j] += other.information[j];
}

// kLanes rows, each with its neighbours first and its own site last. Arrays are [entry][lane].
struct Regression::Batch {
  Batch(int size, Index covariances)
      : size(size),
        entries(Index(size) * (size + 1) / 2 * kLanes),
        positions(3 * size * kLanes),
        noise(size * kLanes),
        lags(3 * entries),
        matrices(covariances * entries),
        codes(4 * size * kLanes) {
    std::fill_n(noise.data(), noise.size(), 0.0);
  }

  int size;
  Index entries;
  Index rows[kLanes];
  int level = 0;
  bool tabulated = false, has_lags = false;
  Buffer<double> positions, noise, lags, matrices;
  Buffer<std::int32_t> codes;  // places in the tables, then the lags along each axis
};

Regression::Regression(const Pattern& pattern, std::span<const Covariance> covariances, bool firm)
    : pattern_(pattern), covariances_(covariances), firm_(firm) {
  if (!pattern.layout->lattice) return;
  box_ = *pattern.layout->lattice;
  const auto axes = std::ranges::count_if(box_.shape, [](Index size) { return size > 1; });
  const Index side = axes <= 1 ? 1024 : axes == 2 ? 20 : 6;
  for (int k = 0; k < 3; ++k) {
    radius_[k] = std::min(side, box_.shape[k] - 1);
    box_.shape[k] = 4 * radius_[k] + 1;  // differences of two lags
  }
  levels_ = 1;
  for (int k = 0; k < 3; ++k)
    while (radius_[k] << (levels_ - 1) < pattern.layout->lattice->shape[k] - 1) ++levels_;
  const Index size = pattern.neighbours + 1;
  if (pattern.size() * size * size > 2 * levels_ * box_.cells()) make_tables();
}

void Regression::make_tables() {
  for (Index which = 0; which < Index(covariances_.size()); ++which)
    if (!covariances_[which].terms.empty()) tabled_.push_back(which);
  const Index count = tabled_.size(), half = box_.cells() / 2 + 1;
  for (int level = 0; level < levels_; ++level) tables_.emplace_back(box_.cells() * count + 3);
  std::vector<double> lags(3 * half);
  for (Index cell = 0; cell < half; ++cell) {
    Triple index = box_.indices(cell);
    for (int k = 0; k < 3; ++k) index[k] -= 2 * radius_[k];
    const Position lag = box_.displacement(index);
    for (int k = 0; k < 3; ++k) lags[k * half + cell] = lag[k];
  }
  run_tasks(levels_, [&](Index level) {
    Buffer<double> own(3 * half), values(half);
    for (Index at = 0; at < 3 * half; ++at) own[at] = lags[at] * double(1 << level);
    Buffer<double>& table = tables_[level];
    for (Index k = 0; k < count; ++k) {
      covariances_[tabled_[k]].evaluate({&own[0], &own[half], &own[2 * half], half}, values.data());
      for (Index cell = 0; cell < half; ++cell)
        table[cell * count + k] = table[(box_.cells() - 1 - cell) * count + k] = values[cell];
    }
    std::fill_n(&table[box_.cells() * count], 3, 0.0);
  });
}

// Finds the batch's level and its places in that level's tables, if every lag is short enough.
bool Regression::tabulate(Batch& batch) const {
  const Lattice& lattice = *pattern_.layout->lattice;
  const int neighbours = pattern_.neighbours, count = batch.size * kLanes;
  // Multiplying by these reciprocals divides exactly.
  const double per_line = 1.0 / double(lattice.shape[2]),
               per_plane = 1.0 / double(lattice.shape[1]);
  const int width = int(lattice.shape[2]), height = int(lattice.shape[1]);
  std::int32_t *codes = batch.codes.data(), *a = codes + count, *b = a + count, *c = b + count;
  for (int lane = 0; lane < kLanes; ++lane) {
    const int anchor = pattern_.rows[batch.rows[lane]].anchor;
    const std::int32_t* offsets = &pattern_.offsets[batch.rows[lane] * neighbours];
    for (int i = 0; i < neighbours; ++i) codes[i * kLanes + lane] = anchor + offsets[i];
    codes[neighbours * kLanes + lane] = anchor;
  }
  for (int at = 0; at < count; ++at) {
    const int line = int((codes[at] + 0.5) * per_line);
    a[at] = int((line + 0.5) * per_plane), b[at] = line - a[at] * height,
    c[at] = codes[at] - line * width;
  }
  unsigned bits = 1u << (levels_ - 1);
  for (std::int32_t* axis : {a, b, c}) {
    std::int32_t origin[kLanes];
    std::copy_n(axis + count - kLanes, kLanes, origin);
    for (int at = 0; at < count; at += kLanes)
      for (int lane = 0; lane < kLanes; ++lane) bits |= axis[at + lane] -= origin[lane];
  }
  const int level = batch.level = std::countr_zero(bits);
  int too_far = 0;
  for (int k = 0; k < 3; ++k)
    for (int at = 0, radius = int(radius_[k]); at < count; ++at)
      too_far |= std::abs(a[k * count + at] >>= level) > radius;
  if (too_far) return false;
  const int box_width = int(box_.shape[2]), box_height = int(box_.shape[1]);
  for (int at = 0; at < count; ++at)
    codes[at] = ((a[at] * box_height + b[at]) * box_width + c[at]) * int(tabled_.size());
  return true;
}

void Regression::locate(Batch& batch) const {
  const Layout& layout = *pattern_.layout;
  const int neighbours = pattern_.neighbours;
  batch.tabulated = !tables_.empty() && tabulate(batch);
  batch.has_lags = false;
  if (batch.tabulated && layout.noise.empty() && !firm_) return;
  for (int lane = 0; lane < kLanes; ++lane) {
    const Index anchor = pattern_.rows[batch.rows[lane]].anchor;
    const std::int32_t* offsets = &pattern_.offsets[batch.rows[lane] * neighbours];
    const Triple origin = layout.lattice ? layout.lattice->indices(anchor) : Triple{};
    for (int i = 0; i <= neighbours; ++i) {
      const Index cell = anchor + (i < neighbours ? offsets[i] : 0), at = i * kLanes + lane;
      Position position;
      if (layout.lattice) {  // from the anchor, which keeps short lags exact on a long lattice
        const Triple index = layout.lattice->indices(cell);
        position =
            box_.displacement({index[0] - origin[0], index[1] - origin[1], index[2] - origin[2]});
      } else {
        position = layout.points[cell];
      }
      for (int k = 0; k < 3; ++k) batch.positions[k * batch.size * kLanes + at] = position[k];
      if (!layout.noise.empty()) batch.noise[at] = layout.noise[cell];
    }
  }
}

void Regression::look_up(Batch& batch) const {
  const Index count = tabled_.size();
  for (Index first = 0; first < count; first += 4) {
    double* out[4] = {};
    for (Index k = first; k < std::min(count, first + 4); ++k)
      out[k - first] = &batch.matrices[tabled_[k] * batch.entries];
    simd::active().look_up_differences(&tables_[batch.level][box_.cells() / 2 * count + first],
                                       batch.codes.data(), batch.size, out);
  }
}

double* Regression::fill(Batch& batch, Index which) const {
  const Covariance& covariance = covariances_[which];
  const int size = batch.size;
  double* matrix = &batch.matrices[which * batch.entries];
  if (!batch.tabulated || covariance.terms.empty()) {
    double* lags = batch.lags.data();
    for (int k = 0; k < 3 && !batch.has_lags; ++k)
      simd::active().differences(&batch.positions[k * size * kLanes], size,
                                 lags + k * batch.entries);
    batch.has_lags = true;
    covariance.evaluate({lags, lags + batch.entries, lags + 2 * batch.entries, batch.entries},
                        matrix);
  }
  const auto entry = [&](Index i, Index j, int lane) -> double& {
    return matrix[(i * (i + 1) / 2 + j) * kLanes + lane];
  };
  const double nugget = covariance.nugget, noise_weight = covariance.noise_weight;
  for (int i = 0; i < size; ++i)
    for (int lane = 0; lane < kLanes; ++lane)
      entry(i, i, lane) += nugget + noise_weight * batch.noise[i * kLanes + lane];
  for (int lane = 0; lane < kLanes; ++lane) {
    // Places without a neighbour become independent variables, which get no weight.
    for (int i = pattern_.rows[batch.rows[lane]].count; i < size - 1; ++i) {
      for (int j = 0; j < i; ++j) entry(i, j, lane) = 0;
      entry(i, i, lane) = 1;
      entry(size - 1, i, lane) = 0;
    }
  }
  return matrix;
}

// The best regression lets a little of the field's level and slope through. Over the many fine rows
// that adds up, to large eigenvalues of G C G'. So each row also sees a random plane, whose
// variance grows with the number of such rows in one range. The constants gave the fewest
// iterations.
void Regression::add_random_plane(const Batch& batch, double* matrix) const {
  constexpr double kShare = 0.05, kLevel = 0.8, kMostOverVariogram = 30;
  using Lanes = Eigen::Array<double, kLanes, 1>;
  const Term& term = covariances_[0].terms[0];
  const Metric& m = term.metric;
  const int size = batch.size, own = size - 1;
  const auto axes = std::ranges::count_if(box_.shape, [](Index side) { return side > 1; });
  std::vector<std::array<Lanes, 3>> lags(size);
  for (int i = 0; i < size; ++i) {
    const auto along = [&](int k) { return Lanes::Map(&batch.positions[(k * size + i) * kLanes]); };
    lags[i] = {m.xx * along(0) + m.xy * along(1) + m.xz * along(2),
               m.yx * along(0) + m.yy * along(1) + m.yz * along(2), m.zz * along(2)};
  }
  const auto dot = [&](int i, int j) -> Lanes {
    return lags[i][0] * lags[j][0] + lags[i][1] * lags[j][1] + lags[i][2] * lags[j][2];
  };
  const double* last = matrix + batch.entries - 2 * kLanes;  // with the farthest, and with itself
  const Lanes reach = dot(own - 1, own - 1),
              variogram = Lanes::Map(last + kLanes) - Lanes::Map(last);
  Lanes variance = Lanes::Zero();
  for (int lane = 0; lane < kLanes; ++lane)
    if (pattern_.rows[batch.rows[lane]].count == own && reach[lane] < 1)
      variance[lane] = std::min(kShare * term.weight * std::pow(reach[lane], -0.5 * double(axes)),
                                kMostOverVariogram * variogram[lane] / reach[lane]);
  for (int i = 0; i < size; ++i)
    for (int j = 0; j <= i; ++j, matrix += kLanes)
      Lanes::Map(matrix) += variance * (kLevel + dot(i, j));
}

RowTotals Regression::solve(Index first, Index last, double* weights, Index stride) const {
  const simd::Kernels& kernels = simd::active();
  const int size = pattern_.neighbours + 1;
  const Index changes = Index(covariances_.size()) - 1, span = size * kLanes;
  Batch batch(size, changes + 1);
  Buffer<double> rows((changes + 1) * span), whitened((changes + 1) * span);
  RowTotals totals(changes);

  for (Index start = first; start < last; start += kLanes) {
    for (int lane = 0; lane < kLanes; ++lane) batch.rows[lane] = std::min(start + lane, last - 1);
    locate(batch);
    if (batch.tabulated) look_up(batch);
    double* factor = fill(batch, 0);
    if (firm_) add_random_plane(batch, factor);
    double pivots[kLanes];
    kernels.factor_lanes(factor, size, rows.data(), pivots);
    for (Index j = 0; j < changes; ++j) {
      const Covariance& changed = covariances_[j + 1];
      double* pushed = &whitened[j * span];  // the change times the row
      if (changed.terms.empty()) {
        for (Index at = 0; at < span; ++at)
          pushed[at] = (changed.nugget + changed.noise_weight * batch.noise[at]) * rows[at];
      } else {
        kernels.multiply_lanes(fill(batch, j + 1), rows.data(), size, pushed);
      }
      kernels.differentiate_lanes(factor, size, pushed, &rows[(j + 1) * span]);
    }
    double uses[kLanes] = {};
    const Index own = span - kLanes;
    for (int lane = 0; lane < kLanes && start + lane < last; ++lane) {
      const Pattern::Row& row = pattern_.rows[start + lane];
      const double root = std::sqrt(row.weight);
      uses[lane] = row.uses * row.weight;
      double* to = weights + (start + lane - first) * size;
      for (Index j = 0; j <= changes; ++j)
        for (int i = 0; i < size; ++i)
          to[j * stride + i] = root * rows[j * span + i * kLanes + lane];
      totals.log_determinant -= 2 * uses[lane] * std::log(rows[own + lane]);
      totals.least_pivot = std::min(totals.least_pivot, pivots[lane]);
      for (Index j = 0; j < changes; ++j)
        totals.traces[j] += uses[lane] * whitened[j * span + own + lane];
    }
    // The sum over the batch's sites of a'b, in which each site's own entry counts `share` times.
    const auto total = [&](const double* a, const double* b, double share) {
      using Lanes = Eigen::Array<double, kLanes, 1>;
      Lanes sums = share * Lanes::Map(a + own) * Lanes::Map(b + own);
      for (Index at = 0; at < own; at += kLanes) sums += Lanes::Map(a + at) * Lanes::Map(b + at);
      return (sums * Lanes::Map(uses)).sum();
    };
    totals.squared_norm += total(rows.data(), rows.data(), 1);
    for (Index j = 0; j < changes; ++j)
      for (Index k = 0; k <= j; ++k)
        totals.information[k * changes + j] = totals.information[j * changes + k] +=
            total(&whitened[j * span], &whitened[k * span], 0.5);
  }
  return totals;
}

RowTotals Regression::solve_all(double* weights) const {
  const Index size = pattern_.neighbours + 1;
  std::vector<RowTotals> parts(chunk_count(pattern_.size(), kRowsPerTask));
  parallel_for(pattern_.size(), kRowsPerTask, [&](Index first, Index last) {
    parts[first / kRowsPerTask] =
        solve(first, last, weights + first * size, pattern_.size() * size);
  });
  RowTotals totals(covariances_.size() - 1);
  for (const RowTotals& part : parts) totals.add(part);
  return totals;
}

}  // namespace fieldfit
