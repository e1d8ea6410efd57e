// What the core's tests and benchmarks share: plans from system FFTW, and small problems.
#pragma once

#include <fftw3.h>

#include <map>
#include <random>

#include "fieldfit/lattice/system.hpp"

namespace fieldfit {

inline Transform system_fftw(Index size) {
  static auto& plans = *new std::map<Index, Transform>;  // they last as long as the process
  if (!plans.contains(size)) {
    Buffer<std::complex<double>> in(size), out(size);
    const auto make = [&](int sign) {
      return Plan{
          fftw_plan_dft_1d(int(size), reinterpret_cast<fftw_complex*>(in.data()),
                           reinterpret_cast<fftw_complex*>(out.data()), sign, FFTW_ESTIMATE),
          [](void* plan, void* from, void* to) {
            fftw_execute_dft(static_cast<fftw_plan>(plan), static_cast<fftw_complex*>(from),
                             static_cast<fftw_complex*>(to));
          }};
    };
    plans[size] = {make(FFTW_FORWARD), make(FFTW_BACKWARD)};
  }
  return plans[size];
}

inline Covariance matern(double nu, double range, double nugget) {
  const Metric metric{1 / range, 0, 0, 1 / range, 1 / range};
  return {{{std::make_shared<Correlation>(Correlation::matern(nu)), metric, 1}}, {}, nugget, 0};
}

inline std::vector<double> white_noise(Index size, unsigned seed = 1) {
  std::mt19937 engine(seed);
  std::normal_distribution<double> normal;
  std::vector<double> values(size);
  for (double& value : values) value = normal(engine);
  return values;
}

// A unit lattice without a ball near its centre, and without a share of its other cells.
inline std::shared_ptr<Layout> holed_lattice(const Triple& shape, double missing = 0) {
  const Lattice lattice{shape, {{{0, 0, 1}, {1, 0, 0}, {0, 1, 0}}}};
  std::mt19937 engine(2);
  std::vector<std::uint8_t> observed(lattice.cells());
  for (Index cell = 0; cell < lattice.cells(); ++cell) {
    Position away{};
    for (int k = 0; k < 3; ++k)
      if (shape[k] > 1) away[k] = double(lattice.indices(cell)[k]) / double(shape[k]) - 0.6;
    observed[cell] = squared_norm(away) > 0.035 && engine() >= missing * 0x1p32;
  }
  return std::make_shared<Layout>(lattice, observed.data());
}

}  // namespace fieldfit
