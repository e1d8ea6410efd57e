// All that the core knows of the FFT library.
#pragma once

#include <functional>

#include "fieldfit/runtime/parallel.hpp"

namespace fieldfit {

// An unnormalised, out-of-place, 1-D complex transform that keeps its input. It must run from any
// thread, on any arrays aligned to 64 bytes.
struct Plan {
  void* plan = nullptr;
  void (*execute)(void* plan, void* in, void* out) = nullptr;

  void operator()(void* in, void* out) const { execute(plan, in, out); }
};

struct Transform {
  Plan forward, backward;
};

// The plans stay valid for as long as the process lives.
using Planner = std::function<Transform(Index size)>;

}  // namespace fieldfit
