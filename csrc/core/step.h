// An optimizer's step, U ← polar_factor(U − lr·D), but for the polar factor itself.
#pragma once

#include "algebra.h"

namespace torch_polar::core {

enum class Direction { kGradient, kMomentum, kAdam, kMatrixAdam };

inline Direction direction_of(bool averages, bool squares, bool per_matrix) {
  return Direction(averages + squares + per_matrix);
}

struct Rule {
  Direction direction;
  bool maximize;
  double lr, beta1, beta2, eps;
  double correction1, root2;  // 1 − β₁ᵗ and √(1 − β₂ᵗ)

  TP_SHARED bool has_average() const { return direction != Direction::kGradient; }
  // Such an average lives in the tangent space, and must be carried to the new point.
  TP_SHARED bool is_tangent() const { return has_average() && direction != Direction::kMatrixAdam; }
};

// z ← z − u·sym(uᴴz), its part in the tangent space at u. `squares` is working space.
template <class Algebra, class Matrix>
TP_SHARED void project(Algebra& a, const Matrix* squares, Matrix u, Matrix z) {
  const Matrix s = squares[0], adjoint = squares[1];
  a.inner(s, u, z, false);
  a.adjoint(adjoint, s);
  a.combine(s, a.real(0.5), s, a.real(0.5), adjoint, a.real(0));
  a.multiply(z, a.real(-1), u, s, a.real(1), z, 0);
}

// u ← u − lr·D, up to a scale, after updating the moments. `tall` holds u, the gradient, its
// average and Adam's second moment; matrix Adam's is `norm_square`.
template <class Algebra, class Matrix>
TP_SHARED void descend(Algebra& a, const Matrix* squares, const Matrix* tall,
                       typename Algebra::Real& norm_square, const Rule& rule) {
  using T = typename Algebra::Scalar;
  const Matrix u = tall[0], grad = tall[1], average = tall[2];
  const T sign = rule.maximize ? -1 : 1;
  const auto zero = a.real(0);
  if (rule.is_tangent()) project(a, squares, u, grad);
  if (rule.has_average()) {
    a.combine(average, a.real(T(rule.beta1)), average, a.real(sign * T(1 - rule.beta1)), grad,
              zero);
  }
  if (rule.direction == Direction::kMatrixAdam) {
    norm_square = T(rule.beta2) * norm_square + T(1 - rule.beta2) * a.norm2(grad);
    const auto size = a.sqrt(norm_square) / T(rule.root2) + T(rule.eps);
    const auto rate = size > 0 ? T(rule.lr / rule.correction1) / size : zero;
    a.combine(u, a.real(1), u, -rate, average, zero);
  } else if (rule.direction == Direction::kAdam) {
    const T beta = T(rule.beta2), rest = T(1 - rule.beta2), eps = T(rule.eps * rule.root2);
    const T rate = T(rule.lr * rule.root2 / rule.correction1);
    a.for_parts(u, tall[3], grad, average, [=](auto& point, auto& square, auto g, auto mean) {
      square = beta * square + rest * g * g;
      const auto size = Algebra::sqrt(square) + eps;
      point -= size > 0 ? rate * mean / size : size;  // with eps = 0, zeros would give 0 / 0
    });
  } else {
    // The polar factor ignores scale, and this form holds for lr = inf too.
    const double lr = rule.has_average() ? rule.lr / rule.correction1 : rule.lr;
    const T kept = T(lr > 1 ? 1 / lr : 1), moved = T(lr > 1 ? 1 : lr);
    a.combine(u, a.real(kept), u, a.real(rule.has_average() ? -moved : -sign * moved),
              rule.has_average() ? average : grad, zero);
  }
}

}  // namespace torch_polar::core
