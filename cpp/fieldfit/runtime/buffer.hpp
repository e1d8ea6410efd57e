// Uninitialised arrays, aligned for any vector width and for the FFT.
#pragma once

#include <memory>

#include "fieldfit/runtime/parallel.hpp"

namespace fieldfit {

// Page faults cost as much as a small solve, so each thread keeps up to 64 MiB of what it frees.
void* acquire(std::size_t bytes);
void release(void* memory, std::size_t bytes);

template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size)
      : memory_(static_cast<T*>(acquire(size * sizeof(T))), Release{size * sizeof(T)}) {}

  T* data() { return memory_.get(); }
  const T* data() const { return memory_.get(); }
  T& operator[](Index i) { return data()[i]; }
  const T& operator[](Index i) const { return data()[i]; }
  Index size() const { return memory_ ? memory_.get_deleter().bytes / sizeof(T) : 0; }

  void fill(T value) {
    parallel_for(size(), 1 << 15,
                 [&](Index first, Index last) { std::fill(data() + first, data() + last, value); });
  }

 private:
  struct Release {
    std::size_t bytes;
    void operator()(T* memory) const { release(memory, bytes); }
  };
  std::unique_ptr<T, Release> memory_{nullptr, Release{0}};
};

}  // namespace fieldfit
