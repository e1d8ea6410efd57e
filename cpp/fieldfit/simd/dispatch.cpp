#include <atomic>

#include "fieldfit/simd/kernels.hpp"

namespace fieldfit::simd {

extern const Kernels baseline, avx2, avx512;

namespace {

#ifdef FIELDFIT_X86
const Kernels* const kSets[] = {&baseline, &avx2, &avx512};
#else
const Kernels* const kSets[] = {&baseline};
#endif

std::atomic<int>& chosen() {
  static std::atomic<int> index{available_count() - 1};
  return index;
}

}  // namespace

int available_count() {
#ifdef FIELDFIT_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl")
             ? 3
             : 2;
#else
  return 1;
#endif
}

const Kernels& available(int index) { return *kSets[index]; }
const Kernels& active() { return available(chosen()); }
void activate(int index) { chosen() = index; }

}  // namespace fieldfit::simd
