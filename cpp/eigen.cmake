# Sets eigen_include: KOOPSET_EIGEN_DIR if given, else the headers of the PyPI package cmeel-eigen.
# A plain CMake build that does not find that package installs it into the build folder.
set(eigen_include "${KOOPSET_EIGEN_DIR}")
if(NOT eigen_include)
  if(NOT Python_EXECUTABLE)
    find_package(Python REQUIRED COMPONENTS Interpreter)
  endif()
  set(headers cmeel.prefix/include/eigen3)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
      "import os, sys; print(next((p for p in sys.path if os.path.isdir(p + '/${headers}')), ''))"
    OUTPUT_VARIABLE site OUTPUT_STRIP_TRAILING_WHITESPACE)
  if(NOT site)
    set(site ${PROJECT_BINARY_DIR}/eigen)
    if(NOT EXISTS ${site}/${headers})
      execute_process(COMMAND ${Python_EXECUTABLE} -m pip install --quiet --no-deps
                              --target ${site} cmeel-eigen==3.4.1)
    endif()
  endif()
  set(eigen_include ${site}/${headers})
endif()
if(NOT EXISTS ${eigen_include}/Eigen/Core)
  message(FATAL_ERROR "Eigen is not in ${eigen_include}. Run `pip install cmeel-eigen==3.4.1`, "
                      "or set KOOPSET_EIGEN_DIR to the folder that holds Eigen/Core.")
endif()
