// The widest vector of the instruction set being compiled. Everything has internal linkage.
#pragma once

#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "fieldfit/simd/kernels.hpp"

namespace fieldfit::simd {
namespace {

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

template <int Width>
struct VectorOf {
  typedef double Type __attribute__((vector_size(8 * Width)));
};
template <>
struct VectorOf<1> {
  using Type = double;
};
using Vector = VectorOf<kWidth>::Type;
typedef long long Bits __attribute__((vector_size(8 * kWidth)));

template <class V = Vector>
inline V load(const double* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
inline void store(double* to, V value) {
  __builtin_memcpy(to, &value, sizeof value);
}

inline Vector splat(double value) { return value - Vector{}; }

// The first `count` lanes. The others repeat the first, and are not stored.
inline Vector load_some(const double* from, int count) {
#if defined(__AVX512F__)
  return _mm512_mask_loadu_pd(splat(*from), __mmask8((1 << count) - 1), from);
#else
  Vector value = splat(*from);
  for (int lane = 1; lane < count; ++lane) value[lane] = from[lane];
  return value;
#endif
}

inline void store_some(double* to, Vector value, int count) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_pd(to, __mmask8((1 << count) - 1), value);
#else
  for (int lane = 0; lane < count; ++lane) to[lane] = value[lane];
#endif
}

inline double total(Vector x) {
#if defined(__AVX512F__)
  using Half = VectorOf<4>::Type;
  const Half half = Half{x[0], x[1], x[2], x[3]} + Half{x[4], x[5], x[6], x[7]};
  return (half[0] + half[2]) + (half[1] + half[3]);
#elif defined(__AVX2__)
  return (x[0] + x[2]) + (x[1] + x[3]);
#else
  return x[0] + x[1];
#endif
}

inline bool any(Bits mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask(__m512i(mask), __m512i(mask));
#else
  long long all = 0;
  for (int lane = 0; lane < kWidth; ++lane) all |= mask[lane];
  return all;
#endif
}

inline Vector square_root(Vector x) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_pd(0xff, x);
#elif defined(__AVX2__)
  return _mm256_sqrt_pd(x);
#elif defined(__SSE2__)
  return _mm_sqrt_pd(x);
#else
  return Vector{__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
#endif
}

// out[k][lane] = rows[lane][start + k], for k below 4. Loading whole rows and transposing them is
// several times quicker than the gather instruction.
[[gnu::always_inline]] inline void look_up_four(const double* const* rows, Index start,
                                                Vector* out) {
#if defined(__AVX512F__)
  const auto both = [&](int low, int high) {
    return _mm512_mask_broadcast_f64x4(
        _mm512_maskz_broadcast_f64x4(0xff, _mm256_loadu_pd(rows[low] + start)), 0xf0,
        _mm256_loadu_pd(rows[high] + start));
  };
  const __m512d a = both(0, 2), b = both(1, 3), c = both(4, 6), d = both(5, 7);
  const __m512d even[] = {_mm512_maskz_unpacklo_pd(0xff, a, b),
                          _mm512_maskz_unpacklo_pd(0xff, c, d)},
                odd[] = {_mm512_maskz_unpackhi_pd(0xff, a, b),
                         _mm512_maskz_unpackhi_pd(0xff, c, d)};
  out[0] = _mm512_maskz_shuffle_f64x2(0xff, even[0], even[1], 0x88);
  out[1] = _mm512_maskz_shuffle_f64x2(0xff, odd[0], odd[1], 0x88);
  out[2] = _mm512_maskz_shuffle_f64x2(0xff, even[0], even[1], 0xdd);
  out[3] = _mm512_maskz_shuffle_f64x2(0xff, odd[0], odd[1], 0xdd);
#elif defined(__AVX2__)
  for (int k = 0; k < 4; k += 2) {
    const __m256d a = _mm256_loadu2_m128d(rows[2] + start + k, rows[0] + start + k),
                  b = _mm256_loadu2_m128d(rows[3] + start + k, rows[1] + start + k);
    out[k] = _mm256_unpacklo_pd(a, b), out[k + 1] = _mm256_unpackhi_pd(a, b);
  }
#else
  for (int k = 0; k < 4; ++k) out[k] = Vector{rows[0][start + k], rows[1][start + k]};
#endif
}

// exp(x) within an ulp or two for x below 709, and zero where that would be subnormal.
inline Vector exponential(Vector x) {
#if defined(__AVX512F__)
  // Two registers hold the sixteenth roots of 2, which halves the polynomial.
  constexpr double kRound = 0x1.8p48;  // adding it leaves the nearest sixteenth in the low bits
  constexpr Vector kRoots[] = {
      {0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0, 0x1.2387a6e756238p+0,
       0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0, 0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0},
      {0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0, 0x1.9c49182a3f090p+0,
       0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0, 0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0}};
  const Vector shifted = x * 1.4426950408889634 + kRound, steps = shifted - kRound;
  const Vector r = x - steps * 0x1.62e42feep-1 - steps * 0x1.a39ef35793c76p-33, r2 = r * r;
  const Vector rest = (r2 * (r2 * (r * (1.0 / 5040) + 1.0 / 720) + (r * (1.0 / 120) + 1.0 / 24)) +
                       (r * (1.0 / 6) + 0.5)) *
                          r2 +
                      r;
  const Vector root = _mm512_permutex2var_pd(kRoots[0], __m512i(shifted), kRoots[1]);
  return _mm512_maskz_scalef_pd(_mm512_cmp_pd_mask(x, splat(-708), _CMP_NLT_UQ), root * rest + root,
                                steps);
#else
  constexpr double kRound = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
  const Bits underflows = x < -708.0;
  x = underflows ? Vector{} : x;
  const Vector shifted = x * 1.4426950408889634 + kRound, whole = shifted - kRound;
  const Vector r = x - whole * 0x1.62e42feep-1 - whole * 0x1.a39ef35793c76p-33, r2 = r * r;
  Vector even = splat(1.0 / 479001600), odd = splat(1.0 / 6227020800);
  constexpr double kFactorial[] = {1,   1,    2,     6,      24,      120,
                                   720, 5040, 40320, 362880, 3628800, 39916800};
#pragma GCC unroll 5
  for (int power = 10; power >= 2; power -= 2) {
    even = even * r2 + 1 / kFactorial[power];
    odd = odd * r2 + 1 / kFactorial[power + 1];
  }
  const Vector scale = Vector(((Bits(shifted) + 1023) & 0x7ff) << 52);
  return underflows ? Vector{} : (1.0 + (r + r2 * (even + r * odd))) * scale;
#endif
}

}  // namespace
}  // namespace fieldfit::simd
