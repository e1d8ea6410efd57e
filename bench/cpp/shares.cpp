// The kernels of validation, Grams and factor products, each as a share of this processor's peak on
// one thread. That peak is measured here too, for arithmetic and for bandwidth.
#include <benchmark/benchmark.h>

#include <chrono>

#include "fieldfit/kriging/error_map.hpp"
#include "tests/fixtures.hpp"

using namespace fieldfit;

typedef double Wide __attribute__((vector_size(64)));
constexpr Index kSide = 256;

template <class Work>
static double least_seconds(Work work) {
  double least = INFINITY;
  for (int round = 0; round < 30; ++round) {
    const auto start = std::chrono::steady_clock::now();
    work();
    least = std::min(least,
                     std::chrono::duration<double>(decltype(start)::clock::now() - start).count());
  }
  return least;
}

static double peak_flops() {
  constexpr int kSteps = 100'000, kSums = sizeof(Wide) / __BIGGEST_ALIGNMENT__ > 1 ? 6 : 12;
  static const double seconds = least_seconds([] {
    Wide sums[kSums], factor = Wide{} + 0.5;
    for (int k = 0; k < kSums; ++k) sums[k] = Wide{} + double(k);
    benchmark::DoNotOptimize(factor);
    const Wide known = factor;
    for (int step = 0; step < kSteps; ++step)
      for (Wide& sum : sums) sum = sum * known + known;
    for (int k = 1; k < kSums; ++k) sums[0] += sums[k];
    factor = sums[0];
    benchmark::DoNotOptimize(factor);
  });
  return 2.0 * 8 * kSums * kSteps / seconds;
}

// Of a copy of as many bytes, which therefore comes from the same cache.
static double peak_bandwidth(double bytes) {
  std::vector<char> from(bytes / 2, 1), to(from.size());
  return bytes / least_seconds([&] {
           std::ranges::copy(from, to.begin());
           benchmark::ClobberMemory();
         });
}

static void report(benchmark::State& state, double flops, double bytes = 0) {
  const auto rate = benchmark::Counter::kIsIterationInvariantRate;
  state.counters["peak_GFLOPs"] = peak_flops() / 1e9;
  state.counters["percent_of_arithmetic"] = {100 * flops / peak_flops(), rate};
  if (bytes) state.counters["percent_of_bandwidth"] = {100 * bytes / peak_bandwidth(bytes), rate};
}

// Kriging of hidden cells from kept neighbourhoods. A correlation counts for 40 operations.
static void validation(benchmark::State& state) {
  const auto layout = holed_lattice({1, kSide, kSide}, 0.1);
  const Covariance covariance = matern(0.5, 77, 1e-3);
  const auto values = white_noise(2 * layout->sites());
  std::vector<std::uint8_t> wanted(layout->cells());
  for (Index cell = 0; cell < layout->cells(); ++cell) wanted[cell] = !layout->present[cell];
  std::vector<double> means(2 * wanted.size()), variances(wanted.size());
  Neighbourhoods kept;
  krige_cells(covariance, *layout, values.data(), 2, wanted.data(), {int(state.range(0)), 24},
              means.data(), variances.data(), &kept);
  double flops = 0;
  for (const auto& tile : kept.tiles)
    for (const auto& group : tile) {
      const double n = double(group.seen.size()), targets = double(group.targets.size());
      flops += n * n * (n / 3 + targets + 2) + 40 * n * (n / 2 + targets);
    }
  for (auto _ : state) kept.krige(covariance, means.data(), variances.data());
  report(state, flops);
}
BENCHMARK(validation)->ArgName("budget")->Arg(96)->Arg(256)->Unit(benchmark::kMillisecond);

static void grams(benchmark::State& state) {
  const Index count = state.range(0), sample = state.range(1), matrices = 3;
  const auto layout = holed_lattice({1, kSide, kSide});
  const auto pattern = std::make_shared<Pattern>(layout, Metric{1, 0, 0, 1, 1}, 14, sample);
  const Factor factor(pattern, std::vector<Covariance>(matrices, matern(0.5, 77, 1e-3)));
  const auto values = white_noise(count * layout->sites());
  for (auto _ : state) benchmark::DoNotOptimize(factor.grams(values.data(), count));
  const double rows = double(sample ? pattern->sampled_rows.size() : layout->sites());
  report(state, 2 * rows * matrices * count * (15 + count), 8.0 * values.size());
}
BENCHMARK(grams)
    ->ArgNames({"vectors", "sample"})
    ->ArgsProduct({{2, 16}, {0, 12'000}})
    ->Unit(benchmark::kMillisecond);

static void factor_product(benchmark::State& state) {
  const auto layout = holed_lattice({1, kSide, kSide});
  const Factor factor(std::make_shared<Pattern>(layout, Metric{1, 0, 0, 1, 1}, 30),
                      std::vector{matern(0.5, 77, 1e-3)});
  const int width = int(state.range(0));
  Block in(layout->cells(), width), out(in.cells, width);
  layout->pack(white_noise(width * layout->sites()).data(), width, in);
  const bool is_twice = state.range(1);  // G'G, as in the preconditioner
  for (auto _ : state) is_twice ? factor.precondition(in, out) : factor.multiply(in, out);
  report(state, 2.0 * (1 + is_twice) * 31 * width * layout->sites(),
         16.0 * width * layout->cells());
}
BENCHMARK(factor_product)
    ->ArgNames({"vectors", "twice"})
    ->ArgsProduct({{1, 2, 8}, {0, 1}})
    ->Unit(benchmark::kMillisecond);
