// The extension module, with the runtime's own settings.
#include "bindings.hpp"

PYBIND11_MODULE(_core, m) {
  using namespace fieldfit;
  pybind11::register_exception<NotConverged>(m, "NotConverged");
  m.def("set_threads", &set_threads);
  pybind11::class_<Team>(m, "Team")
      .def(pybind11::init())
      .def("join", &Team::join)
      .def("cancel", &Team::cancel)
      .def("leave", [](Team& self) { bindings::unlocked([&] { self.leave(); }); });
  m.def("set_watcher", &bindings::set_watcher);
  m.def("solves_made", [] { return solves_made(); });
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (int k = 0; k < simd::available_count(); ++k) names.push_back(simd::available(k).name);
    return names;
  });
  m.def("use_instruction_set", [](int index) {
    require(index >= 0 && index < simd::available_count(), "this processor lacks that set");
    simd::activate(index);
  });
  bindings::bind_covariance(m);
  bindings::bind_geometry(m);
  bindings::bind_vecchia(m);
  bindings::bind_lattice(m);
  bindings::bind_kriging(m);
  bindings::bind_series(m);
  bindings::bind_tapered(m);
  bindings::bind_gmrf(m);
}
