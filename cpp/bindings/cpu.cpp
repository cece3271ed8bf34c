// Built without any -m flag, so that it can say which of the other modules is safe to import.
#include <Python.h>

#include "runtime/cpu.hpp"

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): Python fixes this name
  static PyModuleDef definition{PyModuleDef_HEAD_INIT, "_cpu", {}, 0, {}, {}, {}, {}, {}};
  PyObject* module = PyModule_Create(&definition);
  if (module != nullptr && PyModule_AddIntConstant(module, "best", koopset::best_variant()) < 0) {
    Py_CLEAR(module);
  }
  return module;
}
