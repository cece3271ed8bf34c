#include "rollout/lifting.hpp"

namespace koopset {

void ProgramLifting::lift(Matrix& block) const {
  Index row = window_;
  block.row(row).setOnes();
  for (const auto& [left, right, shift, low, high] : program_) {
    block.row(++row) = block.row(left).array() * block.row(right).array() + shift;
    if (high < kInfinity) block.row(row) = block.row(row).cwiseMax(low).cwiseMin(high);
  }
}

}  // namespace koopset
