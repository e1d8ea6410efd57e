#include "fieldfit/lattice/probes.hpp"

#include <bit>
#include <cmath>
#include <numbers>
#include <numeric>

#include "fieldfit/runtime/platform.hpp"

namespace fieldfit {
namespace {

// The SplitMix64 generator (Steele, Lea and Flood 2014), read at any place in its stream.
std::uint64_t random_bits(std::uint64_t seed, std::uint64_t place) {
  std::uint64_t z = seed + (place + 1) * 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return z ^ z >> 31;
}

double normal(std::uint64_t bits) {
  const double radius = std::sqrt(-2 * std::log((double(bits >> 32) + 0.5) * 0x1p-32));
  return radius * std::cos(2 * std::numbers::pi * double(bits & 0xffffffff) * 0x1p-32);
}

}  // namespace

void draw_probes(const Layout& layout, Sampling sampling, std::uint64_t seed, Index first,
                 Index count, double* out) {
  const Index n = layout.sites();
  const bool hadamard = sampling == Sampling::kHadamard;
  parallel_for(n, kCellsPerTask, [&](Index begin, Index end) {
    std::uint32_t colours[kCellsPerTask] = {};
    if (hadamard && first + count > 1)
      for (Index site = begin; site < end; ++site)
        colours[site - begin] = layout.colour(layout.cell_of[site]);
    for (Index k = 0; k < count; ++k) {
      const std::uint64_t stream = random_bits(seed, hadamard ? 0 : first + k);
      for (Index site = begin; site < end; ++site) {
        const std::uint64_t bits = random_bits(stream, site);
        const int flips =
            int(bits >> 63) + platform::parity(colours[site - begin] & std::uint32_t(first + k));
        out[k * n + site] = sampling == Sampling::kGaussian ? normal(bits) : 1 - 2 * (flips & 1);
      }
    }
  });
  if (sampling != Sampling::kGaussian) return;
  run_tasks(count, [&](Index k) {
    double* probe = out + k * n;
    const double scale = std::sqrt(n / std::inner_product(probe, probe + n, probe, 0.0));
    for (Index site = 0; site < n; ++site) probe[site] *= scale;
  });
}

InverseTrace::InverseTrace(std::shared_ptr<const Layout> layout)
    : layout_(std::move(layout)),
      control_([](const Block&, Block& out) { out.values.fill(0); }),
      diagonal_(layout_->sites()),
      squares_(layout_->sites()),
      latest_(layout_->sites()) {
  diagonal_.fill(0);
  squares_.fill(0);
}

InverseTrace::InverseTrace(std::shared_ptr<const Layout> layout,
                           std::shared_ptr<const Whitener> factor)
    : InverseTrace(std::move(layout)) {
  if (&factor->layout() != layout_.get())
    throw std::invalid_argument("the factor has another layout");
  control_ = [factor](const Block& in, Block& out) { factor->precondition(in, out); };
  known_ = factor->totals().squared_norm;
  if (const auto& noise = layout_->noise; !noise.empty())
    known_by_noise_ =
        std::inner_product(noise.begin(), noise.end(), factor->diagonal().data(), 0.0);
}

InverseTrace::InverseTrace(std::shared_ptr<const Layout> layout, const Covariance& covariance,
                           const Planner& planner)
    : InverseTrace(std::move(layout)) {
  const auto circulant = std::make_shared<Toeplitz>(layout_, covariance, planner);
  const double diagonal = circulant->invert();
  control_ = [circulant](const Block& in, Block& out) {
    Toeplitz::Workspace work;
    circulant->multiply(in, out, work);
  };
  known_ = diagonal * double(layout_->sites());
  known_by_noise_ = diagonal * std::accumulate(layout_->noise.begin(), layout_->noise.end(), 0.0);
}

void InverseTrace::add(const double* probes, const double* solutions, Index count) {
  const Index n = layout_->sites();
  layout_->in_blocks(probes, count, [&](Index first, int used, const Block& block) {
    Block known(block.cells, block.width);
    control_(block, known);
    parallel_for(n, kCellsPerTask, [&](Index begin, Index end) {
      for (int k = 0; k < used; ++k) {
        const bool anew = std::popcount(std::size_t(count_ + first + k)) <= 1;
        for (Index site = begin, at = (first + k) * n + begin; site < end; ++site, ++at) {
          const double term = probes[at] * (solutions[at] - known.at(layout_->cell_of[site])[k]);
          diagonal_[site] += term;
          latest_[site] = anew ? term : latest_[site] + term;
          squares_[site] += probes[at] * probes[at];
        }
      }
    });
  });
  count_ += count;
}

template <class Term>
double InverseTrace::sum_of(Term term) const {
  return parallel_sum(sites(), kCellsPerTask, 1, [&](Index first, Index last, double* out) {
    double part = 0;
    for (Index site = first; site < last; ++site) part += term(site);
    *out = part;
  })[0];
}

// Site i's estimate of E_ii is off by the sum of the E_ij that the probes fail to cancel, and the
// trace counts each such pair twice. So twice the sites' squared scatter estimates its variance,
// even from one probe. Real differences among the E_ii can only make that too cautious. The
// difference between two halves of the probes is free of those, and cautious in holding nearer
// pairs.
Estimate InverseTrace::estimate(bool by_noise) const {
  if (by_noise && layout_->noise.empty()) return {0, 0};
  const auto weight = [&](Index site) {
    return by_noise ? layout_->noise[layout_->cell_of[site]] : 1.0;
  };
  const auto squared = [](double value) { return value * value; };
  const double sum = sum_of([&](Index site) { return weight(site) * diagonal_[site]; });
  const double mean = sum / double(sites() * count_);
  double scatter = sum_of(
      [&](Index site) { return squared(weight(site) * diagonal_[site] - mean * squares_[site]); });
  if (count_ > 1 && std::has_single_bit(std::size_t(count_)))
    scatter = std::min(scatter, sum_of([&](Index site) {
                         return squared(weight(site) * (diagonal_[site] - 2 * latest_[site]));
                       }));
  return {(by_noise ? known_by_noise_ : known_) + sum / double(count_),
          std::sqrt(2 * scatter) / double(count_)};
}

}  // namespace fieldfit
