#include "fieldfit/lattice/patch_factor.hpp"

#include <cmath>
#include <numeric>

#include "fieldfit/runtime/errors.hpp"

namespace fieldfit {
namespace {

Index patches_per_task(const Patches& patches) { return 1 + kCellsPerTask / patches.box.cells(); }

// The variance, in each of the other directions, of what the polynomials leave of the signal.
double missed(const Patches& patches, const Covariance& covariance, const Square& own) {
  const Index cells = patches.box.cells(), others = cells - patches.polynomials.count;
  double left = double(cells) * covariance.at({});
  for (int m = 0; m < kModes; ++m) left -= own[m][m];
  return others ? left / double(others) : 0;
}

// The members' joint covariance matrix as L L'. Matrices of kModes rows are solved from the right.
class Joint {
 public:
  explicit Joint(Index size) : size_(size), pitch_(size + 8), matrix_(size * pitch_) {}

  double& operator()(Index i, Index j) { return matrix_[j * pitch_ + i]; }
  void factor() { simd::active().eliminate(matrix_.data(), pitch_, int(size_), int(size_), 0); }
  void divide(Modes* x) {  // x L^-1
    for (Index j = size_ - 1; j >= 0; --j) finish(x, j, j + 1, size_, &(*this)(j + 1, j), 1);
  }
  void divide_transposed(Modes* x) {  // x L^-T
    for (Index j = 0; j < size_; ++j) finish(x, j, 0, j, &(*this)(j, 0), pitch_);
  }

 private:
  void finish(Modes* x, Index j, Index first, Index last, const double* entries, Index stride) {
    Modes sum{};
    if (first < last)
      simd::active().add_columns(sum.data(), x[first].data(), entries, stride, last - first);
    const double inverse = 1 / (*this)(j, j);
    for (int m = 0; m < kModes; ++m) x[j][m] = (x[j][m] - sum[m]) * inverse;
  }

  Index size_, pitch_;
  Buffer<double> matrix_;
};

// The loadings of a row's members, which are the identity for whole patches.
struct Loadings {
  const Patches& patches;
  const std::vector<std::int32_t>& members;

  const Modes* of(Index member) const {
    const auto holed = patches.patches[members[member]].holed;
    return holed < 0 ? nullptr : patches.holed[holed].loading.data();
  }
  void after(Modes* x, Index member, bool transposed) const {
    if (!of(member)) return;
    Square product{};
    add_product(product.data(), x, of(member), transposed);
    std::ranges::copy(product, x);
  }
  void before(Square& x, Index member) const {
    if (!of(member)) return;
    Square product{};
    add_product(product.data(), of(member), x.data());
    x = product;
  }
};

// G dC, for a change with these covariances between the coefficients and this white part.
std::vector<Modes> pushed(const Modes* g, const Patches::Row& row, const Loadings& loadings,
                          const std::vector<Square>& table, double white) {
  const Index members = loadings.members.size(), size = members * kModes;
  std::vector<Modes> result(size);
  if (!table.empty()) {
    std::vector<Modes> loaded(g, g + size);
    for (Index a = 0; a < members; ++a) loadings.after(&loaded[a * kModes], a, false);
    for (Index b = 0; b < members; ++b) {
      for (Index a = 0; a < members; ++a)
        add_product(&result[b * kModes], &loaded[a * kModes],
                    table[row.lags[a * members + b]].data());
      loadings.after(&result[b * kModes], b, true);
    }
  }
  for (Index j = 0; j < size; ++j)
    for (int m = 0; m < kModes; ++m) result[j][m] += white * g[j][m];
  return result;
}

double dot(const Modes* a, const Modes* b, Index size) {
  return std::transform_reduce(a->data(), a->data() + size * kModes, b->data(), 0.0);
}

}  // namespace

PatchFactor::PatchFactor(std::shared_ptr<const Patches> patches,
                         std::span<const Covariance> covariances)
    : patches_(std::move(patches)),
      weights_(start_of(covariances.size(), 0)),
      totals_(covariances.size() - 1) {
  const auto noise_of = [&](const Covariance& covariance) {
    return covariance.nugget + covariance.noise_weight * patches_->own_noise;
  };
  require(noise_of(covariances[0]) > 0 && !covariances[0].terms.empty(),
          "patches need a signal and some noise");
  Tables tables;
  for (const Covariance& covariance : covariances) {
    auto& table = tables.emplace_back(covariance.terms.empty() ? 0 : patches_->lags.size());
    run_tasks(table.size(), [&](Index at) {
      table[at] = patches_->polynomials.covariance(covariance, patches_->lags[at]);
    });
    white_.push_back(noise_of(covariance) +
                     (table.empty() ? 0 : missed(*patches_, covariance, table[0])));
  }
  white_[0] = std::max(white_[0], noise_of(covariances[0]));  // against rounding
  std::vector<RowTotals> parts(patches_->rows.size());
  run_tasks(parts.size(), [&](Index row) { parts[row] = regress(row, tables); });
  for (const RowTotals& part : parts) totals_.add(part);
  if (patches_->gains.empty()) return;
  totals_.log_determinant -= 2 * patches_->log_determinant;
  const Buffer<double> entries = diagonal();
  totals_.squared_norm = std::reduce(entries.data(), entries.data() + entries.size());
  add_unevenness(covariances.subspan(1), entries);
}

// The rows take a change of the noise to be in proportion to the noise. What a cell's own change
// differs by is information too, and most of what tells a nugget from known noise.
void PatchFactor::add_unevenness(std::span<const Covariance> changes,
                                 const Buffer<double>& diagonal) {
  const std::size_t count = changes.size();
  std::vector<double> excess(count);
  for (Index site = 0; site < layout().sites(); ++site) {
    const Index cell = layout().cell_of[site];
    const double share = 1 / (patches_->gains[cell] * patches_->gains[cell]);
    const double own = layout().noise.empty() ? 0 : layout().noise[cell];
    for (std::size_t j = 0; j < count; ++j) {
      excess[j] = diagonal[cell] * (changes[j].nugget * (1 - share) +
                                    changes[j].noise_weight * (own - share * patches_->own_noise));
      for (std::size_t k = 0; k <= j; ++k)
        totals_.information[k * count + j] = totals_.information[j * count + k] +=
            excess[j] * excess[k] / 2;
    }
  }
}

Index PatchFactor::start_of(Index which, Index row) const {
  return (which * Index(patches_->rows.size()) + row) * patches_->most_members * kModes;
}

// The row is the last kModes rows of L^-1. With B = G dC L^-T, lower and with half its diagonal,
// its derivative is -B L^-1. Modes that are zero count as white sites, and the rest makes up for
// them.
RowTotals PatchFactor::regress(Index number, const Tables& tables) {
  const Patches::Row& row = patches_->rows[number];
  const Patches::Patch& patch = patches_->patches[row.patch];
  const Loadings loadings{*patches_, patch.members};
  const Index members = patch.members.size(), size = members * kModes, own = size - kModes;
  Joint joint(size);
  for (Index b = 0; b < members; ++b)
    for (Index a = b; a < members; ++a) {
      Square part = tables[0][row.lags[a * members + b]];
      loadings.after(part.data(), b, true);
      loadings.before(part, a);
      for (int m = 0; m < kModes; ++m)
        std::ranges::copy(part[m], &joint(a * kModes, b * kModes + m));
    }
  for (Index j = 0; j < size; ++j) joint(j, j) += white_[0];
  joint.factor();
  for (Index j = 0; j < size; ++j)
    if (!(joint(j, j) > 0))
      throw NotConverged("the covariance matrix is singular in double precision");

  const Index changes = Index(tables.size()) - 1;
  const double uses = row.uses, rest = patch.sites - kModes;
  Modes* g = &weights_[start_of(0, number)];
  std::fill_n(g, size, Modes{});
  for (int m = 0; m < kModes; ++m) g[own + m][m] = 1;
  joint.divide(g);
  RowTotals totals(changes);
  totals.log_determinant = uses * rest * std::log(white_[0]);
  for (Index j = own; j < size; ++j) totals.log_determinant += uses * 2 * std::log(joint(j, j));
  totals.squared_norm = uses * (dot(g, g, size) + rest / white_[0]);

  std::vector<std::vector<Modes>> whitened;
  for (Index j = 0; j < changes; ++j) {
    auto& b = whitened.emplace_back(pushed(g, row, loadings, tables[j + 1], white_[j + 1]));
    joint.divide_transposed(b.data());
    Modes* derivative = &weights_[start_of(j + 1, number)];
    const double share = white_[j + 1] / white_[0];
    totals.traces[j] = uses * rest * share;
    for (int m = 0; m < kModes; ++m) {
      std::fill_n(b[own + m].begin(), m, 0.0);
      totals.traces[j] += uses * b[own + m][m];
    }
    for (Index i = 0; i < size; ++i)
      for (int m = 0; m < kModes; ++m) derivative[i][m] = b[i][m] * (i == own + m ? -0.5 : -1);
    joint.divide(derivative);
    for (Index k = 0; k <= j; ++k) {
      double sum =
          dot(b.data(), whitened[k].data(), size) + rest * share * white_[k + 1] / white_[0] / 2;
      for (int m = 0; m < kModes; ++m) sum -= b[own + m][m] * whitened[k][own + m][m] / 2;
      totals.information[j * changes + k] = totals.information[k * changes + j] = uses * sum;
    }
  }
  return totals;
}

double PatchFactor::white_gain(Index which) const {
  if (which < 0 || which >= Index(white_.size())) throw std::out_of_range("no such derivative");
  return (which ? -white_[which] / white_[0] / 2 : 1) / std::sqrt(white_[0]);
}

// With Q a patch's orthonormal polynomials, and H its block of the coefficients' inverse
// covariance, G'G has the block I / white + Q (H - I / white) Q', between the gains.
Buffer<double> PatchFactor::diagonal() const {
  const Patches& all = *patches_;
  std::vector<Square> blocks(all.patches.size());
  for (const Patches::Patch& patch : all.patches)
    for (std::size_t a = 0; a < patch.members.size(); ++a) {
      const Modes* g = &weights_[start_of(0, patch.row) + a * kModes];
      for (int m = 0; m < kModes; ++m) {
        Modes products;
        simd::active().dot_columns(products.data(), g->data(), g[m].data(), kModes);
        for (int k = 0; k < kModes; ++k) blocks[patch.members[a]][m][k] += products[k];
      }
    }
  Buffer<double> entries(layout().cells());
  parallel_for(blocks.size(), patches_per_task(all), [&](Index first, Index last) {
    for (Index at = first; at < last; ++at) {
      const Patches::Patch& patch = all.patches[at];
      Square& block = blocks[at];
      for (int m = 0; m < kModes; ++m) block[m][m] -= 1 / white_[0];
      if (patch.holed >= 0) {
        Square half{};
        add_product(half.data(), all.holed[patch.holed].mixing.data(), block.data());
        block = {};
        add_product(block.data(), half.data(), all.holed[patch.holed].mixing.data(), true);
      }
      all.each_line(patch, [&](Index cell, Index own, Index length) {
        for (Index c = cell; c < cell + length; ++c, ++own) {
          const Modes& u = all.polynomials.values[own];
          Modes product{};
          simd::active().add_columns(product.data(), block[0].data(), u.data(), 1, kModes);
          const double squared = all.gains.empty() ? 1 : all.gains[c] * all.gains[c];
          entries[c] =
              layout().present[c] ? squared * (1 / white_[0] + squared * dot(&u, &product, 1)) : 0;
        }
      });
    }
  });
  return entries;
}

PatchFactor::Coefficients PatchFactor::analyse(const Block& in, bool before) const {
  const simd::Kernels& kernels = simd::active();
  const Index count = patches_->patches.size();
  Coefficients result(in.width * count);
  parallel_for(count, patches_per_task(*patches_), [&](Index first, Index last) {
    std::vector<double> line(patches_->box.shape[2]);
    for (Index at = first; at < last; ++at) {
      const Patches::Patch& patch = patches_->patches[at];
      std::array<Modes, 8> sums{};
      patches_->each_line(patch, [&](Index cell, Index own, Index length) {
        for (int k = 0; k < in.width; ++k) {
          const double* values = in.at(cell) + k;
          for (Index c = 0; c < length; ++c)
            line[c] = values[c * in.width] * gain_of(cell + c, true) * gain_of(cell + c, before);
          kernels.add_columns(sums[k].data(), patches_->polynomials.values[own].data(), line.data(),
                              1, length);
        }
      });
      for (int k = 0; k < in.width; ++k) {
        Modes& to = result[k * count + at] = sums[k];
        if (patch.holed >= 0)
          kernels.dot_columns(to.data(), patches_->holed[patch.holed].mixing[0].data(),
                              sums[k].data(), kModes);
      }
    }
  });
  return result;
}

PatchFactor::Coefficients PatchFactor::forward(const Coefficients& in, int width,
                                               Index which) const {
  const auto add = simd::active().add_columns;
  const Index count = patches_->patches.size();
  Coefficients result(width * count);
  parallel_for(count, 64, [&](Index first, Index last) {
    for (Index at = first; at < last; ++at) {
      const Patches::Patch& patch = patches_->patches[at];
      for (int k = 0; k < width; ++k) {
        Modes& sum = result[k * count + at] = Modes{};
        for (std::size_t a = 0; a < patch.members.size(); ++a)
          add(sum.data(), weights_[start_of(which, patch.row) + a * kModes].data(),
              in[k * count + patch.members[a]].data(), 1, kModes);
      }
    }
  });
  return result;
}

// Each patch writes to its neighbours, so it is the columns that are shared out.
PatchFactor::Coefficients PatchFactor::backward(const Coefficients& in, int width,
                                                Index which) const {
  const auto dots = simd::active().dot_columns;
  const Index count = patches_->patches.size();
  Coefficients result(width * count);
  result.fill({});
  parallel_for(width, chunk_count(width, 2), [&](Index first, Index last) {
    for (Index at = 0; at < count; ++at) {
      const Patches::Patch& patch = patches_->patches[at];
      for (std::size_t a = 0; a < patch.members.size(); ++a)
        for (Index k = first; k < last; ++k) {
          Modes part;
          dots(part.data(), weights_[start_of(which, patch.row) + a * kModes].data(),
               in[k * count + at].data(), kModes);
          for (int m = 0; m < kModes; ++m) result[k * count + patch.members[a]][m] += part[m];
        }
    }
  });
  return result;
}

void PatchFactor::synthesise(const Block& in, bool before, double gain, const Coefficients& old,
                             const Coefficients& fresh, bool after, Block& out) const {
  const simd::Kernels& kernels = simd::active();
  const Index count = patches_->patches.size(), width = in.width;
  const std::uint8_t* present = layout().present.data();
  parallel_for(count, patches_per_task(*patches_), [&](Index first, Index last) {
    std::vector<double> smooth(patches_->box.cells());
    for (Index at = first; at < last; ++at) {
      const Patches::Patch& patch = patches_->patches[at];
      for (int k = 0; k < width; ++k) {
        Modes change, mixed{};
        for (int m = 0; m < kModes; ++m)
          change[m] = fresh[k * count + at][m] - gain * old[k * count + at][m];
        if (patch.holed >= 0)
          kernels.add_columns(mixed.data(), patches_->holed[patch.holed].mixing[0].data(),
                              change.data(), 1, kModes);
        kernels.dot_columns(smooth.data(), patches_->polynomials.values[0].data(),
                            (patch.holed >= 0 ? mixed : change).data(), smooth.size());
        patches_->each_line(patch, [&](Index cell, Index own, Index length) {
          for (Index c = cell; c < cell + length; ++c, ++own)
            out.at(c)[k] =
                present[c] * gain_of(c, after) *
                (gain * gain_of(c, before) * in.at(c)[k] + gain_of(c, true) * smooth[own]);
        });
      }
    }
  });
}

// The coefficients are changed, and the rest is multiplied by `gain`. Any gains of the cells come
// `before` that, or `after`.
template <class Change>
void PatchFactor::apply(const Block& in, bool before, double gain, Change change, bool after,
                        Block& out) const {
  const Coefficients own = analyse(in, before);
  synthesise(in, before, gain, own, change(own), after, out);
}

void PatchFactor::multiply(const Block& in, Block& out, Index which) const {
  const auto change = [&](const Coefficients& own) { return forward(own, in.width, which); };
  apply(in, true, white_gain(which), change, false, out);
}

void PatchFactor::multiply_transposed(const Block& in, Block& out, Index which) const {
  const auto change = [&](const Coefficients& own) { return backward(own, in.width, which); };
  apply(in, false, white_gain(which), change, true, out);
}

void PatchFactor::precondition(const Block& in, Block& out) const {
  const auto change = [&](const Coefficients& own) {
    return backward(forward(own, in.width, 0), in.width, 0);
  };
  apply(in, true, 1 / white_[0], change, true, out);
}

}  // namespace fieldfit
