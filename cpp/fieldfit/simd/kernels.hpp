// The inner loops, compiled once per instruction set and chosen at run time. Only plain data
// crosses this interface: an inline function shared with baseline code could be linked in its
// AVX-512 form and crash an older processor.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fieldfit::simd {

using Index = std::ptrdiff_t;

// Small matrices are factored kLanes at a time, stored as [entry][lane] whatever the vector width.
constexpr int kLanes = 8;

// The most polynomials on a patch of a lattice: whole vectors of every width.
constexpr int kModes = 16;

// A table covers [2^kFirstOctave, 2^kLastOctave) with 2^kPieceBits polynomials in each octave.
constexpr int kFirstOctave = -30, kLastOctave = 11, kPieceBits = 3, kPieceTerms = 10;

struct Curve {
  enum Form {
    kExponential,  // exp(-x) p(x)
    kTable,        // exp(p(x) - x), p piecewise; the result is -x for 0 < x below the table
    kCompact,      // (1 - x)^power p(x) below 1
  } form;
  const double* coefficients;  // lowest power first
  int terms, power;
};

// Scaled lag = (xx dx + xy dy + xz dz, yx dx + yy dy + yz dz, zz dz).
struct Metric {
  double xx, xy, yx, yy, zz;
  double xz = 0, yz = 0;  // of a pattern that moves
};

// The lags from `origin` to `count` places.
struct Lags {
  const double *x, *y, *z;
  Index count;
  double origin[3] = {};
};

// Row r of a sparse factor has `neighbours` cell offsets, and that many weights and then its own.
struct Rows {
  const std::int32_t* row_of;  // per cell; negative where the cell is missing
  const std::int32_t* offsets;
  const double* weights;
  int neighbours;
};

// Cells with one row, among the kSpan that lie kStride apart from `first` on.
struct Group {
  static constexpr int kStrideBits = 2, kStride = 1 << kStrideBits, kSpan = 16;
  std::int32_t first, row;
  std::uint32_t members;  // a bit for each
};

// The cells from `origin` on, dealt out in turn to kStride planes of `size` cells each. A group's
// cells then lie side by side, and so do their neighbours.
struct Planes {
  Index origin, size;
  const double* in;
  double* out;
};

// Entry (i, j) of a matrix becomes (itself + a[i] b[j] + c[i] d[j]) left[i] right[j]. The rows, b,
// d and right may be read up to the next multiple of kPadding.
struct Recursion {
  static constexpr int kPadding = 8;
  int rows, columns, pitch;
  const double *a, *b, *c, *d, *left, *right, *weights;
};

// A matrix by columns, which lie `pitch` apart.
struct Columns {
  double* first;
  Index pitch;
};

struct Kernels {
  const char* name;

  // out[i] = weight * curve(|metric lag[i]|). Returns whether any x fell below the table.
  bool (*correlate)(const Curve&, const Metric&, const Lags&, double weight, double* out);

  // x: [size][kLanes]. out: the packed lower triangle of x[i] - x[j].
  void (*differences)(const double* x, int size, double* out);
  // The same for integer codes, with each difference replaced by its entry in an even table, and
  // by the next three entries in three more triangles.
  void (*look_up_differences)(const double* table, const std::int32_t* codes, int size,
                              double* const* out);
  // Replaces the packed `matrix` by its Cholesky factor L, with 1/L_ii on the diagonal, and gives
  // the last row of L^-1 and the last pivot over the last diagonal entry.
  void (*factor_lanes)(double* matrix, int size, double* row, double* pivot);
  // A packed symmetric matrix times a row.
  void (*multiply_lanes)(const double* matrix, const double* row, int size, double* product);
  // `whitened` comes as a change of the matrix times the row, and leaves as L^-1 times that.
  // `derivative` is the row's, along that change.
  void (*differentiate_lanes)(const double* factor, int size, double* whitened, double* derivative);

  // Vectors are [cell][width], width 1, 2, 4 or 8; `in` and `out` never overlap.
  // out[cell - first] = (G in)[cell].
  void (*gather)(const Rows&, Index first, Index last, int width, const double* in, double* out);
  // out += G' in, or G'G in if `normal`, from those cells, except the rows flagged in `skip`.
  void (*scatter)(const Rows&, Index first, Index last, int width, bool normal,
                  const std::uint8_t* skip, const double* in, double* out);
  // out += G'G in, from the listed cells, or from groups of them. Groups take a width of 1 or 2.
  void (*scatter_cells)(const Rows&, const std::int32_t* cells, Index count, int width,
                        const double* in, double* out);
  void (*scatter_groups)(const Rows&, const Group* groups, Index count, int width, const Planes&);
  // x = G^-1 x on the listed cells, in that order.
  void (*substitute)(const Rows&, const std::int32_t* cells, Index count, int width, double* x);
  // weights, values: [batch][size][kLanes]. out[batch][lane] is the sum of their products.
  void (*whiten_lanes)(const double* weights, const double* values, int size, Index batches,
                       double* out);

  // Cholesky steps on the first `columns` (a multiple of 4) of a column-major lower trapezoid of
  // `height` (a multiple of 16) rows. A column whose pivot is below `floor` becomes zero.
  void (*eliminate)(double* matrix, Index pitch, int height, int columns, double floor);

  // out[b][a] = the sum over `columns` of the products of rows first + a and first + count + b,
  // for a below `count` and b below `others`; and then out[others][a], of row first + a with
  // itself. Whole groups of 16 rows are read and written, so `stride` is a multiple of that.
  void (*row_products)(const double* matrix, Index pitch, int columns, int first, int count,
                       int others, double* out, Index stride);
  // out += sign a b', of `height` (a multiple of 16) rows and `columns` (a multiple of 4).
  void (*add_products)(Columns out, double sign, Columns a, Columns b, int height, int columns,
                       int depth);
  // sums[i][j] += a[i] . b[j], for `count` rows of `length`, a multiple of 8, `pitch` apart.
  void (*add_dots)(const double* a, const double* b, Index pitch, Index length, int count,
                   double* sums);
  double (*dot)(const double* a, const double* b, Index length);
  // columns: [count][kModes]. sum += columns times weights, which lie `stride` apart.
  void (*add_columns)(double* sum, const double* columns, const double* weights, Index stride,
                      Index count);
  // out[k] = columns[k] . x
  void (*dot_columns)(double* out, const double* columns, const double* x, Index count);

  // Of each value, its place in a stable sort. Both arrays have room for kLanes more.
  void (*rank)(const double* values, int count, long long* ranks);

  // out = the weights times the new matrix.
  void (*recur)(const Recursion&, double* matrix, double* out);
};

const Kernels& active();

// For tests: the sets that this processor runs, narrowest first, and a way to choose one.
int available_count();
const Kernels& available(int index);
void activate(int index);

}  // namespace fieldfit::simd
