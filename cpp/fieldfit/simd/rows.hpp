// Products with the sparse factor. The lanes of a vector are different right-hand sides.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

template <int Width>
struct RowProducts {
  static constexpr int kPart = Width < kWidth ? Width : kWidth;
  using Part = typename VectorOf<kPart>::Type;

  struct Row {
    const std::int32_t* offsets;
    const double* weights;
    int count;

    Row(const Rows& rows, Index row)
        : offsets(rows.offsets + row * rows.neighbours),
          weights(rows.weights + row * (rows.neighbours + 1)),
          count(rows.neighbours) {}

    double own() const { return weights[count]; }

    Part neighbours(const double* at) const {
      Part sums[4] = {};
      int k = 0;
      for (; k + 4 <= count; k += 4)
        for (int r = 0; r < 4; ++r)
          sums[r] += weights[k + r] * load<Part>(at + Index(offsets[k + r]) * Width);
      for (; k < count; ++k) sums[0] += weights[k] * load<Part>(at + Index(offsets[k]) * Width);
      return (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }

    Part dot(const double* at) const { return neighbours(at) + own() * load<Part>(at); }

    void spread(Part value, double* at) const {
#pragma GCC unroll 4
      for (int k = 0; k < count; ++k) {
        double* to = at + Index(offsets[k]) * Width;
        store(to, load<Part>(to) + weights[k] * value);
      }
      store(at, load<Part>(at) + own() * value);
    }
  };

  static void gather(Rows rows, Index first, Index last, const double* in, double* out) {
    for (Index cell = first; cell < last; ++cell, out += Width) {
      const Index row = rows.row_of[cell];
      for (int part = 0; part < Width; part += kPart)
        store(out + part, row < 0 ? Part{} : Row(rows, row).dot(in + cell * Width + part));
    }
  }

  static void scatter(Rows rows, Index first, Index last, bool normal, const std::uint8_t* skip,
                      const double* in, double* out) {
    for (Index cell = first; cell < last; ++cell) {
      const Index index = rows.row_of[cell];
      if (index < 0 || (skip && skip[index])) continue;
      const Row row(rows, index);
      for (Index at = cell * Width; at < (cell + 1) * Width; at += kPart)
        row.spread(normal ? row.dot(in + at) : load<Part>(in + at), out + at);
    }
  }

  static void substitute(Rows rows, const std::int32_t* cells, Index count, double* x) {
    for (Index i = 0; i < count; ++i) {
      const Row row(rows, rows.row_of[cells[i]]);
      double* at = x + Index(cells[i]) * Width;
      for (int part = 0; part < Width; part += kPart)
        store(at + part, (load<Part>(at + part) - row.neighbours(at + part)) / row.own());
    }
  }
};

template <class Call>
inline void with_width(int width, Call call) {
  width == 2   ? call(RowProducts<2>{})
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

void substitute(const Rows& rows, const std::int32_t* cells, Index count, int width, double* x) {
  with_width(width, [&](auto products) { products.substitute(rows, cells, count, x); });
}

}  // namespace
}  // namespace fieldfit::simd
