// The dense algebra that sets up a mass matrix. LAPACK's last bits depend on its thread count, and
// would carry that into every draw.
#pragma once

#include <optional>

#include "linalg/types.hpp"

namespace koopset {

// `a` with the padding that a Product expects.
Matrix padded_copy(const Matrix& a);

Matrix product(const Matrix& a, const Matrix& b);

// The upper-triangular R with RᵀR = a, if `a` is positive definite.
std::optional<Matrix> cholesky(Matrix a);

// The R of a QR factorisation, for at least as many rows as columns. Its positive diagonal makes it
// unique, so that a change of units rescales it and does not rotate it.
Matrix qr_triangle(Matrix a);

Matrix upper_inverse(const Matrix& r);

}  // namespace koopset
