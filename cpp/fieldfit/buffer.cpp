#include "fieldfit/buffer.hpp"

#include <sys/mman.h>

#include <cstdlib>
#include <deque>
#include <new>

namespace fieldfit {
namespace {

constexpr std::size_t kKeptBytes = 64 << 20, kKeptBlocks = 64, kHugePage = 2 << 20;

// Large blocks bypass malloc, so that freeing them always returns the memory to the system.
void* allocate(std::size_t bytes) {
  void* memory = nullptr;
  if (bytes < kHugePage) {
    if (posix_memalign(&memory, 64, bytes + 64)) throw std::bad_alloc();
    return memory;
  }
  memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return memory;
}

void deallocate(void* memory, std::size_t bytes) {
  if (bytes < kHugePage)
    std::free(memory);
  else
    munmap(memory, bytes);
}

thread_local bool thread_ended = false;

struct Kept {
  std::deque<std::pair<void*, std::size_t>> blocks;
  std::size_t bytes = 0;

  void drop_oldest() {
    deallocate(blocks.front().first, blocks.front().second);
    bytes -= blocks.front().second;
    blocks.pop_front();
  }
  ~Kept() {
    while (!blocks.empty()) drop_oldest();
    thread_ended = true;
  }
};
thread_local Kept kept;

}  // namespace

void* acquire(std::size_t bytes) {
  for (auto block = kept.blocks.end(); block != kept.blocks.begin();) {
    if ((--block)->second != bytes) continue;
    void* memory = block->first;
    kept.blocks.erase(block);
    kept.bytes -= bytes;
    return memory;
  }
  return allocate(bytes);
}

void release(void* memory, std::size_t bytes) {
  if (thread_ended || bytes > kKeptBytes) return deallocate(memory, bytes);
  kept.blocks.emplace_back(memory, bytes);
  kept.bytes += bytes;
  while (kept.bytes > kKeptBytes || kept.blocks.size() > kKeptBlocks) kept.drop_oldest();
}

}  // namespace fieldfit
