// The spectrum is real, so two real vectors share each complex transform. A lone vector's lines
// share them in pairs, and then only half of its columns are needed. Lines that hold only
// padding are never transformed, and along the outer axis a few columns at a time go forward,
// through the spectrum and back while they are in cache.
#include "fieldfit/lattice/toeplitz.hpp"

#include <Eigen/Core>
#include <cmath>
#include <stdexcept>

#include "fieldfit/runtime/platform.hpp"

namespace fieldfit {
namespace {

using Complex = std::complex<double>;
constexpr Index kColumns = 8;

// A power of two times a small number, which FFTW's estimated plans do well, in whole column
// groups.
Index fast_length(Index least) {
  Index best = INT64_MAX;
  for (Index length : {8, 40, 24, 25 * 64, 7 * 256}) {
    while (length < least) length *= 2;
    best = std::min(best, length);
  }
  return best;
}

// One spare cache line keeps lines of a power-of-two length out of each other's cache sets.
Index padded(Index length) { return (length + 3) / 4 * 4 + 4; }

Index lines_per_task(Index length) { return 1 + 8191 / length; }

// kColumns adjacent columns of a strided array, each copied to a contiguous line.
class Columns {
 public:
  explicit Columns(Index length) : pitch_(padded(length)), lines_((2 * kColumns + 1) * pitch_) {}

  Complex* in(Index column) { return &lines_[column * pitch_]; }
  Complex* out(Index column) { return in(kColumns + column); }
  Complex* spare() { return in(2 * kColumns); }

  void clear(Index from, Index to) {
    for (Index c = 0; c < kColumns; ++c) std::fill(in(c) + from, in(c) + to, Complex());
  }
  void read(const Complex* from, Index stride, Index rows) {
    Complex* to = in(0);
    for (Index r = 0; r < rows; ++r, from += stride) {
      if (r + 8 < rows)
        for (Index c = 0; c < kColumns; c += 4) platform::prefetch(from + 8 * stride + c);
      for (Index c = 0; c < kColumns; ++c) to[c * pitch_ + r] = from[c];
    }
  }
  void write(Complex* to, Index stride, Index rows) {
    const Complex* from = out(0);
    for (Index r = 0; r < rows; ++r, to += stride)
      for (Index c = 0; c < kColumns; ++c) to[c] = from[c * pitch_ + r];
  }

 private:
  Index pitch_;
  Buffer<Complex> lines_;
};

Complex by_parts(Complex a, Complex b) { return {a.real() * b.real(), a.imag() * b.imag()}; }

void run(const Plan& plan, Complex* in, Complex* out) {
  if (plan.execute)
    plan(in, out);
  else  // an axis of one cell
    *out = *in;
}

}  // namespace

Toeplitz::Toeplitz(std::shared_ptr<const Layout> layout, const Covariance& covariance,
                   const Planner& planner)
    : layout_(std::move(layout)),
      nugget_(covariance.nugget),
      noise_weight_(covariance.noise_weight) {
  if (!layout_->lattice) throw std::invalid_argument("Toeplitz products need a lattice");
  choose_axes(covariance, planner);
  pitch_ = padded(inner_.length);
  compute_spectrum(covariance);
}

void Toeplitz::choose_axes(const Covariance& covariance, const Planner& planner) {
  const Lattice& lattice = *layout_->lattice;
  Axis* axes[] = {&outer_, &middle_, &inner_};
  for (int k = 0; k < 3; ++k) {
    Axis& axis = *axes[k];
    axis.size = lattice.shape[k];
    axis.step = lattice.steps[k];
    if (axis.size == 1) continue;
    const double cells = covariance.extent(axis.step) / squared_norm(axis.step);
    axis.reach = Index(std::min(cells, double(axis.size - 1)));
  }
  if (outer_.size == 1) std::swap(outer_, middle_);
  if (outer_.size == 1 && inner_.size > (1 << 15)) {
    // A long series is folded into rows. Its matrix is then Toeplitz on two levels, and the work
    // is short transforms that fit the cache and share out among threads.
    const Index width = inner_.size > (1 << 21) ? 2048 : 512;
    outer_.size = chunk_count(inner_.size, width);
    outer_.reach = std::min(outer_.size - 1, inner_.reach / width + 1);
    for (int k = 0; k < 3; ++k) outer_.step[k] = width * inner_.step[k];
    inner_.size = width;
    inner_.reach = width - 1;
  }
  for (Axis* axis : axes) {
    if (axis->size == 1 && axis != &inner_) continue;
    axis->length = fast_length(axis->size + axis->reach);
    axis->transform = planner(axis->length);
  }
}

void Toeplitz::compute_spectrum(const Covariance& covariance) {
  // Only non-negative outer lags are evaluated: the others are their complex conjugates.
  const Index planes = outer_.reach + 1, length = inner_.length, reach = inner_.reach;
  Workspace work(outer_.size * middle_.length * pitch_);
  const auto orthogonal = [&](const Term& term) {
    const Position along = scaled(term.metric, inner_.step);
    for (const Axis* axis : {&outer_, &middle_}) {
      const Position other = scaled(term.metric, axis->step);
      if (axis->size > 1 && along[0] * other[0] + along[1] * other[1] + along[2] * other[2] != 0)
        return false;
    }
    return true;
  };
  const bool mirrored = std::ranges::all_of(covariance.terms, orthogonal) &&
                        (!covariance.taper || orthogonal(*covariance.taper));
  const Index lowest = mirrored ? 0 : -reach, count = reach - lowest + 1;

  parallel_for(planes * middle_.length, lines_per_task(length), [&](Index first, Index last) {
    Buffer<double> scratch(4 * count);
    double* values = &scratch[3 * count];
    Buffer<Complex> in(length);
    std::fill_n(in.data(), length, Complex());
    for (Index at = first; at < last; ++at) {
      const Index i = at / middle_.length, slot = at % middle_.length;
      const Index j = slot <= middle_.reach ? slot : slot - middle_.length;
      Complex* out = line(work.data(), i, slot);
      if (j < -middle_.reach) {
        std::fill_n(out, length, Complex());
        continue;
      }
      for (int k = 0; k < 3; ++k) {
        const double start = i * outer_.step[k] + j * middle_.step[k], step = inner_.step[k];
        double* lag = &scratch[k * count];
        for (int c = 0; c < int(count); ++c) lag[c] = start + (c + int(lowest)) * step;
      }
      covariance.evaluate({&scratch[0], &scratch[count], &scratch[2 * count], count}, values);
      for (Index c = 0; c <= reach; ++c) in[c] = values[c - lowest];
      for (Index c = 1; c <= reach; ++c) in[length - c] = values[mirrored ? c : reach - c];
      inner_.transform.forward(in.data(), out);
    }
  });
  transform_middle(work.data(), planes, middle_.length, middle_.length, half(), true);

  const Index tall = outer_.length, groups = chunk_count(half(), kColumns);
  const double scale = 1.0 / double(tall * middle_.length * length);
  spectrum_ = Buffer<double>(middle_.length * half() * tall);
  std::vector<double> peaks(middle_.length * groups);
  parallel_for(
      middle_.length * groups, 1 + lines_per_task(tall) / kColumns, [&](Index first, Index last) {
        Columns columns(tall);
        columns.clear(planes, tall);
        for (Index at = first; at < last; ++at) {
          const Index j = at / groups, start = at % groups * kColumns;
          columns.read(line(work.data(), 0, j) + start, middle_.length * pitch_, planes);
          for (Index c = 0; c < kColumns && start + c < half(); ++c) {
            Complex* in = columns.in(c);
            for (Index i = 1; i < planes; ++i) in[tall - i] = std::conj(in[i]);
            run(outer_.transform.forward, in, columns.spare());
            double* to = &spectrum_[(j * half() + start + c) * tall];
            for (Index i = 0; i < tall; ++i) to[i] = scale * columns.spare()[i].real();
            peaks[at] = std::max(peaks[at], Eigen::ArrayXd::Map(to, tall).abs().maxCoeff());
          }
        }
      });
  signal_norm_ = std::ranges::max(peaks) / scale;
}

double Toeplitz::norm() const {
  const double noise = layout_->noise.empty() ? 0 : std::ranges::max(layout_->noise);
  return signal_norm_ + std::abs(nugget_) + std::abs(noise_weight_) * noise;
}

double Toeplitz::invert() {
  const Index tall = outer_.length;
  const double size = double(tall * middle_.length * inner_.length);
  const double diagonal = parallel_sum(
      spectrum_.size() / tall, lines_per_task(tall), 1, [&](Index first, Index last, double* sum) {
        for (Index at = first; at < last; ++at) {
          const bool own_mirror = at % half() == 0 || at % half() == half() - 1;
          for (double& gain : std::span(&spectrum_[at * tall], tall)) {
            gain = 1 / (size * (std::max(0.0, gain * size) + nugget_));
            *sum += own_mirror ? gain : 2 * gain;
          }
        }
      })[0];
  nugget_ = noise_weight_ = 0;
  return diagonal;
}

// Reads the first `in` lines of each plane, takes the rest as zero, and keeps `out` lines. Only the
// first `width` columns are transformed.
void Toeplitz::transform_middle(Complex* work, Index planes, Index in, Index out, Index width,
                                bool forward) const {
  const Index length = middle_.length, groups = chunk_count(width, kColumns);
  if (length == 1) return;
  const Plan& plan = forward ? middle_.transform.forward : middle_.transform.backward;
  parallel_for(planes * groups, 1 + lines_per_task(length) / kColumns,
               [&](Index first, Index last) {
                 Columns columns(length);
                 columns.clear(in, length);
                 for (Index at = first; at < last; ++at) {
                   Complex* start = line(work, at / groups, 0) + at % groups * kColumns;
                   columns.read(start, pitch_, in);
                   for (Index c = 0; c < kColumns; ++c) plan(columns.in(c), columns.out(c));
                   columns.write(start, pitch_, out);
                 }
               });
}

void Toeplitz::filter_outer(Complex* work, Index width) const {
  const Index tall = outer_.length, groups = chunk_count(width, kColumns);
  const Index stride = middle_.length * pitch_;
  parallel_for(
      middle_.length * groups, 1 + lines_per_task(tall) / kColumns, [&](Index first, Index last) {
        Columns columns(tall);
        columns.clear(outer_.size, tall);
        Complex* spare = columns.spare();
        for (Index at = first; at < last; ++at) {
          const Index j = at / groups, start = at % groups * kColumns;
          columns.read(line(work, 0, j) + start, stride, outer_.size);
          for (Index c = 0, k = start; c < kColumns; ++c, ++k) {
            run(outer_.transform.forward, columns.in(c), spare);
            if (k < half()) {
              const double* gain = &spectrum_[(j * half() + k) * tall];
              for (Index i = 0; i < tall; ++i) spare[i] *= gain[i];
            } else {
              const Index opposite = (middle_.length - j) % middle_.length;
              const double* gain = &spectrum_[(opposite * half() + inner_.length - k) * tall];
              spare[0] *= gain[0];
              for (Index i = 1; i < tall; ++i) spare[i] *= gain[tall - i];
            }
            run(outer_.transform.backward, spare, columns.out(c));
          }
          columns.write(line(work, 0, j) + start, stride, outer_.size);
        }
      });
}

// The last row of a folded series is short.
Index Toeplitz::cells_in(Index line) const {
  return std::min(inner_.size, layout_->cells() - line * inner_.size);
}

Complex* Toeplitz::stored(Complex* work, Index at) const {
  return line(work, at / middle_.size, at % middle_.size);
}

void Toeplitz::filter(Complex* work, Index width) const {
  transform_middle(work, outer_.size, middle_.size, middle_.length, width, true);
  filter_outer(work, width);
  transform_middle(work, outer_.size, middle_.length, middle_.size, width, false);
}

// Both this and the next call finish(cell, the product there) once they have read all of `source`.
template <class Finish>
void Toeplitz::multiply_pair(const Complex* source, Index stride, Complex norms, Complex* work,
                             Finish finish) const {
  const Index lines = outer_.size * middle_.size, length = inner_.length;
  // The two vectors go in with equal lengths, or one's rounding would swamp the other.
  const Complex shrink(1 / norms.real(), 1 / norms.imag());
  parallel_for(lines, lines_per_task(length), [&](Index first, Index last) {
    Buffer<Complex> values(length);
    for (Index at = first, dirty = length; at < last; ++at) {
      const Index count = cells_in(at);
      std::fill(&values[count], &values[0] + dirty, Complex());
      dirty = count;
      for (Index c = 0; c < count; ++c)
        values[c] = by_parts(shrink, source[(at * inner_.size + c) * stride]);
      inner_.transform.forward(values.data(), stored(work, at));
    }
  });
  filter(work, length);
  parallel_for(lines, lines_per_task(length), [&](Index first, Index last) {
    Buffer<Complex> values(length);
    for (Index at = first; at < last; ++at) {
      inner_.transform.backward(stored(work, at), values.data());
      for (Index c = 0, count = cells_in(at); c < count; ++c)
        finish(at * inner_.size + c, by_parts(norms, values[c]));
    }
  });
}

template <class Finish>
void Toeplitz::multiply_lone(const double* source, Index stride, Complex* work,
                             Finish finish) const {
  const Index lines = outer_.size * middle_.size, length = inner_.length;
  const Index width = std::min(length, chunk_count(half(), kColumns) * kColumns);
  const auto in_pairs = [&](auto body) {
    parallel_for(chunk_count(lines, 2), lines_per_task(length), [&](Index first, Index last) {
      Buffer<Complex> values(length), waves(length), spare(length);
      spare.fill({});
      for (Index at = 2 * first; at < 2 * last; at += 2) {
        const bool is_last = at + 1 == lines;
        body(at, is_last ? 0 : cells_in(at + 1), values.data(), waves.data(), stored(work, at),
             is_last ? spare.data() : stored(work, at + 1));
      }
    });
  };
  in_pairs([&](Index at, Index others, Complex* values, Complex* waves, Complex* a, Complex* b) {
    const double *own = source + at * inner_.size * stride,
                 *next = others ? own + inner_.size * stride : own;
    const Index count = cells_in(at);
    for (Index c = 0; c < others; ++c) values[c] = {own[c * stride], next[c * stride]};
    for (Index c = others; c < count; ++c) values[c] = own[c * stride];
    std::fill(values + count, values + length, Complex());
    inner_.transform.forward(values, waves);
    for (Index k = 0; k < width; ++k) {
      const Complex mirrored = std::conj(waves[k ? length - k : 0]), odd = waves[k] - mirrored;
      a[k] = 0.5 * (waves[k] + mirrored), b[k] = {0.5 * odd.imag(), -0.5 * odd.real()};
    }
  });
  filter(work, width);
  in_pairs([&](Index at, Index others, Complex* values, Complex* waves, Complex* a, Complex* b) {
    for (Index k = 0; k < half(); ++k)
      waves[k] = {a[k].real() - b[k].imag(), a[k].imag() + b[k].real()};
    for (Index k = 1; k + half() <= length; ++k)
      waves[length - k] = {a[k].real() + b[k].imag(), b[k].real() - a[k].imag()};
    inner_.transform.backward(waves, values);
    for (Index c = 0, count = cells_in(at); c < count; ++c)
      finish(at * inner_.size + c, values[c].real());
    for (Index c = 0; c < others; ++c) finish((at + 1) * inner_.size + c, values[c].imag());
  });
}

void Toeplitz::multiply(const Block& in, Block& out, Workspace& work,
                        const std::uint8_t* wanted) const {
  const Index needed = outer_.size * middle_.length * pitch_, pairs = in.width / 2;
  if (work.size() < needed) {
    work = {};
    work = Workspace(needed);
  }
  const std::uint8_t* present = wanted ? wanted : layout_->present.data();
  const double* noise = layout_->noise.empty() ? nullptr : layout_->noise.data();
  const double nugget = wanted ? 0 : nugget_, noise_weight = wanted ? 0 : noise_weight_;
  const auto whole = [=](Index cell, auto product, auto own) {
    const double diagonal = noise ? nugget + noise_weight * noise[cell] : nugget;
    return double(present[cell]) * (product + diagonal * own);
  };
  if (in.width == 1) {
    const double* source = in.at(0);
    return multiply_lone(source, 1, work.data(),
                         [=, target = out.at(0)](Index cell, double product) {
                           target[cell] = whole(cell, product, source[cell]);
                         });
  }
  const PerColumn squared = dots(in, in);
  for (Index pair = 0; pair < pairs; ++pair) {
    const Complex norms(std::sqrt(squared[2 * pair]), std::sqrt(squared[2 * pair + 1]));
    const Complex* source = reinterpret_cast<const Complex*>(in.at(0)) + pair;
    Complex* target = reinterpret_cast<Complex*>(out.at(0)) + pair;
    const auto finish = [=](Index cell, Complex product) {
      target[cell * pairs] = whole(cell, product, source[cell * pairs]);
    };
    // A vector is zero where there is none, or where its solve has ended before the others'.
    if (norms.real() && norms.imag())
      multiply_pair(source, pairs, norms, work.data(), finish);
    else if (norms.real())
      multiply_lone(in.at(0) + 2 * pair, in.width, work.data(),
                    [=](Index cell, double product) { finish(cell, {product, 0}); });
    else if (norms.imag())
      multiply_lone(in.at(0) + 2 * pair + 1, in.width, work.data(),
                    [=](Index cell, double product) { finish(cell, {0, product}); });
    else
      for (Index cell = 0; cell < in.cells; ++cell) target[cell * pairs] = 0;
  }
}

}  // namespace fieldfit
