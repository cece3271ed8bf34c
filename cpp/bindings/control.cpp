#include "bindings/common.hpp"
#include "control/search.hpp"

namespace koopset::bindings {
namespace {

design::Loops as_loops(Index states, const Array& open, const Array& entry, const Array& reading) {
  const auto stack = [](const Array& array) {
    return design::MatrixStack{array.data(), array.shape(0), array.shape(1), array.shape(2)};
  };
  return {states, stack(open), stack(entry), stack(reading)};
}

py::tuple loop_costs(Index states, const Array& open, const Array& entry, const Array& reading,
                     const Matrix& gain, bool with_gradients, int threads) {
  const design::Loops loops = as_loops(states, open, entry, reading);
  const auto wanted = with_gradients ? design::Wanted::kGradient : design::Wanted::kCost;
  design::LoopCosts found;
  {
    const py::gil_scoped_release no_gil;
    design::Crew::run(watched(threads), [&](const design::Share& share) {
      found = loops.evaluate(gain, loops.all(), wanted, share);
    });
  }
  return py::make_tuple(found.costs, found.gradients);
}

Matrix robust_gain(Index states, const Array& open, const Array& entry, const Array& reading,
                   const std::vector<Matrix>& starts, double cap, double margin, int sample,
                   int trial_steps, int steps, int rounds, double tolerance, double damping,
                   int threads) {
  const design::Loops loops = as_loops(states, open, entry, reading);
  const design::SearchSettings settings{cap,   margin, sample,    trial_steps,
                                        steps, rounds, tolerance, damping};
  const py::gil_scoped_release no_gil;
  return design::robust_gain(loops, starts, settings, watched(threads));
}

void bind_control(py::module_& module) {
  module.def("loop_costs", loop_costs);
  module.def("robust_gain", robust_gain);
}

const Binding control_names(bind_control);

}  // namespace
}  // namespace koopset::bindings
