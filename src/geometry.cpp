// Layouts of sites: on a lattice, or scattered.
#include "bindings.hpp"
#include "fieldfit/geometry/layout.hpp"

namespace fieldfit::bindings {

void bind_geometry(py::module_& m) {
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
