// The Python layer has checked every argument by the time it gets here.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <functional>

#include "linalg/types.hpp"
#include "runtime/denormals.hpp"
#include "runtime/parallel.hpp"

namespace koopset::bindings {

namespace py = pybind11;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

inline Matrix::ConstMapType rows_of(const Array& array) {
  return {array.data(), array.shape(0), array.shape(1)};
}

// A team whose caller looks for Ctrl-C, and calls `report` with the GIL held.
inline Team watched(int threads, const std::function<void()>& report = {}) {
  return {threads, [report] {
            const py::gil_scoped_acquire gil;
            if (PyErr_CheckSignals() != 0) throw py::error_already_set();
            if (report) report();
          }};
}

// Held by a worker while it runs a user's Python function.
struct InPython {
  FlushDenormals keep_denormals{false};
  py::gil_scoped_acquire gil;
};

void bind_kernels(py::module_& module);
void bind_sampling(py::module_& module);
void bind_rollout(py::module_& module);

}  // namespace koopset::bindings
