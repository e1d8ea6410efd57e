// Correlations per second, in closed form and from the table, at each vector width.
#include <benchmark/benchmark.h>

#include "tests/fixtures.hpp"

using namespace fieldfit;

static void correlations(benchmark::State& state) {
  simd::activate(int(state.range(1)));
  const Covariance covariance = matern(double(state.range(0)) / 10, 1, 0);
  const auto lags = white_noise(3 * 4096);
  std::vector<double> out(4096);
  for (auto _ : state) covariance.evaluate({&lags[0], &lags[4096], &lags[8192], 4096}, out.data());
  state.SetItemsProcessed(state.iterations() * 4096);
  state.SetLabel(simd::active().name);
}
BENCHMARK(correlations)
    ->ArgNames({"10nu", "set"})
    ->ArgsProduct({{5, 15, 8}, benchmark::CreateDenseRange(0, simd::available_count() - 1, 1)});
