// Exact products, solves and traces on a lattice.
#include "bindings.hpp"
#include "fieldfit/lattice/jumps.hpp"
#include "fieldfit/lattice/patch_factor.hpp"
#include "fieldfit/lattice/probes.hpp"
#include "fieldfit/lattice/system.hpp"

namespace fieldfit::bindings {
namespace {

template <auto Solve, class Kind>
py::tuple iterative(const Toeplitz& toeplitz, const Kind& factor, const Array& vectors,
                    double tolerance, int max_iterations) {
  require(&toeplitz.layout() == &factor.layout(), "the operators have different layouts");
  Report report;
  Array out =
      mapped(vectors, factor.layout().sites(), [&](const double* in, Index count, double* to) {
        report = Solve(toeplitz, factor, in, count, {tolerance, max_iterations}, to);
      });
  return py::make_tuple(out, report);
}

void bind_probes(py::module_& m) {
  py::enum_<Sampling>(m, "Sampling")
      .value("gaussian", Sampling::kGaussian)
      .value("signs", Sampling::kSigns)
      .value("hadamard", Sampling::kHadamard);
  m.def(
      "draw_probes",
      [](const Layout& layout, Sampling sampling, std::uint64_t seed, Index first,
         py::array_t<double, py::array::c_style> out) {
        require(first >= 0, "probes are numbered from 0");
        const Index count = rows(out, layout.sites());
        double* to = out.mutable_data();
        unlocked([&] { draw_probes(layout, sampling, seed, first, count, to); });
      },
      py::arg(), py::arg(), py::arg(), py::arg(), py::arg().noconvert());
}

void bind_traces(py::module_& m) {
  py::class_<InverseTrace>(m, "InverseTrace")
      .def(py::init([](std::shared_ptr<Layout> layout) {
        return unlocked([&] { return std::make_unique<InverseTrace>(given(layout)); });
      }))
      .def(py::init([](std::shared_ptr<Layout> layout, std::shared_ptr<Whitener> factor) {
        require(&given(factor)->layout() == layout.get(), "the factor has another layout");
        return unlocked([&] { return std::make_unique<InverseTrace>(given(layout), factor); });
      }))
      .def(py::init([](std::shared_ptr<Layout> layout, const Covariance& covariance,
                       const py::function& plans) {
        return unlocked([&] {
          return std::make_unique<InverseTrace>(given(layout), covariance, planner(plans));
        });
      }))
      .def("add",
           [](InverseTrace& self, const Array& probes, const Array& solutions) {
             const Index count = rows(probes, self.sites());
             require(rows(solutions, self.sites()) == count, "one solution per probe");
             unlocked([&] { self.add(probes.data(), solutions.data(), count); });
           })
      .def("estimate", [](const InverseTrace& self, bool by_noise) {
        const Estimate estimate = unlocked([&] { return self.estimate(by_noise); });
        return std::pair{estimate.value, estimate.error};
      });
}

void bind_patches(py::module_& m) {
  Shared<Patches>(m, "Patches")
      .def(py::init([](std::shared_ptr<Layout> layout, const Triple& sides,
                       const std::vector<double>& scale, int neighbours,
                       const std::optional<Array>& noise) {
             const auto own = per_site(noise, given(layout)->sites());
             return unlocked([&] {
               return std::make_shared<Patches>(layout, sides, metric(scale), neighbours, own);
             });
           }),
           py::arg(), py::arg(), py::arg(), py::arg(), py::arg("noise") = py::none())
      .def_property_readonly("bytes", [](const Patches& self) {
        return self.rows.size() * self.most_members * sizeof(Square);
      });
  py::class_<PatchFactor, Whitener, std::shared_ptr<PatchFactor>>(m, "PatchFactor")
      .def(py::init([](std::shared_ptr<Patches> patches, const Covariances& covariances) {
        require(!covariances.empty(), "no covariance");
        return unlocked([&] { return std::make_shared<PatchFactor>(given(patches), covariances); });
      }));
}

void bind_systems(py::module_& m) {
  py::class_<Report>(m, "Report")
      .def_readonly("iterations", &Report::iterations)
      .def_readonly("residual", &Report::residual)
      .def_readonly("forms", &Report::forms);
  py::class_<Toeplitz>(m, "Toeplitz")
      .def(py::init([](std::shared_ptr<Layout> layout, const Covariance& covariance,
                       const py::function& plans) {
        return unlocked(
            [&] { return std::make_unique<Toeplitz>(given(layout), covariance, planner(plans)); });
      }))
      .def("multiply",
           [](const Toeplitz& self, const Array& vectors) {
             return mapped(vectors, self.layout().sites(),
                           [&](auto... arguments) { multiply(self, arguments...); });
           })
      .def("multiply_onto",
           [](const Toeplitz& self, const Layout& targets, const Array& vectors) {
             require(targets.cells() == self.layout().cells(),
                     "the targets lie on another lattice");
             const Index count = rows(vectors, self.layout().sites());
             Array out({count, targets.sites()});
             double* to = out.mutable_data();
             unlocked([&] { multiply_onto(self, targets, vectors.data(), count, to); });
             return out;
           })
      .def("solve",
           [](const Toeplitz& self, const Whitener& factor, const Array& vectors,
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
      .def("solve_about_trend",
           [](const Toeplitz& self, const Whitener& factor, const Array& vectors, double tolerance,
              int max_iterations) {
             const Index sites = self.layout().sites(), terms = rows(vectors, sites) - 1;
             require(&self.layout() == &factor.layout(), "the operators have different layouts");
             require(terms > 0, "this needs a trend and a vector");
             Array out({Index(1), sites}), coefficients({Index(1), terms});
             double *to = out.mutable_data(), *found = coefficients.mutable_data();
             unlocked([&] {
               solve_about_trend(self, factor, vectors.data(), terms, {tolerance, max_iterations},
                                 to, found);
             });
             return py::make_tuple(out, coefficients);
           })
      .def("solve_whitened", &iterative<solve_whitened, Whitener>)
      .def("colour_noise", &iterative<colour_noise, Factor>);
}

Array jumps(const Array& values, double middle, double overall, const Position& steps,
            double least) {
  require(values.ndim() == 3, "the values must have three axes");
  const Triple shape{values.shape(0), values.shape(1), values.shape(2)};
  const auto found =
      unlocked([&] { return large_jumps(values.data(), shape, {middle, overall, steps}, least); });
  Array out({Index(found.size()), Index(2)});
  double* to = out.mutable_data();
  for (const auto& [cell, size] : found) *to++ = double(cell), *to++ = size;
  return out;
}

}  // namespace

void bind_lattice(py::module_& m) {
  m.def("large_jumps", &jumps);
  bind_probes(m);
  bind_traces(m);
  bind_patches(m);
  bind_systems(m);
}

}  // namespace fieldfit::bindings
