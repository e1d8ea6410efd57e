// Products with the sparse factor. The lanes of a vector are different right-hand sides, or if
// those are few, different cells.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

template <int Width>
struct RowProducts {
  static constexpr int kPart = Width < kWidth ? Width : kWidth;
  using Part = typename VectorOf<kPart>::Type;

  // One row, applied as a stencil to Count cells that lie Stride apart.
  template <int Count, int Stride>
  struct Stencil {
    static constexpr int kCount = Count, kStride = Stride;
    // A lone cell sums in several parts, to hide the latency that a group's other cells hide.
    static constexpr int kSums = Count == 1 ? 4 : 1;
    const std::int32_t* offsets;
    const double* weights;
    int count;

    Stencil(const Rows& rows, Index row)
        : offsets(rows.offsets + row * rows.neighbours),
          weights(rows.weights + row * (rows.neighbours + 1)),
          count(rows.neighbours) {}

    // The cells between ours are summed too, and dropped: that still takes fewer steps. The last
    // vector ends with the last cell, so that nothing beyond it is read.
    [[gnu::always_inline]] void dot_across(const double* at, double own, Part* out) const {
      constexpr int kSpan = ((Count - 1) * Stride + 1) * Width, kParts = (kSpan - 1) / kWidth + 1;
      constexpr auto start = [](int v) { return v + 1 < kParts ? v * kWidth : kSpan - kWidth; };
      Vector sums[2][kParts] = {};
      const auto add = [&](Vector* sum, double weight, const double* from) {
        for (int v = 0; v < kParts; ++v) sum[v] += weight * load(from + start(v));
      };
      int k = 0;
      for (; k + 2 <= count; k += 2)
        for (int r = 0; r < 2; ++r)
          add(sums[r], weights[k + r], at + Index(offsets[k + r]) * Width);
      if (k < count) add(sums[0], weights[k], at + Index(offsets[k]) * Width);
      add(sums[1], own, at);
      double all[kSpan];
      for (int v = 0; v < kParts; ++v) store(all + start(v), sums[0][v] + sums[1][v]);
      for (int c = 0; c < Count; ++c) out[c] = load<Part>(all + c * Stride * Width);
    }

    // The weight of the cell itself is `own`.
    [[gnu::always_inline]] void dot(const double* at, double own, Part* out) const {
      if constexpr (Count > 1 && Stride * Width < kWidth) return dot_across(at, own, out);
      Part sums[kSums][Count] = {};
      const auto add = [&](Part* sum, double weight, const double* from) {
        for (int c = 0; c < Count; ++c) sum[c] += weight * load<Part>(from + c * Stride * Width);
      };
      int k = 0;
      for (; k + kSums <= count; k += kSums)
        for (int r = 0; r < kSums; ++r)
          add(sums[r], weights[k + r], at + Index(offsets[k + r]) * Width);
      for (; k < count; ++k) add(sums[0], weights[k], at + Index(offsets[k]) * Width);
      add(sums[0], own, at);
      for (int c = 0; c < Count; ++c) {
        out[c] = sums[0][c];
        for (int r = 1; r < kSums; ++r) out[c] += sums[r][c];
      }
    }

    [[gnu::always_inline]] void spread(const Part* values, double* at) const {
      const auto add = [&](double weight, double* to) {
        Part sums[Count];
        for (int c = 0; c < Count; ++c)
          sums[c] = load<Part>(to + c * Stride * Width) + weight * values[c];
        for (int c = 0; c < Count; ++c) store(to + c * Stride * Width, sums[c]);
      };
#pragma GCC unroll 2
      for (int k = 0; k < count; ++k) add(weights[k], at + Index(offsets[k]) * Width);
      add(weights[count], at);
    }
  };

  // Away from holes, every second cell of a line has the same row, or every fourth one level up.
  template <int Count, int Stride, class Visit>
  [[gnu::always_inline]] static void in_groups(const Rows& rows, Index cell, Visit& visit) {
    const std::int32_t row = rows.row_of[cell];
    std::int32_t differs = 0;
    for (int c = 1; c < Count; ++c) differs |= rows.row_of[cell + c * Stride] ^ row;
    if (!differs) {
      if (row >= 0) visit(Stencil<Count, Stride>(rows, row), row, cell);
    } else if constexpr (Count == 8) {
#pragma GCC unroll 1
      for (int half = 0; half < 2; ++half) in_groups<4, 4>(rows, cell + 2 * half, visit);
    } else if constexpr (Count == 4) {
#pragma GCC unroll 1
      for (int c = 0; c < 4; ++c) in_groups<1, 1>(rows, cell + 4 * c, visit);
    }
  }

  template <class Visit>
  static void each_stencil(const Rows& rows, Index first, Index last, Visit visit) {
    for (; first + 16 <= last; first += 16)
#pragma GCC unroll 1
      for (int parity = 0; parity < 2; ++parity) in_groups<8, 2>(rows, first + parity, visit);
    for (; first < last; ++first) in_groups<1, 1>(rows, first, visit);
  }

  static void gather(Rows rows, Index first, Index last, const double* in, double* out) {
    __builtin_memset(out, 0, (last - first) * Width * sizeof(double));
    each_stencil(rows, first, last, [&]<class S>(const S& stencil, Index, Index cell) {
      for (int part = 0; part < Width; part += kPart) {
        Part sums[S::kCount];
        stencil.dot(in + cell * Width + part, stencil.weights[stencil.count], sums);
        for (int c = 0; c < S::kCount; ++c)
          store(out + (cell - first + c * S::kStride) * Width + part, sums[c]);
      }
    });
  }

  static void scatter(Rows rows, Index first, Index last, bool normal, const std::uint8_t* skip,
                      const double* in, double* out) {
    each_stencil(rows, first, last, [&]<class S>(const S& stencil, Index row, Index cell) {
      if (skip && skip[row]) return;
      for (Index at = cell * Width; at < (cell + 1) * Width; at += kPart) {
        Part values[S::kCount];
        if (normal)
          stencil.dot(in + at, stencil.weights[stencil.count], values);
        else
          for (int c = 0; c < S::kCount; ++c)
            values[c] = load<Part>(in + at + c * S::kStride * Width);
        stencil.spread(values, out + at);
      }
    });
  }

  static void scatter_cells(Rows rows, const std::int32_t* cells, Index count, const double* in,
                            double* out) {
    constexpr Index kBatch = 32;  // whose sums then wait for no store
    for (; count > 0; count -= kBatch, cells += kBatch)
      for (int part = 0; part < Width; part += kPart) {
        Part values[kBatch];
        const auto each = [&](auto visit) {
          for (Index i = 0; i < count && i < kBatch; ++i)
            visit(Stencil<1, 1>(rows, rows.row_of[cells[i]]), Index(cells[i]) * Width + part,
                  values + i);
        };
        each([&](const auto& row, Index at, Part* value) {
          row.dot(in + at, row.weights[row.count], value);
        });
        each([&](const auto& row, Index at, Part* value) { row.spread(value, out + at); });
      }
  }

  // The lanes of the cells that are no members are summed too, and then spread as zeros.
  static void scatter_groups(Rows rows, const Group* groups, Index count, Planes planes) {
    constexpr int kAll = Group::kSpan * Width / kWidth, kAtOnce = kAll < 8 ? kAll : 8;
    Bits bits[kAll];
    for (int lane = 0; lane < kAll * kWidth; ++lane)
      bits[lane / kWidth][lane % kWidth] = 1 << lane / Width;
    for (const Group* group = groups; group < groups + count; ++group) {
      const Stencil<1, 1> stencil(rows, group->row);
      const Index cell = group->first - planes.origin;
      for (int part = 0; part < kAll; part += kAtOnce) {
        const auto place = [&](Index offset) {
          const Index at = cell + offset, plane = at & (Group::kStride - 1);
          return (plane * planes.size + (at >> Group::kStrideBits)) * Width + part * kWidth;
        };
        Vector sums[2][kAtOnce] = {};
        const auto add = [&](Vector* sum, double weight, Index offset) {
          const double* from = planes.in + place(offset);
          for (int v = 0; v < kAtOnce; ++v) sum[v] += weight * load(from + v * kWidth);
        };
        constexpr int kOther = kAtOnce < 8;  // a second sum hides the latency
        int k = 0;
        for (; k + 2 <= stencil.count; k += 2) {
          add(sums[0], stencil.weights[k], stencil.offsets[k]);
          add(sums[kOther], stencil.weights[k + 1], stencil.offsets[k + 1]);
        }
        if (k < stencil.count) add(sums[0], stencil.weights[k], stencil.offsets[k]);
        add(sums[kOther], stencil.weights[stencil.count], 0);
        Vector values[kAtOnce];
        for (int v = 0; v < kAtOnce; ++v)
          values[v] = (bits[part + v] & group->members) != 0 ? sums[0][v] + sums[1][v] : Vector{};
        const auto spread = [&](double weight, Index offset) {
          double* to = planes.out + place(offset);
          for (int v = 0; v < kAtOnce; ++v)
            store(to + v * kWidth, load(to + v * kWidth) + weight * values[v]);
        };
        for (k = 0; k < stencil.count; ++k) spread(stencil.weights[k], stencil.offsets[k]);
        spread(stencil.weights[stencil.count], 0);
      }
    }
  }

  static void substitute(Rows rows, const std::int32_t* cells, Index count, double* x) {
    for (Index i = 0; i < count; ++i) {
      const Stencil<1, 1> stencil(rows, rows.row_of[cells[i]]);
      for (double* at = x + Index(cells[i]) * Width; at < x + (Index(cells[i]) + 1) * Width;
           at += kPart) {
        Part excess;
        stencil.dot(at, -1, &excess);
        store(at, excess / -stencil.weights[stencil.count]);
      }
    }
  }
};

template <class Call>
inline void with_width(int width, Call call) {
  width == 1   ? call(RowProducts<1>{})
  : width == 2 ? call(RowProducts<2>{})
  : width == 4 ? call(RowProducts<4>{})
               : call(RowProducts<8>{});
}

void gather(const Rows& rows, Index first, Index last, int width, const double* in, double* out) {
  with_width(width, [&](auto products) { products.gather(rows, first, last, in, out); });
}

void scatter(const Rows& rows, Index first, Index last, int width, bool normal,
             const std::uint8_t* skip, const double* in, double* out) {
  with_width(width,
             [&](auto products) { products.scatter(rows, first, last, normal, skip, in, out); });
}

void scatter_cells(const Rows& rows, const std::int32_t* cells, Index count, int width,
                   const double* in, double* out) {
  with_width(width, [&](auto products) { products.scatter_cells(rows, cells, count, in, out); });
}

void scatter_groups(const Rows& rows, const Group* groups, Index count, int width,
                    const Planes& planes) {
  (width == 1 ? RowProducts<1>::scatter_groups : RowProducts<2>::scatter_groups)(rows, groups,
                                                                                 count, planes);
}

void substitute(const Rows& rows, const std::int32_t* cells, Index count, int width, double* x) {
  with_width(width, [&](auto products) { products.substitute(rows, cells, count, x); });
}

// The lanes are different rows.
void whiten_lanes(const double* weights, const double* values, int size, Index batches,
                  double* out) {
  for (Index batch = 0; batch < batches; ++batch)
    for (int lane = 0; lane < kLanes; lane += kWidth) {
      Vector sum{};
      for (Index at = batch * size * kLanes + lane, k = 0; k < size; ++k, at += kLanes)
        sum += load(weights + at) * load(values + at);
      store(out + batch * kLanes + lane, sum);
    }
}

}  // namespace
}  // namespace fieldfit::simd
