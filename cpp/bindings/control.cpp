#include "bindings/common.hpp"
#include "control/feedback.hpp"

namespace koopset::bindings {
namespace {

py::tuple feedback_costs(const Array& plants, const Vector& shrink, const Matrix& weight,
                         const Matrix& initial, const Matrix& gain, int threads) {
  const FeedbackCosts problem{rows_of(plants), shrink, weight, initial};
  Array costs(plants.shape(0));
  Array gradients({plants.shape(0), gain.rows(), gain.cols()});
  double* cost = costs.mutable_data();
  double* gradient = gradients.mutable_data();
  {
    const py::gil_scoped_release no_gil;
    problem.evaluate(gain, cost, gradient, watched(threads));
  }
  return py::make_tuple(costs, gradients);
}

void bind_control(py::module_& module) { module.def("feedback_costs", feedback_costs); }

const Binding control_names(bind_control);

}  // namespace
}  // namespace koopset::bindings
