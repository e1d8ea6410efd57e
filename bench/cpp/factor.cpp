// The sparse factor of a 256x256 lattice, on one thread: neighbours, weights and products.
#include <benchmark/benchmark.h>

#include "tests/fixtures.hpp"

using namespace fieldfit;

static std::shared_ptr<Pattern> pattern_for(const benchmark::State& state) {
  return std::make_shared<Pattern>(holed_lattice({1, 256, 256}, double(state.range(0)) / 100),
                                   Metric{1, 0, 0, 1, 1}, 30);
}

static void neighbours(benchmark::State& state) {
  const auto layout = pattern_for(state)->layout;
  for (auto _ : state) benchmark::DoNotOptimize(Pattern(layout, {1, 0, 0, 1, 1}, 30));
}
BENCHMARK(neighbours)->ArgName("percent_missing")->Arg(0)->Arg(50)->Unit(benchmark::kMillisecond);

static void weights(benchmark::State& state) {
  const auto pattern = pattern_for(state);
  const std::vector covariances{matern(0.5, 77, 1e-3)};
  for (auto _ : state) benchmark::DoNotOptimize(Factor(pattern, covariances));
  state.SetItemsProcessed(state.iterations() * pattern->size());
}
BENCHMARK(weights)->ArgName("percent_missing")->Arg(0)->Arg(50)->Unit(benchmark::kMillisecond);

static void precondition(benchmark::State& state) {
  const Factor factor(pattern_for(state), std::vector{matern(0.5, 77, 1e-3)});
  const int width = int(state.range(1));
  Block in(factor.layout().cells(), width), out(in.cells, width);
  factor.layout().pack(white_noise(width * factor.layout().sites()).data(), width, in);
  for (auto _ : state) factor.precondition(in, out);
}
BENCHMARK(precondition)
    ->ArgNames({"percent_missing", "vectors"})
    ->ArgsProduct({{0, 50}, {2, 8}})
    ->Unit(benchmark::kMillisecond);
