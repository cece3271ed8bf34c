// Built once for each instruction set, under the name KOOPSET_MODULE.
#include <string>

#include "bindings/common.hpp"

PYBIND11_MODULE(KOOPSET_MODULE, module) {
  using koopset::bindings::Binding;
  for (const Binding* part = Binding::first; part != nullptr; part = part->next) part->bind(module);

  module.attr("compiler") = KOOPSET_COMPILER;
  module.attr("eigen") = std::to_string(EIGEN_WORLD_VERSION) + "." +
                         std::to_string(EIGEN_MAJOR_VERSION) + "." +
                         std::to_string(EIGEN_MINOR_VERSION);
#ifdef _OPENMP
  module.attr("openmp") = true;
#else
  module.attr("openmp") = false;
#endif
}
