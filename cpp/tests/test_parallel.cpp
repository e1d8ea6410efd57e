#include <gtest/gtest.h>

#ifdef __GLIBC__
#include <pthread.h>
#endif

#include <atomic>
#include <thread>

#include "fixtures.hpp"

using namespace fieldfit;

namespace {

double sum_of(const std::vector<double>& values) {
  return parallel_sum(values.size(), 100, 1, [&](Index first, Index last, double* sum) {
    for (Index i = first; i < last; ++i) *sum += values[i];
  })[0];
}

TEST(Parallel, SumsHaveTheSameBitsFromEveryCallerAndThreadCount) {
  const auto values = white_noise(20001);
  set_threads(1);
  const double expected = sum_of(values);
  std::vector<std::jthread> callers;
  for (int count : {2, 3, 5})
    callers.emplace_back([&, count] {
      set_threads(count);
      for (int repeat = 0; repeat < 100; ++repeat) EXPECT_EQ(sum_of(values), expected);
    });
}

TEST(Parallel, AnExceptionReachesTheCallerAndThePoolGoesOn) {
  set_threads(3);
  const auto failing = [](Index task) {
    if (task == 7) throw std::runtime_error("task");
  };
  EXPECT_THROW(run_tasks(50, failing), std::runtime_error);
  std::atomic<int> done = 0;
  run_tasks(10, [&](Index) { run_tasks(5, [&](Index) { ++done; }); });
  EXPECT_EQ(done, 50);
}

TEST(Parallel, AMemberThatHasLeftHelpsUntilTheLastHas) {
  set_threads(1);
  Team team;
  team.join();
  std::atomic<bool> has_returned = false;
  std::jthread idle([&] {
    team.join();
    team.leave();
    has_returned = true;
  });
  std::atomic<int> arrived = 0, met = 0;
  run_tasks(2, [&](Index) {
    ++arrived;
    for (int waited = 0; arrived < 2 && waited < 30'000; ++waited)
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    met += arrived == 2;
  });
  EXPECT_EQ(met, 2);
  EXPECT_FALSE(has_returned);
  team.leave();
}

TEST(Parallel, ThePollCancelsALoop) {
  set_threads(2);
  set_poll([] { throw std::runtime_error("interrupt"); });
  std::atomic<int> done = 0;
  const auto slow = [&](Index) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    ++done;
  };
  EXPECT_THROW(run_tasks(10000, slow), std::runtime_error);
  set_poll(nullptr);
  EXPECT_LT(done, 10000);
}

#ifdef __GLIBC__  // which ends a thread by unwinding its stack
TEST(Parallel, AThreadMayBeEndedInsideALoop) {
  std::atomic<int> done = 0;
  std::thread([&] {
    set_threads(2);
    set_poll([] { pthread_exit(nullptr); });
    run_tasks(10000, [&](Index) {
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
      ++done;
    });
  }).join();
  EXPECT_LT(done, 10000);
}
#endif

}  // namespace
