# The instruction sets. Sets flags_NAME for each, and `variants` to those that get a Python module.
set(flags_baseline "")
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 -mavx512f -mavx512dq -mavx2 -mfma)
set(flags_native -march=native)

set(variants ${KOOPSET_VARIANTS})
if(variants STREQUAL "host" OR variants STREQUAL "all")
  set(variants baseline)
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    list(APPEND variants avx2 avx512)
  endif()
endif()

if(KOOPSET_PYTHON AND KOOPSET_VARIANTS STREQUAL "host" AND NOT CMAKE_CROSSCOMPILING)
  file(WRITE ${PROJECT_BINARY_DIR}/host.cpp
       "#include \"${CMAKE_CURRENT_LIST_DIR}/runtime/cpu.hpp\"\n"
       "int main() { return koopset::best_variant(); }\n")
  try_run(best compiled ${PROJECT_BINARY_DIR}/host ${PROJECT_BINARY_DIR}/host.cpp)
  list(LENGTH variants count)
  if(compiled AND best LESS count)
    list(GET variants ${best} variants)
  endif()
endif()
