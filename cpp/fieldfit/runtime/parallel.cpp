#include "fieldfit/runtime/parallel.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <system_error>
#include <thread>

#include "fieldfit/runtime/platform.hpp"

namespace fieldfit {
namespace {

using Clock = std::chrono::steady_clock;

// Ctrl-C feels immediate, and taking the interpreter's lock this seldom costs nothing.
constexpr std::chrono::milliseconds kPollInterval{50};

constexpr std::size_t kRoomForThreads = 48 << 20;

thread_local int thread_count = 1;
thread_local bool inside_task = false;
thread_local void (*poll_function)() = nullptr;
thread_local Clock::time_point last_poll;

template <class Action>
struct AtExit {
  Action action;
  ~AtExit() { action(); }
};
template <class Action>
AtExit(Action) -> AtExit<Action>;

// Each thread starts on its own share of the tasks, and so meets the cells that its cache holds
// from the last loop. Then it takes what is left of the others' shares.
struct Job {
  struct alignas(64) Share {
    std::atomic<Index> next;
    Index end;
  };

  Job(const std::function<void(Index)>& task, Index count, Index threads)
      : task(task), shares(threads) {
    for (Index k = 0; k < threads; ++k)
      shares[k].next = k * count / threads, shares[k].end = (k + 1) * count / threads;
  }

  const std::function<void(Index)>& task;
  std::vector<Share> shares;
  std::atomic<bool> failed{false};
  std::atomic<int> helpers{0};
  std::exception_ptr error{};

  bool is_open() const {
    return !failed && std::ranges::any_of(shares, [](auto& one) { return one.next < one.end; });
  }

  void work(std::size_t seat) {
    inside_task = true;
    const AtExit leave{[] { inside_task = false; }};
    try {
      for (std::size_t k = 0; k < shares.size(); ++k) {
        Share& share = shares[(seat + k) % shares.size()];
        for (Index i; !failed && share.next < share.end && (i = share.next++) < share.end;) {
          task(i);
          poll_now_and_then();
        }
      }
    } catch (...) {
      const bool is_first = !failed.exchange(true);
      // The unwinding that ends a thread is no C++ exception, and to swallow it aborts.
      if (!std::current_exception()) throw;
      if (is_first) error = std::current_exception();
    }
  }
};

// Where callers and their helpers meet. The last of them to end frees it.
class Board {
 public:
  void close() {
    announce([this] { closing_ = true; });
  }

  std::atomic<bool> is_cancelled{false};

  void run(Job& job) {
    announce([&] { jobs_.push_back(&job); });
    const AtExit finish{[&] { withdraw(job); }};
    job.work(0);
  }

  void serve(int seat) {
    for (unsigned seen = 0;;) {
      // The loops of one solve follow each other faster than a sleeping thread wakes.
      const auto patience = Clock::now() + std::chrono::microseconds(300);
      while (generation_ == seen && Clock::now() < patience) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      const auto has_news = [&] { return generation_ != seen; };
      if (!poll_function) wake_.wait(lock, has_news);
      const bool is_woken = wake_.wait_for(lock, kPollInterval, has_news);
      if (closing_) return;
      const auto open = std::ranges::find_if(jobs_, &Job::is_open);
      if (open == jobs_.end()) {
        seen = generation_;
        lock.unlock();
        if (!is_woken) poll_now_and_then();
        continue;
      }
      Job& job = **open;
      ++job.helpers;
      lock.unlock();
      const AtExit done{[&] { --job.helpers; }};
      job.work(seat);
    }
  }

 private:
  template <class Change>
  void announce(Change change) {
    {
      std::lock_guard lock(mutex_);
      change();
      ++generation_;
    }
    wake_.notify_all();
  }

  void withdraw(Job& job) {
    {
      std::lock_guard lock(mutex_);
      std::erase(jobs_, &job);  // a helper that wakes late finds nothing, so nobody waits for it
    }
    while (job.helpers) std::this_thread::yield();
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::atomic<unsigned> generation_{0};
  std::vector<Job*> jobs_;
  bool closing_ = false;
};

thread_local Board* team_board = nullptr;

class Pool {
 public:
  // Results do not depend on the number of threads, so it makes do with those that can be started.
  explicit Pool(int helpers) : asked_(helpers) {
    workers_.reserve(helpers);
    try {
      // Their stacks must leave some memory: the C library aborts if a thread's own variables find
      // none.
      char* volatile room = new char[kRoomForThreads];
      const AtExit release{[&] { delete[] room; }};
      for (int i = 0; i < helpers; ++i)
        workers_.emplace_back([i, board = board_] { board->serve(i + 1); });
    } catch (const std::system_error&) {
    } catch (const std::bad_alloc&) {
    }
  }
  ~Pool() {
    board_->close();
    for (auto& worker : workers_) platform::retire(worker);
  }

  int asked() const { return asked_; }
  bool inherited() const { return owner_ != platform::process_id(); }
  void run(Job& job) { board_->run(job); }

 private:
  const int asked_;
  const std::int64_t owner_ = platform::process_id();
  std::shared_ptr<Board> board_ = std::make_shared<Board>();
  std::vector<std::thread> workers_;
};

// A child of fork has the pool's memory without its threads: it must neither use nor join it.
struct AbandonIfInherited {
  void operator()(Pool* pool) const {
    if (!pool->inherited()) delete pool;
  }
};

Pool& pool() {
  thread_local std::unique_ptr<Pool, AbandonIfInherited> own;
  if (!own || own->inherited() || own->asked() != thread_count - 1)
    own.reset(new Pool(thread_count - 1));
  return *own;
}

}  // namespace

struct Team::Shared {
  Board board;
  std::atomic<int> members{0};
};

Team::Team() : shared_(std::make_shared<Shared>()) {}

void Team::join() {
  ++shared_->members;
  team_board = &shared_->board;
}

void Team::leave() {
  team_board = nullptr;
  if (--shared_->members == 0) shared_->board.close();
  shared_->board.serve(1);
}

void Team::cancel() { shared_->board.is_cancelled = true; }

void set_threads(int count) { thread_count = std::max(1, count); }
void set_poll(void (*poll)()) { poll_function = poll; }

double& solves_made() {
  thread_local double count = 0;
  return count;
}

void poll_now_and_then() {
  if (team_board && team_board->is_cancelled) throw std::runtime_error("cancelled");
  if (!poll_function) return;
  const auto now = Clock::now();
  if (now - last_poll < kPollInterval) return;
  last_poll = now;
  poll_function();
}

void run_tasks(Index count, const std::function<void(Index)>& task) {
  if (inside_task) {
    for (Index i = 0; i < count; ++i) task(i);
    return;
  }
  Job job(task, count, std::clamp<Index>(count, 1, team_board ? 2 : thread_count));
  if (count > 1 && thread_count > 1)
    pool().run(job);
  else if (count > 1 && team_board)
    team_board->run(job);
  else
    job.work(0);
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace fieldfit
