// The numbers of an optimizer's step, as the bindings hand them to core/step.h.
#pragma once

#include "algebra.h"

namespace torch_polar::core {

// In the order of MOMENTS in torch_polar/optim/_directions.py.
enum class Direction { kAdam, kMatrixAdam, kMuon, kMomentum, kGradient };

// A normalized direction moves no real or imaginary part by more than this many times lr.
constexpr double kLongestMove = 7;
constexpr int kShortenings = 16;
// The root mean square of the entries of Muon's direction for a square matrix: about Adam's.
constexpr double kMuonSize = 0.3;

struct Rule {
  Direction direction;
  bool maximize;
  double length;  // of the matrices' long side
  double lr, beta1, beta2, eps;
  double correction1, root2;  // 1 − β₁ᵗ and √(1 − β₂ᵗ)
  double grad_eps = 0;        // of the gradient's dtype, if that is coarser than the step's

  TP_SHARED bool has_average() const { return direction != Direction::kGradient; }
  // Whether the size of D is independent of the gradient's.
  TP_SHARED bool is_normalized() const { return direction < Direction::kMomentum; }
};

// How many moments the direction of this number keeps, or −1 if there is no such direction.
constexpr int moments_of(long long direction) {
  constexpr int counts[] = {2, 2, 1, 1, 0};
  return direction >= 0 && direction < 5 ? counts[direction] : -1;
}

}  // namespace torch_polar::core
