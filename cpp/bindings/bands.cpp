#include "bands/spread.hpp"
#include "bindings/common.hpp"

namespace koopset::bindings {
namespace {

Array spread_of_runs(const Array& runs, const Array& nominal, const Array& cap, int threads) {
  const Spread job{rows_of(runs), nominal.data(), cap.data()};
  Array result({Index{3}, Index{runs.shape(1)}});
  double* out = result.mutable_data();
  {
    const py::gil_scoped_release no_gil;
    job.run(out, watched(threads));
  }
  return result;
}

void bind_bands(py::module_& module) { module.def("spread", spread_of_runs); }

const Binding band_names(bind_bands);

}  // namespace
}  // namespace koopset::bindings
