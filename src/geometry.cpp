// Layouts of sites: on a lattice, or scattered.
#include "bindings.hpp"
#include "fieldfit/geometry/distances.hpp"
#include "fieldfit/geometry/layout.hpp"
#include "fieldfit/geometry/tree.hpp"

namespace fieldfit::bindings {

void bind_geometry(py::module_& m) {
  m.def("nearest", [](const Array& data, const Array& places, Index count) {
    const Coordinates sites = coordinates(data), targets = coordinates(places);
    require_same_dimension(sites, targets);
    require(count > 0 && count <= sites.count && sites.dimension <= 3,
            "this needs at most 3 axes, and as many sites as are sought");
    Array distances({targets.count, count});
    py::array_t<Index> numbers({targets.count, count});
    double* to_distances = distances.mutable_data();
    Index* to_numbers = numbers.mutable_data();
    unlocked([&] {
      const Tree tree(to_positions(sites), {1, 0, 0, 1, 1}, 24);
      const auto centres = to_positions(targets);
      const auto all = [](int) { return true; };
      parallel_for(targets.count, 512, [&](Index first, Index last) {
        Nearest found{int(count)};
        for (Index at = first; at < last; ++at) {
          tree.nearest(centres[at], all, all, found);
          require(found.size() == count, "coordinates must be finite");
          for (int k = 0; k < count; ++k) {
            to_distances[at * count + k] = std::sqrt(found.squared_distance(k));
            to_numbers[at * count + k] = tree.items[found.item(k)].index;
          }
        }
      });
    });
    return py::make_tuple(distances, numbers);
  });
  m.def("distances_to", [](const Mask& marked, const std::vector<double>& steps) {
    const Index axes = marked.ndim();
    require(axes >= 1 && axes <= 3 && axes == std::ssize(steps) && marked.size() > 0,
            "this needs cells on 1 to 3 axes, and a step for each axis");
    Triple shape{1, 1, 1};
    Position spacing{1, 1, 1};
    std::copy_n(marked.shape(), axes, shape.end() - axes);
    std::ranges::copy(steps, spacing.end() - axes);
    Array out(std::vector(marked.shape(), marked.shape() + axes));
    double* to = out.mutable_data();
    const auto* flags = reinterpret_cast<const std::uint8_t*>(marked.data());
    unlocked([&] { distances_to(flags, shape, spacing, to); });
    return out;
  });
  Shared<Layout>(m, "Layout")
      .def_static("lattice",
                  [](const Triple& shape, const std::array<Position, 3>& steps, const Mask& mask,
                     const std::optional<Array>& noise) {
                    const Lattice lattice{shape, steps};
                    lattice.check();
                    require(mask.size() == lattice.cells(), "the mask must have one flag per cell");
                    const auto own = per_site(noise, noise ? noise->size() : 0);
                    const auto* flags = reinterpret_cast<const std::uint8_t*>(mask.data());
                    return unlocked([&] { return std::make_shared<Layout>(lattice, flags, own); });
                  })
      .def_static("points", [](const Array& array, const std::optional<Array>& noise) {
        const Coordinates sites = coordinates(array);
        const auto own = per_site(noise, sites.count);
        return unlocked([&] { return std::make_shared<Layout>(sites, own); });
      });
}

}  // namespace fieldfit::bindings
