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

inline Vector from_table(const double* table, Vector x, bool& below) {
  constexpr int kShift = 52 - kPieceBits;
  constexpr double kSmallest = 1.0 / (1LL << -kFirstOctave);
  const Bits small = x < kSmallest;
  const Bits bits = Bits(small ? splat(kSmallest) : x);
  // The exponent and leading mantissa bits name the piece; the rest is the place within it.
  const Bits start = ((bits >> kShift) - ((1023LL + kFirstOctave) << kPieceBits)) * kPieceTerms;
  const Vector place =
      Vector(((bits & ((1LL << kShift) - 1)) << kPieceBits) | (1024LL << 52)) - 3.0;
  Vector sum;
  if (any(start != start[0])) {
    sum = look_up(table + kPieceTerms - 1, start);
    for (int k = kPieceTerms - 2; k >= 0; --k) sum = sum * place + look_up(table + k, start);
  } else {
    sum = polynomial(table + start[0], kPieceTerms, place);
  }
  below |= any(small & (x > 0.0));
  return small ? (x > 0.0 ? -x : splat(1)) : exponential(sum - x);
}

inline Vector evaluate(const Curve& curve, Vector x, bool& below) {
  if (curve.form == Curve::kCompact) {
    x = x < 1.0 ? x : splat(1);
    Vector value = polynomial(curve.coefficients, curve.terms, x);
    for (int k = 0; k < curve.power; ++k) value *= 1.0 - x;
    return value;
  }
  x = x < 1400.0 ? x : splat(1400);  // every Matérn correlation has underflowed by here
  if (curve.form == Curve::kTable) return from_table(curve.coefficients, x, below);
  const Vector factor = polynomial(curve.coefficients, curve.terms, x);
  if (curve.terms <= 3) return factor * exponential(-x);
  const Vector half = exponential(-0.5 * x);  // exp(-x) alone underflows before the product does
  return factor * half * half;
}

bool correlate(const Curve& shared_curve, const Metric& shared_metric, const double* dx,
               const double* dy, const double* dz, Index count, double* out) {
  const Curve curve = shared_curve;  // copies, which stores to `out` cannot alias
  const Metric metric = shared_metric;
  bool below = false;
  const auto at = [&](Vector x, Vector y, Vector z) __attribute__((always_inline)) {
    const Vector u = metric.xx * x + metric.xy * y + metric.xz * z;
    const Vector v = metric.yx * x + metric.yy * y + metric.yz * z;
    const Vector w = metric.zz * z;
    return evaluate(curve, square_root(u * u + v * v + w * w), below);
  };
  Index i = 0;
  for (; i + kWidth <= count; i += kWidth)
    store(out + i, at(load(dx + i), load(dy + i), load(dz + i)));
  if (i < count) {
    Vector x{}, y{}, z{};
    for (int lane = 0; i + lane < count; ++lane)
      x[lane] = dx[i + lane], y[lane] = dy[i + lane], z[lane] = dz[i + lane];
    const Vector rest = at(x, y, z);
    for (int lane = 0; i + lane < count; ++lane) out[i + lane] = rest[lane];
  }
  return below;
}

}  // namespace
}  // namespace fieldfit::simd
