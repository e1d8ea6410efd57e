// Loops on a pool of threads. Work is cut into chunks that depend on its size alone, and sums are
// taken in chunk order, so every thread count gives the same bits.
#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <memory>
#include <vector>

namespace fieldfit {

using Index = std::ptrdiff_t;

// Both settings belong to the calling thread, which has a pool of its own.
void set_threads(int count);
// `poll` runs on the calling thread about 20 times a second during loops. It cancels by throwing.
void set_poll(void (*poll)());
void poll_now_and_then();

// The calling thread's count of the solves that it has made, with the share of any that is under
// way.
double& solves_made();

// Runs task(0) ... task(count - 1) in any order and rethrows the first exception.
void run_tasks(Index count, const std::function<void(Index)>& task);

// Threads that each have work of their own. One that has run out of it helps with the others'
// loops.
class Team {
 public:
  Team();
  // From now on the members that have left take part in the calling thread's loops.
  void join();
  // Returns when all members have left.
  void leave();
  // Makes every member's loops throw.
  void cancel();

 private:
  struct Shared;
  std::shared_ptr<Shared> shared_;
};

inline Index chunk_count(Index size, Index grain) { return (size + grain - 1) / grain; }

// body(first, last) on chunks of `grain` items.
template <class Body>
void parallel_for(Index size, Index grain, Body&& body) {
  run_tasks(chunk_count(size, grain),
            [&](Index chunk) { body(chunk * grain, std::min(size, (chunk + 1) * grain)); });
}

// body(first, last, sums) adds to `width` sums that start at zero.
template <class Body>
std::vector<double> parallel_sum(Index size, Index grain, Index width, Body&& body) {
  const Index stride = (width + 15) / 8 * 8;  // a cache line between the chunks' sums
  std::vector<double> parts(chunk_count(size, grain) * stride), total(width);
  parallel_for(size, grain,
               [&](Index first, Index last) { body(first, last, &parts[first / grain * stride]); });
  for (Index at = 0; at < Index(parts.size()); at += stride)
    for (Index k = 0; k < width; ++k) total[k] += parts[at + k];
  return total;
}

}  // namespace fieldfit
