// Built without any -m flag, so that it can say which of the other modules is safe to import.
#include <Python.h>

namespace {

// The builtins also check that the operating system saves the wide registers.
PyObject* runnable_variants() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
      return Py_BuildValue("[sss]", "baseline", "avx2", "avx512");
    }
    return Py_BuildValue("[ss]", "baseline", "avx2");
  }
#endif
  return Py_BuildValue("[s]", "baseline");
}

}  // namespace

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): Python fixes this name
  static PyModuleDef definition{PyModuleDef_HEAD_INIT, "_cpu", {}, 0, {}, {}, {}, {}, {}};
  PyObject* module = PyModule_Create(&definition);
  PyObject* variants = runnable_variants();
  if (module != nullptr && PyModule_AddObjectRef(module, "variants", variants) < 0)
    Py_CLEAR(module);
  Py_XDECREF(variants);
  return module;
}
