// One step of the matrix recursions of Kalman's filter, in one pass over the matrix.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

void recur(const Recursion& r, double* matrix, double* out) {
  for (int j = 0; j < r.columns; j += kWidth) {
    const Vector b = load(r.b + j), d = load(r.d + j), right = load(r.right + j);
    const auto row = [&](int i) {
      double* at = matrix + i * r.pitch + j;
      const Vector value = (load(at) + r.a[i] * b + r.c[i] * d) * (r.left[i] * right);
      store(at, value);
      return r.weights[i] * value;
    };
    Vector even{}, odd{};  // two sums hide the latency
    int i = 0;
    for (; i + 1 < r.rows; i += 2) even += row(i), odd += row(i + 1);
    if (i < r.rows) even += row(i);
    store(out + j, even + odd);
  }
}

}  // namespace
}  // namespace fieldfit::simd
