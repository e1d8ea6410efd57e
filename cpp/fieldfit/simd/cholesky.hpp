// Cholesky factors: many small ones across vector lanes, and one of a few hundred rows.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

// A pivot this small, relative to its diagonal entry, is rounding error.
constexpr double kNegligiblePivot = 2e-15;

inline Index packed(Index i, Index j) { return (i * (i + 1) / 2 + j) * kLanes; }

void differences(const double* x, int size, double* out) {
  for (int i = 0; i < size; ++i)
    for (int j = 0; j <= i; ++j, out += kLanes)
      for (int lane = 0; lane < kLanes; lane += kWidth)
        store(out + lane, load(x + i * kLanes + lane) - load(x + j * kLanes + lane));
}

void look_up_differences(const double* table, const std::int32_t* codes, int size,
                         double* const* triangles) {
  double* const out[] = {triangles[0], triangles[1], triangles[2], triangles[3]};
  for (int lane = 0; lane < kLanes; lane += kWidth) {
    Index at = lane;
    for (const std::int32_t* own = codes + lane; own < codes + size * kLanes; own += kLanes) {
      const double* from[kWidth];
      for (int k = 0; k < kWidth; ++k) from[k] = table - own[k];
      for (const std::int32_t* other = codes + lane; other <= own; other += kLanes, at += kLanes) {
        const double* rows[kWidth];
        for (int k = 0; k < kWidth; ++k) rows[k] = from[k] + other[k];
        Vector values[4];
        look_up_four(rows, 0, values);
        for (int k = 0; k < 4; ++k)
          if (out[k]) store(out[k] + at, values[k]);
      }
    }
  }
}

// Entries (i, j) ... (i + Count - 1, j): several rows at once hide the latency of the sums.
template <int Count>
inline void finish_entries(double* matrix, int i, int j, Vector inverse) {
  const double* pivot_row = matrix + packed(j, 0);
  double* rows[Count];
  Vector sums[Count];
  for (int r = 0; r < Count; ++r) {
    rows[r] = matrix + packed(i + r, 0);
    sums[r] = load(rows[r] + j * kLanes);
  }
  for (int k = 0; k < j * kLanes; k += kLanes) {
    const Vector shared = load(pivot_row + k);
    for (int r = 0; r < Count; ++r) sums[r] -= load(rows[r] + k) * shared;
  }
  for (int r = 0; r < Count; ++r) store(rows[r] + j * kLanes, sums[r] * inverse);
}

// x = L^-T x.
inline void back_substitute(const double* factor, int size, double* x) {
  for (int i = size - 1; i >= 0; --i) {
    const double* row = factor + packed(i, 0);
    const Vector value = load(x + i * kLanes) * load(row + i * kLanes);
    store(x + i * kLanes, value);
    for (int k = 0; k < i * kLanes; k += kLanes) store(x + k, load(x + k) - load(row + k) * value);
  }
}

void factor_lanes(double* all_matrices, int size, double* all_rows, double* pivots) {
  for (int lane = 0; lane < kLanes; lane += kWidth) {
    double *matrix = all_matrices + lane, *row = all_rows + lane;
    for (int j = 0; j < size; ++j) {
      double* own = matrix + packed(j, 0);
      const Vector diagonal = load(own + j * kLanes), floor = kNegligiblePivot * diagonal;
      Vector pivot = diagonal, rest{};
      for (int k = 0; k < j * kLanes; k += kLanes) {
        const Vector next = rest - load(own + k) * load(own + k);
        rest = pivot, pivot = next;  // two sums in turn, for the latency
      }
      pivot += rest;
      Vector inverse = 1.0 / square_root(pivot > floor ? pivot : floor);
      if (j == size - 1)
        store(pivots + lane, pivot / diagonal);
      else  // a neighbour that the others determine is left out
        inverse = pivot > floor ? inverse : Vector{};
      store(own + j * kLanes, inverse);
      int i = j + 1;
      for (; i + 6 <= size; i += 6) finish_entries<6>(matrix, i, j, inverse);
      for (; i + 2 <= size; i += 2) finish_entries<2>(matrix, i, j, inverse);
      if (i < size) finish_entries<1>(matrix, i, j, inverse);
    }
    for (int i = 0; i < size; ++i) store(row + i * kLanes, splat(i == size - 1));
    back_substitute(matrix, size, row);
  }
}

void multiply_lanes(const double* change, const double* row, int size, double* product) {
  for (int lane = 0; lane < kLanes; lane += kWidth) {
    double* w = product + lane;
    for (int i = 0; i < size; ++i) {
      const double* entries = change + lane + packed(i, 0);
      const Vector own = load(row + lane + i * kLanes);
      Vector sum = load(entries + i * kLanes) * own;
      for (int k = 0; k < i * kLanes; k += kLanes) {
        sum += load(entries + k) * load(row + lane + k);
        store(w + k, load(w + k) + load(entries + k) * own);
      }
      store(w + i * kLanes, sum);
    }
  }
}

void differentiate_lanes(const double* factor, int size, double* whitened, double* derivative) {
  for (int lane = 0; lane < kLanes; lane += kWidth) {
    double* w = whitened + lane;
    for (int i = 0; i < size; ++i) {
      const double* entries = factor + lane + packed(i, 0);
      Vector sum = load(w + i * kLanes);
      for (int k = 0; k < i * kLanes; k += kLanes) sum -= load(entries + k) * load(w + k);
      sum *= load(entries + i * kLanes);
      store(w + i * kLanes, sum);
      store(derivative + lane + i * kLanes, (i == size - 1 ? -0.5 : -1.0) * sum);
    }
    back_substitute(factor + lane, size, derivative + lane);
  }
}

void eliminate(double* matrix, Index pitch, int height, int columns, double floor) {
  for (int j = 0; j < columns; j += 4) {
    const int top = j / (2 * kWidth) * (2 * kWidth);
    double* panel = matrix + j * pitch;
    for (int i = top; i < height; i += 2 * kWidth) {
      Vector upper[4], lower[4];
      for (int c = 0; c < 4; ++c)
        upper[c] = load(panel + c * pitch + i), lower[c] = load(panel + c * pitch + i + kWidth);
      for (const double* column = matrix; column < panel; column += pitch) {
        const Vector a = load(column + i), b = load(column + i + kWidth);
        for (int c = 0; c < 4; ++c) upper[c] -= a * column[j + c], lower[c] -= b * column[j + c];
      }
      for (int c = 0; c < 4; ++c)
        store(panel + c * pitch + i, upper[c]), store(panel + c * pitch + i + kWidth, lower[c]);
    }
    for (int c = 0; c < 4; ++c) {
      double* column = panel + c * pitch;
      const double pivot = column[j + c], scale = pivot > floor ? 1 / __builtin_sqrt(pivot) : 0;
      for (int i = top; i < j + c; ++i) column[i] = 0;
      for (int i = top; i < height; i += kWidth) store(column + i, load(column + i) * scale);
      for (int later = c + 1; later < 4; ++later) {
        const double weight = column[j + later];
        double* target = panel + later * pitch;
        for (int i = top; i < height; i += kWidth)
          store(target + i, load(target + i) - weight * load(column + i));
      }
    }
  }
}

}  // namespace
}  // namespace fieldfit::simd
