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
using py::literals::operator""_a;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

inline Matrix::ConstMapType rows_of(const Array& array) {
  return {array.data(), array.shape(0), array.shape(1)};
}

// A pool whose caller looks for Ctrl-C, and calls `report` with the GIL held.
inline ThreadPool watched(int threads, const std::function<void()>& report = {}) {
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

// A file adds its names to the module by defining one of these.
struct Binding {
  explicit Binding(void (*bind)(py::module_&)) noexcept : bind(bind) { first = this; }
  static inline const Binding* first = nullptr;
  void (*bind)(py::module_&);
  const Binding* next = first;
};

}  // namespace koopset::bindings
