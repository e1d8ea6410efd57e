// What a driver's past leaves in a series.
#pragma once

#include <cmath>
#include <span>

namespace fieldfit {

// Exponential smoothing over `lag` at rising times, from out[0] = first.
inline void smooth_past(std::span<const double> times, const double* values, double lag,
                        double first, double* out) {
  double step = 0, kept = 1;
  for (std::size_t k = 0; k < times.size(); ++k) {
    if (k && times[k] - times[k - 1] != step)
      kept = std::exp(-(step = times[k] - times[k - 1]) / lag);
    out[k] = first = kept * first + (1 - kept) * values[k];
  }
}

}  // namespace fieldfit
