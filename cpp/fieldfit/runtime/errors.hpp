#pragma once

#include <stdexcept>

namespace fieldfit {

// An iteration or a factorisation failed, for a reason that lies in the numbers.
struct NotConverged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// For what a caller got wrong.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

}  // namespace fieldfit
