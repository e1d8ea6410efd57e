#include "fieldfit/lattice/patches.hpp"

#include <Eigen/Core>
#include <cmath>
#include <map>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

// A polynomial that the earlier ones match this closely adds no signal, only rounding error.
constexpr double kLeastLength = 1e-5;

Lattice box_of(const Layout& layout, Triple sides) {
  require(layout.lattice && std::ranges::min(sides) >= 1,
          "patches need a lattice, and sides of at least 1");
  for (int k = 0; k < 3; ++k) sides[k] = std::min(sides[k], layout.lattice->shape[k]);
  return {sides, layout.lattice->steps};
}

}  // namespace

Patches::Patches(std::shared_ptr<const Layout> sites, const Triple& sides, const Metric& metric,
                 int neighbours, std::span<const double> noise)
    : layout(std::move(sites)), box(box_of(*layout, sides)), polynomials(box) {
  set_gains(noise);
  Lattice coarse = *layout->lattice;
  for (int k = 0; k < 3; ++k) {
    coarse.shape[k] = chunk_count(coarse.shape[k], box.shape[k]);
    for (double& part : coarse.steps[k]) part *= double(box.shape[k]);
  }
  patches.resize(coarse.cells());
  std::vector<std::uint8_t> present(coarse.cells());
  std::vector<Index> with_holes;
  for (Index at = 0; at < coarse.cells(); ++at) {
    Patch& patch = patches[at];
    for (int k = 0; k < 3; ++k) patch.corner[k] = coarse.indices(at)[k] * box.shape[k];
    each_line(patch, [&](Index cell, Index, Index count) {
      for (Index c = cell; c < cell + count; ++c) patch.sites += layout->present[c];
    });
    present[at] = patch.sites > 0;
    if (!patch.sites || (patch.sites == box.cells() && gains.empty())) continue;
    patch.holed = std::int32_t(with_holes.size());
    with_holes.push_back(at);
  }
  holed.resize(with_holes.size());
  run_tasks(holed.size(), [&](Index k) { holed[k] = orthonormalised(patches[with_holes[k]]); });
  share_rows(Pattern(std::make_shared<Layout>(coarse, present.data()), metric, neighbours));
}

void Patches::set_gains(std::span<const double> noise) {
  const double sites = double(layout->sites());
  double precision = 0;
  for (double own : noise) {
    require(own > 0 && std::isfinite(own), "each site's noise must be positive");
    precision += 1 / own / sites;
  }
  if (!noise.empty()) gains.resize(layout->cells());
  for (Index site = 0; site < layout->sites(); ++site) {
    const Index cell = layout->cell_of[site];
    const double squared = noise.empty() ? 1 : 1 / (noise[site] * precision);
    if (!layout->noise.empty()) own_noise += squared * layout->noise[cell] / sites;
    if (noise.empty()) continue;
    gains[cell] = std::sqrt(squared);
    log_determinant += std::log(squared) / 2;
  }
}

// Gram and Schmidt, twice.
Patches::Holed Patches::orthonormalised(const Patch& patch) const {
  Eigen::MatrixXd basis(patch.sites, polynomials.count);
  Index site = 0;
  each_line(patch, [&](Index cell, Index own, Index count) {
    for (Index c = 0; c < count; ++c)
      if (layout->present[cell + c])
        basis.row(site++) = (gains.empty() ? 1 : gains[cell + c]) *
                            Eigen::VectorXd::Map(polynomials.values[own + c].data(), basis.cols());
  });
  Holed result{};
  auto mixing = Eigen::Matrix<double, kModes, kModes>::Map(result.mixing[0].data());
  auto loading = Eigen::Matrix<double, kModes, kModes>::Map(result.loading[0].data());
  const double least = kLeastLength * basis.col(0).norm();
  for (int m = 0; m < polynomials.count; ++m) {
    mixing(m, m) = 1;
    for (int pass = 0; pass < 2 && m; ++pass) {
      const Eigen::VectorXd along = basis.leftCols(m).transpose() * basis.col(m);
      basis.col(m) -= basis.leftCols(m) * along;
      mixing.col(m) -= mixing.leftCols(m) * along;
      loading.col(m).head(m) += along;
    }
    const double length = basis.col(m).norm(), scale = length > least ? 1 / length : 0;
    basis.col(m) *= scale;
    mixing.col(m) *= scale;
    loading(m, m) = scale ? length : 0;
  }
  return result;
}

void Patches::share_rows(const Pattern& pattern) {
  std::vector<std::int32_t> shared(pattern.size(), -1);
  std::map<Triple, std::int32_t> known{{Triple{}, 0}};
  lags.emplace_back();
  for (std::int32_t at = 0; at < Index(patches.size()); ++at) {
    const Index like = pattern.row_of[at];
    if (like < 0) continue;
    Patch& patch = patches[at];
    for (int k = 0; k < pattern.rows[like].count; ++k)
      patch.members.push_back(at + pattern.offsets[like * pattern.neighbours + k]);
    patch.members.push_back(at);
    most_members = std::max(most_members, int(patch.members.size()));
    const bool whole =
        std::ranges::all_of(patch.members, [&](auto one) { return patches[one].holed < 0; });
    if (whole && shared[like] >= 0) {
      ++rows[patch.row = shared[like]].uses;
      continue;
    }
    patch.row = std::int32_t(rows.size());
    if (whole) shared[like] = patch.row;
    Row& row = rows.emplace_back(Row{at, 1, {}});
    for (auto a : patch.members)
      for (auto b : patch.members) {
        Triple lag;
        for (int k = 0; k < 3; ++k) lag[k] = patches[a].corner[k] - patches[b].corner[k];
        const auto [place, is_new] = known.try_emplace(lag, std::int32_t(lags.size()));
        if (is_new) lags.push_back(box.displacement(lag));
        row.lags.push_back(place->second);
      }
  }
}

}  // namespace fieldfit
