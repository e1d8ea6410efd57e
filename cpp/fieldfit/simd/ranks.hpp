// The order of a few numbers, by counting: quicker than a sort, whose branches are mispredicted.
#pragma once

#include "fieldfit/simd/vector.hpp"

namespace fieldfit::simd {
namespace {

void rank(const double* values, int count, long long* ranks) {
  Bits lanes;
  for (int lane = 0; lane < kWidth; ++lane) lanes[lane] = lane;
  for (int first = 0; first < count; first += kWidth) {
    const Vector own = load(values + first);
    Bits before{}, among{}, after{};
    int j = 0;
#pragma GCC unroll 2
    for (; j < first; ++j) before = values[j] <= own ? before + 1 : before;
    for (; j < first + kWidth && j < count; ++j)
      among -= (values[j] < own) | ((values[j] == own) & (j - first < lanes));
#pragma GCC unroll 2
    for (; j < count; ++j) after = values[j] < own ? after + 1 : after;
    const Bits sum = before + among + after;
    __builtin_memcpy(ranks + first, &sum, sizeof sum);
  }
}

}  // namespace
}  // namespace fieldfit::simd
