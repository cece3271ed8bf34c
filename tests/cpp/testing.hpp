// Registers tests, and builds the problems that they share.
#pragma once

#include <cmath>
#include <memory>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "hmc/random.hpp"
#include "kernels/koopman.hpp"
#include "targets/mass_matrix.hpp"

namespace koopset::testing {

struct Test {
  Test(const char* name, void (*body)()) noexcept : name(name), body(body), next(first) {
    first = this;
  }
  static inline const Test* first = nullptr;
  const char* name;
  void (*body)();
  const Test* next;
};

inline void expect(bool holds, const std::string& claim) {
  if (!holds) throw std::runtime_error("expected " + claim);
}

inline void expect_below(double value, double limit, const std::string& what) {
  expect(value < limit, what + " below " + std::to_string(limit) + ": " + std::to_string(value));
}

inline Vector normal(Index size, std::uint64_t stream) {
  Vector values(size);
  Random(1, stream).fill_normal(values);
  return values;
}

inline Matrix normal_matrix(Index size, std::uint64_t stream) {
  return Matrix::ConstMapType(normal(size * size, stream).data(), size, size);
}

inline std::shared_ptr<KoopmanKernel> koopman(Index size, int order = 2) {
  KoopmanSettings settings;
  settings.nominal = normal_matrix(size, 0);
  settings.nominal *= 0.8 / settings.nominal.norm();
  settings.order = order;
  settings.horizons = {11};
  return std::make_shared<KoopmanKernel>(settings);
}

inline std::shared_ptr<MassMatrix> unit_mass(Index size) {
  const Matrix identity = Matrix::Identity(size, size);
  return kronecker_mass(identity, identity);
}

// How often this thread has called operator new.
long allocations();

}  // namespace koopset::testing
