// Measures a stack of points, one a row. A point that cannot be measured gives NaN.
#pragma once

#include "kernels/kernel.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

Vector similarities(const Kernel& kernel, const Matrix::ConstMapType& points,
                    const ThreadPool& pool);

// Writes each row's ∂d/∂x too, unless `gradients` is null.
Vector distances(const Kernel& kernel, const Matrix::ConstMapType& points, double* gradients,
                 const ThreadPool& pool);

}  // namespace koopset
