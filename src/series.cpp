// Kalman's filter on a line.
#include "bindings.hpp"
#include "fieldfit/series/kalman.hpp"
#include "fieldfit/series/lags.hpp"
#include "fieldfit/series/markov.hpp"
#include "fieldfit/series/waves.hpp"

namespace fieldfit::bindings {
namespace {

py::tuple filtered(const Layout& layout, int order, double step, double variance, double nugget,
                   const Array& vectors) {
  MarkovTotals totals;
  Array out = mapped(vectors, layout.sites(), [&](auto... arguments) {
    totals = markov_solve({order, step, variance, nugget}, layout, arguments...);
  });
  return py::make_tuple(out, totals.trace, totals.squared_trace, totals.least_pivot);
}

template <auto Pass>
Array passed(const Kalman& self, const Array& vectors) {
  return mapped(vectors, self.line().sites(),
                [&](auto... arguments) { (self.*Pass)(arguments...); });
}

Array product_on_line(const Line& line, const Covariance& covariance, const Array& vectors) {
  const Index n = line.sites();
  return mapped(vectors, n, [&](const double* in, Index count, double* out) {
    const States states({&covariance, 1}, line);
    run_tasks(count, [&](Index k) {
      multiply_on_line({&covariance, 1}, states, line, in + k * n, out + k * n);
    });
  });
}

py::tuple along(const Kalman& self, const Covariances& changes, const Array& vector) {
  const Index count = Index(changes.size()), n = self.line().sites();
  require(vector.size() == n, "the vector must have one value per site");
  Array traces(count), products({count, n});
  double *trace = traces.mutable_data(), *product = products.mutable_data();
  unlocked([&] { self.along(changes, vector.data(), trace, product); });
  return py::make_tuple(traces, products);
}

}  // namespace

void bind_series(py::module_& m) {
  m.def("smooth_past", [](const Array& times, const Array& values, double lag, double first) {
    require(times.size() == values.size() && lag > 0,
            "this needs a time for each value, and a lag");
    Array out(times.size());
    smooth_past(std::span(times.data(), times.size()), values.data(), lag, first,
                out.mutable_data());
    return out;
  });
  m.def("waves", [](const Array& frequencies, const Array& times) {
    Array out({2 * frequencies.size(), times.size()});
    double* to = out.mutable_data();
    unlocked([&] {
      waves(std::span(frequencies.data(), frequencies.size()),
            std::span(times.data(), times.size()), to);
    });
    return out;
  });
  m.def("markov_solve", &filtered);
  Shared<Line>(m, "Line")
      .def(py::init([](const Array& steps) {
        return unlocked(
            [&] { return std::make_shared<Line>(std::span(steps.data(), steps.size())); });
      }))
      .def("multiply", &product_on_line);
  py::class_<Kalman>(m, "Kalman")
      .def(py::init([](std::shared_ptr<Line> line, const Covariance& covariance,
                       const std::optional<Array>& noise) {
        const auto own = per_site(noise, given(line)->sites());
        return unlocked([&] { return std::make_unique<Kalman>(line, covariance, own); });
      }))
      .def_property_readonly("log_determinant", &Kalman::log_determinant)
      .def_property_readonly("least_pivot", &Kalman::least_pivot)
      .def("whiten", &passed<&Kalman::whiten>)
      .def("colour", &passed<&Kalman::colour>)
      .def("solve", &passed<&Kalman::solve>)
      .def("smooth", &passed<&Kalman::smooth>)
      .def("along", &along)
      .def("variances", [](const Kalman& self) {
        Array out(self.line().sites());
        double* to = out.mutable_data();
        unlocked([&] { self.variances(to); });
        return out;
      });
}

}  // namespace fieldfit::bindings
