// A mass matrix M, held as a factor W of its inverse. Chains move with unit mass in coordinates ξ,
// and W ξ is their perturbation of the nominal.
#pragma once

#include <memory>

#include "linalg/types.hpp"

namespace koopset {

class MassMatrix {
 public:
  virtual ~MassMatrix() = default;
  virtual std::unique_ptr<MassMatrix> clone() const = 0;  // for another thread
  // The same to single precision, where that is quicker.
  virtual std::unique_ptr<MassMatrix> rounded() const { return clone(); }
  virtual Index dimension() const = 0;
  virtual void pushforward(const Vector& coordinates, Vector& perturbation) = 0;  // W ξ
  virtual void pullback(const Vector& gradient, Vector& by_coordinates) = 0;      // Wᵀ g
};

// W in compressed sparse columns: entry-wise scales, masks, and smoothing in time.
std::shared_ptr<MassMatrix> sparse_mass(const Vector& values, const Indices& entries,
                                        const Indices& starts);

// W ξ = U Ξ V, with U of size d×r and V of size c×d. The zero rows of U cost nothing.
std::shared_ptr<MassMatrix> kronecker_mass(const Matrix& left, const Matrix& right);

// A dense W on the free entries. Only W Wᵀ matters to the law, so W is taken lower triangular,
// which halves the memory traffic that bounds its two products.
std::shared_ptr<MassMatrix> triangular_mass(const Matrix& factor, const Indices& entries);

}  // namespace koopset
