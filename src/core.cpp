// Bindings: they check shapes, make views and release the GIL.
#include <pybind11/functional.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "fieldfit/local_kriging.hpp"
#include "fieldfit/probes.hpp"
#include "fieldfit/sparse_cholesky.hpp"
#include "fieldfit/system.hpp"

namespace py = pybind11;
using namespace fieldfit;

namespace {

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Mask = py::array_t<bool, py::array::c_style | py::array::forcecast>;
using Covariances = std::vector<Covariance>;
template <class T>
using Shared = py::class_<T, std::shared_ptr<T>>;

void check_signals() {
  py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw py::error_already_set();
}

template <class Work>
auto unlocked(Work work) {
  set_poll(check_signals);
  py::gil_scoped_release released;
  return work();
}

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

Coordinates coordinates(const Array& array) {
  require(array.ndim() == 2 && array.shape(1) > 0, "coordinates must have shape (sites, axes)");
  return {array.data(), array.shape(0), int(array.shape(1))};
}

Index rows(const Array& vectors, Index sites) {
  require(vectors.ndim() == 2 && vectors.shape(1) == sites,
          "vectors must have shape (count, sites)");
  return vectors.shape(0);
}

std::span<const double> per_site(const std::optional<Array>& array, Index sites) {
  require(!array || array->size() == sites, "noise must have one value per site");
  return array ? std::span(array->data(), sites) : std::span<const double>();
}

Metric metric(const std::array<double, 5>& m) { return {m[0], m[1], m[2], m[3], m[4]}; }

// Runs work(in, count, out) on vectors and a new array of their shape.
template <class Work>
Array mapped(const Array& vectors, Index sites, Work work) {
  const Index count = rows(vectors, sites);
  Array out({count, sites});
  double* to = out.mutable_data();
  unlocked([&] { work(vectors.data(), count, to); });
  return out;
}

template <class Work>
Array by_blocks(const Layout& layout, const Array& vectors, Work work) {
  return mapped(vectors, layout.sites(), [&](const double* in, Index count, double* out) {
    layout.in_blocks(in, count, [&](Index first, int used, Block& block) {
      Block result(block.cells, block.width);
      work(block, result);
      layout.unpack(result, used, out + first * layout.sites());
    });
  });
}

template <auto Solve>
py::tuple iterative(const Toeplitz& toeplitz, const Factor& factor, const Array& vectors,
                    double tolerance, int max_iterations) {
  require(&toeplitz.layout() == &factor.layout(), "the operators have different layouts");
  Report report;
  Array out =
      mapped(vectors, factor.layout().sites(), [&](const double* in, Index count, double* to) {
        report = Solve(toeplitz, factor, in, count, {tolerance, max_iterations}, to);
      });
  return py::make_tuple(out, report);
}

void bind_covariances(py::module_& m) {
  Shared<Correlation>(m, "Correlation")
      .def_static("matern",
                  [](double nu) { return unlocked([&] { return Correlation::matern(nu); }); })
      .def_static("compact", &Correlation::compact);
  py::class_<Term>(m, "Term").def(
      py::init([](std::shared_ptr<Correlation> correlation, const std::array<double, 5>& scale,
                  double weight) { return Term{correlation, metric(scale), weight}; }));
  py::class_<Covariance>(m, "Covariance")
      .def(py::init<std::vector<Term>, std::optional<Term>, double, double>())
      .def("matrix",
           [](const Covariance& self, const Array& first, const Array& second) {
             const Coordinates a = coordinates(first), b = coordinates(second);
             require(a.dimension == b.dimension, "the sites have different dimensions");
             Array out({a.count, b.count});
             double* to = out.mutable_data();
             unlocked([&] { covariance_matrix(self, a, b, to); });
             return out;
           })
      .def("product",
           [](const Covariance& self, const Array& first, const Array& second,
              const Array& vectors) {
             const Coordinates a = coordinates(first), b = coordinates(second);
             require(a.dimension == b.dimension, "the sites have different dimensions");
             const Index count = rows(vectors, b.count);
             Array out({count, a.count});
             double* to = out.mutable_data();
             unlocked([&] { covariance_product(self, a, b, vectors.data(), count, to); });
             return out;
           })
      .def("krige_locally", [](const Covariance& self, const Array& data,
                               const std::optional<Array>& noise, const Array& vectors,
                               const Array& places, int budget) {
        const Coordinates sites = coordinates(data), targets = coordinates(places);
        require(self.terms.size() == 1 && budget > 1 && sites.dimension <= 3,
                "cannot krige this locally");
        const Index count = rows(vectors, sites.count);
        const auto own = per_site(noise, sites.count);
        Array means({count, targets.count}), variances(targets.count);
        double *mean = means.mutable_data(), *variance = variances.mutable_data();
        unlocked([&] {
          local_kriging(self, sites, own, vectors.data(), count, targets, budget, mean, variance);
        });
        return py::make_tuple(means, variances);
      });
}

void bind_factors(py::module_& m) {
  Shared<Layout>(m, "Layout")
      .def_static("lattice",
                  [](const Triple& shape, const std::array<Position, 3>& steps, const Mask& mask,
                     const std::optional<Array>& noise) {
                    const Lattice lattice{shape, steps};
                    require(mask.size() == lattice.cells(), "the mask must have one flag per cell");
                    const auto own = per_site(noise, noise ? noise->size() : 0);
                    const auto* flags = reinterpret_cast<const std::uint8_t*>(mask.data());
                    return unlocked([&] { return std::make_shared<Layout>(lattice, flags, own); });
                  })
      .def_static("points",
                  [](const Array& array, const std::optional<Array>& noise) {
                    const Coordinates sites = coordinates(array);
                    const auto own = per_site(noise, sites.count);
                    return unlocked([&] { return std::make_shared<Layout>(sites, own); });
                  })
      .def(
          "draw_probes",
          [](const Layout& self, Sampling sampling, std::uint64_t seed, Index first,
             py::array_t<double, py::array::c_style> out) {
            const Index count = rows(out, self.sites());
            double* to = out.mutable_data();
            unlocked([&] { draw_probes(self, sampling, seed, first, count, to); });
          },
          py::arg(), py::arg(), py::arg(), py::arg().noconvert());
  py::class_<RowTotals>(m, "RowTotals")
      .def_readonly("log_determinant", &RowTotals::log_determinant)
      .def_readonly("squared_norm", &RowTotals::squared_norm)
      .def_readonly("least_pivot", &RowTotals::least_pivot)
      .def_readonly("traces", &RowTotals::traces)
      .def_readonly("information", &RowTotals::information);
  Shared<Pattern>(m, "Pattern")
      .def(py::init(
          [](std::shared_ptr<Layout> layout, const std::array<double, 5>& scale, int neighbours) {
            return unlocked(
                [&] { return std::make_shared<Pattern>(layout, metric(scale), neighbours); });
          }))
      .def_property_readonly("rows", &Pattern::size)
      .def("vecchia_terms",
           [](std::shared_ptr<Pattern> self, const Covariances& covariances, const Array& vectors) {
             require(!covariances.empty(), "no covariance");
             const Index count = rows(vectors, self->layout->sites());
             const auto terms =
                 unlocked([&] { return vecchia_terms(self, covariances, vectors.data(), count); });
             return py::make_tuple(terms.totals, Array({Index(covariances.size()), count, count},
                                                       terms.grams.data()));
           });
  Shared<Factor>(m, "Factor")
      .def(py::init([](std::shared_ptr<Pattern> pattern, const Covariances& covariances) {
        require(!covariances.empty(), "no covariance");
        return unlocked([&] { return std::make_shared<Factor>(pattern, covariances); });
      }))
      .def_property_readonly("totals", &Factor::totals)
      .def("grams",
           [](const Factor& self, const Array& vectors) {
             const Index count = rows(vectors, self.layout().sites());
             const auto grams = unlocked([&] { return self.grams(vectors.data(), count); });
             return Array({Index(self.totals().traces.size() + 1), count, count}, grams.data());
           })
      .def("multiply",
           [](const Factor& self, const Array& vectors, Index which) {
             return by_blocks(self.layout(), vectors,
                              [&](Block& in, Block& out) { self.multiply(in, out, which); });
           })
      .def("multiply_transposed",
           [](const Factor& self, const Array& vectors, Index which) {
             return by_blocks(self.layout(), vectors, [&](Block& in, Block& out) {
               self.multiply_transposed(in, out, which);
             });
           })
      .def("precondition",
           [](const Factor& self, const Array& vectors) {
             return by_blocks(self.layout(), vectors,
                              [&](Block& in, Block& out) { self.precondition(in, out); });
           })
      .def("solve", [](const Factor& self, const Array& vectors) {
        return by_blocks(self.layout(), vectors, [&](Block& in, Block& out) {
          self.solve(in);
          std::swap(in, out);
        });
      });
}

using Plans = std::function<std::array<std::array<std::uintptr_t, 2>, 2>(Index)>;

Planner planner(const Plans& plans) {
  return [&plans](Index size) {
    const auto plan = [](const auto& pair) {
      return Plan{reinterpret_cast<void*>(pair[0]),
                  reinterpret_cast<decltype(Plan::execute)>(pair[1])};
    };
    const auto addresses = plans(size);
    return Transform{plan(addresses[0]), plan(addresses[1])};
  };
}

void bind_traces(py::module_& m) {
  using Self = InverseTrace;
  py::class_<Self>(m, "InverseTrace")
      .def(py::init([](std::shared_ptr<Layout> layout) {
        return unlocked([&] { return std::make_unique<Self>(layout); });
      }))
      .def(py::init([](std::shared_ptr<Layout> layout, std::shared_ptr<Factor> factor) {
        return unlocked([&] { return std::make_unique<Self>(layout, factor); });
      }))
      .def(py::init([](std::shared_ptr<Layout> layout, const Covariance& covariance,
                       const Plans& plans) {
        return unlocked([&] { return std::make_unique<Self>(layout, covariance, planner(plans)); });
      }))
      .def("add",
           [](Self& self, const Array& probes, const Array& solutions) {
             const Index count = rows(probes, self.sites());
             require(rows(solutions, self.sites()) == count, "one solution per probe");
             unlocked([&] { self.add(probes.data(), solutions.data(), count); });
           })
      .def("estimate", [](const Self& self, bool by_noise) {
        const Estimate estimate = unlocked([&] { return self.estimate(by_noise); });
        return std::pair{estimate.value, estimate.error};
      });
}

void bind_lattice_systems(py::module_& m) {
  py::class_<Report>(m, "Report")
      .def_readonly("iterations", &Report::iterations)
      .def_readonly("residual", &Report::residual)
      .def_readonly("forms", &Report::forms);
  py::class_<Toeplitz>(m, "Toeplitz")
      .def(py::init(
          [](std::shared_ptr<Layout> layout, const Covariance& covariance, const Plans& plans) {
            return unlocked(
                [&] { return std::make_unique<Toeplitz>(layout, covariance, planner(plans)); });
          }))
      .def("multiply",
           [](const Toeplitz& self, const Array& vectors) {
             return mapped(vectors, self.layout().sites(),
                           [&](auto... arguments) { multiply(self, arguments...); });
           })
      .def("solve",
           [](const Toeplitz& self, const Factor& factor, const Array& vectors,
              const std::optional<Array>& start, double tolerance, int max_iterations) {
             const Index sites = self.layout().sites();
             require(&self.layout() == &factor.layout(), "the operators have different layouts");
             require(!start || rows(*start, sites) == rows(vectors, sites), "one start per vector");
             Report report;
             Array out = mapped(vectors, sites, [&](const double* in, Index count, double* to) {
               report = solve(self, factor, in, count, start ? start->data() : nullptr,
                              {tolerance, max_iterations}, to);
             });
             return py::make_tuple(out, report);
           })
      .def("solve_whitened", &iterative<solve_whitened>)
      .def("colour_noise", &iterative<colour_noise>);
}

void bind_sparse_cholesky(py::module_& m) {
  using Self = SparseCholesky;
  py::class_<Self>(m, "SparseCholesky")
      .def(py::init([](const Array& array, double radius, const std::optional<Array>& noise) {
        const Coordinates sites = coordinates(array);
        require(radius * radius > 0 && sites.dimension <= 3,
                "a positive radius, and at most 3 axes");
        const auto own = per_site(noise, sites.count);
        return unlocked([&] { return std::make_unique<Self>(sites, radius, own); });
      }))
      .def_property_readonly("pairs", &Self::pairs)
      .def("factor",
           [](Self& self, const Covariance& c) { return unlocked([&] { return self.factor(c); }); })
      .def("traces", [](const Self& self,
                        const Covariances& c) { return unlocked([&] { return self.traces(c); }); })
      .def("solve",
           [](const Self& self, const Array& vectors) {
             return mapped(vectors, self.sites(),
                           [&](auto... arguments) { self.solve(arguments...); });
           })
      .def("colour_noise",
           [](const Self& self, const Array& vectors) {
             return mapped(vectors, self.sites(),
                           [&](auto... arguments) { self.colour_noise(arguments...); });
           })
      .def("multiply", [](const Self& self, const Covariance& covariance, const Array& vectors) {
        return mapped(vectors, self.sites(),
                      [&](auto... arguments) { self.multiply(covariance, arguments...); });
      });
}

}  // namespace

PYBIND11_MODULE(_core, m) {
  py::register_exception<NotConverged>(m, "NotConverged");
  py::enum_<Sampling>(m, "Sampling")
      .value("gaussian", Sampling::kGaussian)
      .value("signs", Sampling::kSigns)
      .value("hadamard", Sampling::kHadamard);
  m.def("set_threads", &set_threads);
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (int k = 0; k < simd::available_count(); ++k) names.push_back(simd::available(k).name);
    return names;
  });
  m.def("use_instruction_set", [](int index) {
    require(index >= 0 && index < simd::available_count(), "this processor lacks that set");
    simd::activate(index);
  });
  bind_covariances(m);
  bind_factors(m);
  bind_traces(m);
  bind_lattice_systems(m);
  bind_sparse_cholesky(m);
}
