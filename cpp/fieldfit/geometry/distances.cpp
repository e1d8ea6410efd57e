#include "fieldfit/geometry/distances.hpp"

#include <cmath>

namespace fieldfit {
namespace {

double squared(double x) { return x * x; }

// Along the first axis that counts, two sweeps serve many lines at once.
void sweep(const std::uint8_t* marked, Index size, Index stride, double step, double* out) {
  parallel_for(stride, 256, [&](Index first, Index last) {
    for (Index row = 0; row < size * stride; row += stride)
      for (Index at = row + first; at < row + last; ++at)
        out[at] = marked[at] ? 0 : row ? out[at - stride] + 1 : INFINITY;
    std::vector<double> later(last - first, INFINITY);
    for (Index row = (size - 1) * stride + first; row >= 0; row -= stride)
      for (Index k = 0; k < last - first; ++k) {
        later[k] = std::min(later[k] + 1, out[row + k]);
        out[row + k] = squared(later[k] * step);
      }
  });
}

// Replaces squared distances by the least of the parabolas that stand on them.
class Envelope {
 public:
  Envelope(Index size, double step) : parabolas_(size), step_(step) {}

  // A zero stays, and hides all beyond it. So each stretch between zeros is taken by itself.
  void lower(double* line, Index stride) {
    const Index size = parabolas_.size();
    for (Index first = 0, last; first < size; first = last + 1) {
      for (last = first; last < size && line[last * stride] > 0;) ++last;
      if (last > first)
        lower(line, stride, std::max<Index>(first - 1, 0), std::min(last + 1, size));
    }
  }

 private:
  struct Parabola {
    double place, height, start;  // it is the least from there on
  };

  void lower(double* line, Index stride, Index first, Index last) {
    Index count = 0;
    for (Index at = first; at < last; ++at) {
      Parabola next{double(at), line[at * stride], -INFINITY};
      if (std::isinf(next.height)) continue;
      for (; count; --count) {
        const Parabola& top = parabolas_[count - 1];
        const double rise =
            (next.height - top.height) / (squared(step_) * (next.place - top.place));
        next.start = (next.place + top.place + rise) / 2;
        if (next.start > top.start || count == 1) break;
      }
      parabolas_[count++] = next;
    }
    for (Index at = first, k = 0; at < last && count; ++at) {
      while (k + 1 < count && parabolas_[k + 1].start < double(at)) ++k;
      line[at * stride] =
          parabolas_[k].height + squared((double(at) - parabolas_[k].place) * step_);
    }
  }

  std::vector<Parabola> parabolas_;
  double step_;
};

}  // namespace

void distances_to(const std::uint8_t* marked, const Triple& shape, const Position& spacing,
                  double* out) {
  const Index cells = shape[0] * shape[1] * shape[2];
  int axis = shape[0] > 1 ? 0 : shape[1] > 1 ? 1 : 2;
  Index stride = cells / shape[axis];
  sweep(marked, shape[axis], stride, spacing[axis], out);
  while (++axis < 3) {
    const Index size = shape[axis];
    stride /= size;
    parallel_for(cells / size, 1 + 4 * kCellsPerTask / size, [&](Index first, Index last) {
      Envelope envelope(size, spacing[axis]);
      for (Index line = first; line < last; ++line)
        envelope.lower(out + line / stride * size * stride + line % stride, stride);
    });
  }
  parallel_for(cells, 4 * kCellsPerTask, [&](Index first, Index last) {
    for (Index at = first; at < last; ++at) out[at] = std::sqrt(out[at]);
  });
}

}  // namespace fieldfit
