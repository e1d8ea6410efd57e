// Correlation functions on vectors of lags.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

inline Vector polynomial(const double* coefficients, int terms, Vector x) {
  Vector sum = splat(coefficients[terms - 1]);
  for (int k = terms - 2; k >= 0; --k) sum = sum * x + coefficients[k];
  return sum;
}

constexpr double kSmallest = 1.0 / (1LL << -kFirstOctave);  // in a table
constexpr Index kLagsAtOnce = 256;

// log(exp(x) correlation), for x that a table covers.
[[gnu::always_inline]] inline Vector from_table(const double* table, Vector x) {
  constexpr int kShift = 52 - kPieceBits;
  const Bits bits = Bits(x);
  // The exponent and leading mantissa bits name the piece; the rest is the place within it.
  const Bits start = ((bits >> kShift) - ((1023LL + kFirstOctave) << kPieceBits)) * kPieceTerms;
  const Vector place =
      Vector(((bits & ((1LL << kShift) - 1)) << kPieceBits) | (1024LL << 52)) - 3.0;
  const double* rows[kWidth];
  for (int lane = 0; lane < kWidth; ++lane) rows[lane] = table + start[lane];
  static_assert(kPieceTerms == 10);
  Vector c[4];
  look_up_four(rows, 6, c);
  Vector sum = c[3] * place + c[2];
  const Vector square = place * place, fourth = square * square;
  for (int first = 4; first >= 0; first -= 4) {
    look_up_four(rows, first, c);
    sum = sum * fourth + ((c[3] * place + c[2]) * square + (c[1] * place + c[0]));
  }
  return sum;
}

// The scaled lengths of `count` lags from `first` on, in whole vectors, and at most `most`.
inline void measure(const Metric metric, const Lags lags, Index first, Index count, double most,
                    double* out) {
  const auto length = [&](Vector x, Vector y, Vector z) __attribute__((always_inline)) {
    x -= lags.origin[0], y -= lags.origin[1], z -= lags.origin[2];
    const Vector u = metric.xx * x + metric.xy * y + metric.xz * z;
    const Vector v = metric.yx * x + metric.yy * y + metric.yz * z;
    const Vector w = metric.zz * z, root = square_root(u * u + v * v + w * w);
    return root < most ? root : splat(most);
  };
  const double *x = lags.x + first, *y = lags.y + first, *z = lags.z + first;
  for (Index i = 0; i + kWidth <= count; i += kWidth)
    store(out + i, length(load(x + i), load(y + i), load(z + i)));
  if (const int rest = count % kWidth) {
    const Index i = count - rest;
    store(out + i, length(load_some(x + i, rest), load_some(y + i, rest), load_some(z + i, rest)));
  }
}

// Each stage has a loop of its own. One loop's chain of steps would be too long for the processor
// to overlap several vectors.
bool correlate(const Curve& shared, const Metric& metric, const Lags& lags, double weight,
               double* out) {
  const Curve curve = shared;  // a copy, which stores to `out` cannot alias
  bool below = false;
  alignas(64) double lengths[kLagsAtOnce], logarithms[kLagsAtOnce];
  for (Index first = 0; first < lags.count; first += kLagsAtOnce, out += kLagsAtOnce) {
    const Index count = lags.count - first < kLagsAtOnce ? lags.count - first : kLagsAtOnce;
    // Every Matérn correlation has underflowed by 1400.
    measure(metric, lags, first, count, curve.form == Curve::kCompact ? 1 : 1400, lengths);
    const auto finish = [&](auto value) __attribute__((always_inline)) {
      Index i = 0;
      for (; i + kWidth <= count; i += kWidth) store(out + i, weight * value(load(lengths + i), i));
      if (i < count) store_some(out + i, weight * value(load(lengths + i), i), int(count - i));
    };
    const auto factor = [&](Vector x) { return polynomial(curve.coefficients, curve.terms, x); };
    if (curve.form == Curve::kCompact) {
      finish([&](Vector x, Index) {
        Vector value = factor(x);
        for (int k = 0; k < curve.power; ++k) value *= 1.0 - x;
        return value;
      });
    } else if (curve.form == Curve::kTable) {
      for (Index i = 0; i < count; i += kWidth) {
        const Vector x = load(lengths + i);
        store(logarithms + i,
              from_table(curve.coefficients, x < kSmallest ? splat(kSmallest) : x) - x);
      }
      Bits is_below{};
      finish([&](Vector x, Index i) {
        is_below |= (x < kSmallest) & (x > 0.0);
        return x < kSmallest ? (x > 0.0 ? -x : splat(1)) : exponential(load(logarithms + i));
      });
      below |= any(is_below);
    } else if (curve.terms == 1) {
      finish([&](Vector x, Index) { return curve.coefficients[0] * exponential(-x); });
    } else if (curve.terms <= 3) {
      finish([&](Vector x, Index) { return factor(x) * exponential(-x); });
    } else {
      finish([&](Vector x, Index) {  // exp(-x) alone underflows before the product does
        const Vector half = exponential(-0.5 * x);
        return factor(x) * half * half;
      });
    }
  }
  return below;
}

}  // namespace
}  // namespace fieldfit::simd
