#pragma once

#include <Eigen/Core>
#include <limits>

namespace koopset {

using Eigen::Index;
using Vector = Eigen::VectorXd;
using Indices = Eigen::Matrix<Index, Eigen::Dynamic, 1>;

// Row-major, like NumPy: a matrix and its flattened form share their memory.
template <class Scalar>
using MatrixOf = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Matrix = MatrixOf<double>;

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

}  // namespace koopset
