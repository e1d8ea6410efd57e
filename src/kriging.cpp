// Kriging from a summary of the data.
#include "bindings.hpp"
#include "fieldfit/kriging/local_kriging.hpp"

namespace fieldfit::bindings {
namespace {

py::tuple krige_locally(const Covariance& covariance, const Array& data,
                        const std::optional<Array>& noise, const Array& vectors,
                        const Array& places, int budget, bool by_data) {
  const Coordinates sites = coordinates(data), targets = coordinates(places);
  require_same_dimension(sites, targets);
  require(covariance.terms.size() == 1 && budget > 1 && sites.dimension <= 3,
          "local kriging needs one term, a budget above 1, and at most 3 axes");
  const Index count = rows(vectors, sites.count);
  const auto own = per_site(noise, sites.count);
  Array means({count, targets.count}), variances(targets.count);
  double *mean = means.mutable_data(), *variance = variances.mutable_data();
  unlocked([&] {
    local_kriging(covariance, sites, own, vectors.data(), count, targets, budget,
                  by_data ? Tiling::kByData : Tiling::kByTargets, mean, variance);
  });
  return py::make_tuple(means, variances);
}

}  // namespace

void bind_kriging(py::module_& m) { m.def("krige_locally", &krige_locally); }

}  // namespace fieldfit::bindings
