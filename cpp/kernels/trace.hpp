// k(A, B) = Tr(AᵀB)
#pragma once

#include <memory>

#include "kernels/kernel.hpp"

namespace koopset {

class TraceKernel final : public Kernel {
 public:
  using Kernel::Kernel;
  std::unique_ptr<KernelWorkspace> workspace(Precision precision) const override;
};

}  // namespace koopset
