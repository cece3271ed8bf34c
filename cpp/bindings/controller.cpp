#include <cmath>
#include <optional>

#include "bindings/common.hpp"
#include "controller/linear_controller.hpp"

namespace koopset::bindings {
namespace {

template <class Real>
using Signal = py::array_t<Real, py::array::c_style | py::array::forcecast>;

template <class Real>
std::vector<Real> listed(const py::handle& values) {
  const auto array = values.cast<Signal<Real>>();
  return {array.data(), array.data() + array.size()};
}

template <class Real>
controller::SparseMap<Real> sparse_map(const py::handle& rows) {
  return {listed<int>(rows.attr("indptr")), listed<int>(rows.attr("indices")),
          listed<Real>(rows.attr("data"))};
}

template <class Real>
controller::LinearController<Real> linear_controller(const py::object& from) {
  const auto map = [&](const char* name) { return sparse_map<Real>(from.attr(name)); };
  const std::vector<Real> table = listed<Real>(from.attr("channels"));
  std::vector<controller::Channel<Real>> channels;
  for (std::size_t k = 0; k < table.size(); k += 5) {
    channels.push_back({table[k], table[k + 1], table[k + 2], table[k + 3], table[k + 4]});
  }
  return {map("advance"),
          map("forecast"),
          map("output"),
          map("rest"),
          map("start"),
          map("push"),
          map("guard"),
          listed<Real>(from.attr("guard_bounds")),
          from.attr("creep").cast<Real>(),
          from.attr("integrals").cast<int>(),
          from.attr("clipped").cast<Real>(),
          from.attr("outputs").cast<int>(),
          listed<Real>(from.attr("centre")),
          channels};
}

template <class Real, class Test>
bool every(const Signal<Real>& values, Test test) {
  return std::all_of(values.data(), values.data() + values.size(), test);
}

// The status and the input. None, with nothing changed, if a number is not allowed: looking for one
// here is much quicker than in NumPy.
template <class Real>
py::object step_once(const controller::LinearController<Real>& self, Signal<Real>& memory,
                     const Signal<Real>& measured, const Signal<Real>& reference,
                     const std::optional<Signal<Real>>& previous) {
  const auto finite = [](Real value) { return std::isfinite(value); };
  if (!every(measured, [](Real value) { return !std::isinf(value); }) ||
      !every(reference, finite) || (previous && !every(*previous, finite))) {
    return py::none();
  }
  const auto view = self.view(memory.mutable_data());
  const auto status =
      self.step(view, measured.data(), reference.data(), previous ? previous->data() : nullptr);
  return py::make_tuple(static_cast<int>(status), Signal<Real>(self.inputs(), view.input));
}

// The memory after a reset, or that of a controller whose last input and perhaps state are known.
template <class Real>
Signal<Real> memory_of(const controller::LinearController<Real>& self, const py::object& input,
                       const py::object& state) {
  Signal<Real> memory(self.memory_size());
  std::fill_n(memory.mutable_data(), memory.size(), Real{0});
  const auto view = self.view(memory.mutable_data());
  const auto set = [](const py::object& values, Real* to, Real* flag) {
    if (values.is_none()) return;
    const std::vector<Real> numbers = listed<Real>(values);
    std::copy(numbers.begin(), numbers.end(), to);
    *flag = 1;
  };
  set(input, view.input, view.has_input);
  set(state, view.state, view.has_state);
  return memory;
}

template <class Real>
void bind_precision(py::module_& module, const char* name) {
  py::class_<controller::LinearController<Real>>(module, name, py::module_local())
      .def(py::init(&linear_controller<Real>))
      .def("memory", memory_of<Real>)
      .def("step", step_once<Real>);
}

void bind_controller(py::module_& module) {
  bind_precision<double>(module, "DoubleController");
  bind_precision<float>(module, "SingleController");
}

const Binding controller_names(bind_controller);

}  // namespace
}  // namespace koopset::bindings
