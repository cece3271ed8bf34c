#include "kernels/kernel.hpp"

namespace koopset {

Kernel::~Kernel() {
  for (auto& place : idle_) delete place.load();
}

std::unique_ptr<KernelWorkspace> Kernel::borrow() const {
  for (auto& place : idle_) {
    if (std::unique_ptr<KernelWorkspace> found{place.exchange(nullptr)}) return found;
  }
  return workspace(Precision::kDouble);
}

void Kernel::give_back(std::unique_ptr<KernelWorkspace> workspace) const noexcept {
  for (auto& place : idle_) {
    if (workspace) workspace.reset(place.exchange(workspace.release()));
  }
}

}  // namespace koopset
