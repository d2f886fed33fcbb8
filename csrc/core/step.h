// An optimizer's step, U ← polar_factor(U − lr·D). torch_polar/optim/_directions.py is its twin.
#pragma once

#include "polar.h"
#include "rule.h"

namespace torch_polar::core {

// z ← z − u·sym(uᴴz), its part in the tangent space at u. `squares` is working space.
template <class Algebra, class Matrix>
TP_SHARED void project(Algebra& a, const Matrix* squares, Matrix u, Matrix z) {
  const Matrix s = squares[0], adjoint = squares[1];
  a.inner(s, u, z, false);
  a.adjoint(adjoint, s);
  a.combine(s, a.real(0.5), s, a.real(0.5), adjoint, a.real(0));
  a.multiply(z, a.real(-1), u, s, a.real(1), z, 0);
}

constexpr int kStepTall = 4;
enum class Input { kPoint, kGradient, kAverage, kSquare };

template <class Algebra>
class Step : Polar<Algebra> {
  using Base = Polar<Algebra>;
  using Base::a, Base::c, Base::max, Base::swap;
  using Matrix = typename Algebra::Matrix;
  using Real = typename Algebra::Real;
  using T = typename Algebra::Scalar;

 public:
  // `space` points to kSquares matrices of n×n, and `tall` to kStepTall of the point's shape.
  TP_SHARED Step(Algebra& algebra, const Matrix* space, const Matrix* tall, const Rule& numbers)
      : Base(algebra, space),
        squares(space),
        rule(numbers),
        point(tall[0]),
        next(tall[1]),
        average(tall[2]),
        spare(tall[3]) {}

  // Takes the step. load(Input, Matrix) and store(Input, Matrix) reach the parameter's tensors.
  // `norm_square` is matrix Adam's second moment.
  template <class Load, class Store>
  TP_SHARED void take(Load load, Store store, Real& norm_square) {
    const Direction direction = rule.direction;
    load(Input::kPoint, point), load(Input::kGradient, next);
    if (direction == Direction::kMomentum || direction == Direction::kMuon) cap_gradient();
    if (direction == Direction::kMomentum || direction == Direction::kAdam) {
      project(a, squares, point, next);
    }
    const Real rounding = direction == Direction::kMuon ? project_above_rounding() : c(0);
    if (rule.has_average()) {
      load(Input::kAverage, average);
      a.combine(average, c(rule.beta1), average, c(sign() * (1 - rule.beta1)), next, c(0));
    }

    if (direction == Direction::kAdam) {
      load(Input::kSquare, spare);
      move_by_adam(spare);
      store(Input::kSquare, spare);
    } else if (direction == Direction::kMatrixAdam) {
      move_by_matrix_adam(norm_square);
    } else if (direction == Direction::kMuon) {
      move_by_muon(rounding);
    } else {
      move_by_gradient();
    }
    retract();

    // Adam's average is not carried along, since its entrywise second moment cannot be.
    if (direction == Direction::kMomentum) project(a, squares, next, average);
    if (rule.has_average()) store(Input::kAverage, average);
    store(Input::kPoint, next);
  }

 private:
  const Matrix* squares;
  const Rule rule;
  // `next` holds the gradient, then U − lr·D up to a scale, and at last the new point.
  Matrix point, next, average, spare;

  TP_SHARED double sign() const { return rule.maximize ? -1 : 1; }

  // Scales down a gradient near the largest number, whose projection could overflow.
  TP_SHARED void cap_gradient() {
    const Real peak = a.peak(next), most = c(sizeof(T) == 4 ? 0x1p100 : 0x1p1000);
    if (!a.all(!(peak > most))) a.combine(next, most / max(peak, most), next, c(0), next, c(0));
  }

  TP_SHARED void move_by_gradient() {
    // The polar factor ignores scale, and this form holds for lr = inf too.
    const double lr = rule.has_average() ? rule.lr / rule.correction1 : rule.lr;
    const double kept = lr > 1 ? 1 / lr : 1, moved = lr > 1 ? 1 : lr;
    a.combine(next, c(kept), point, c(rule.has_average() ? -moved : -sign() * moved),
              rule.has_average() ? average : next, c(0));
  }

  TP_SHARED void move_by_adam(Matrix second) {
    const T beta = T(rule.beta2), rest = T(1 - rule.beta2), eps = T(rule.eps * rule.root2);
    const T rate = T(rule.lr * rule.root2 / rule.correction1), most = T(kLongestMove * rule.lr);
    a.for_parts(next, second, point, average, [=](auto& g, auto& square, auto u, auto mean) {
      square = beta * square + rest * g * g;
      const auto size = Algebra::sqrt(square) + eps;
      auto move = size > 0 ? rate * mean / size : size;  // with eps = 0, zeros would give 0 / 0
      move = move > most ? most : move;
      g = u - (move < -most ? -most : move);
    });
  }

  TP_SHARED void move_by_matrix_adam(Real& square) {
    square = T(rule.beta2) * square + T(1 - rule.beta2) * a.norm2(next);
    const Real size = a.sqrt(square) / T(rule.root2) + T(rule.eps);
    const Real rate = size > 0 ? T(rule.lr / rule.correction1) / size : c(0);
    a.combine(next, c(1), point, -rate, average, c(0));
  }

  // The gradient ← its tangent part, or zero if that is only rounding. Returns the rounding's size.
  // A normal part in Muon's average would turn tangent as the point moves, and be scaled up.
  TP_SHARED Real project_above_rounding() {
    const Real scale = this->normalize(next);
    const Real norm = a.sqrt(a.norm2(next));
    project(a, squares, point, next);
    const Real least = max(c(32 * Base::eps), c(rule.grad_eps)) * norm;
    a.combine(next, a.sqrt(a.norm2(next)) > least ? 1 / scale : c(0), next, c(0), next, c(0));
    return Base::eps * norm / scale;
  }

  // D is X·q(XᴴX), with X the tangent part of Nesterov's look-ahead, and q the polynomial that
  // brings all but the smallest singular values near 1. Only n×n matrices are iterated on.
  TP_SHARED void move_by_muon(Real rounding) {
    // Each row is an odd quintic ax + bx³ + cx⁵. The first four take [0.005, 1] into [0.9, 1.1].
    // The last is flat at 0, and removes what they have made of a coarse gradient's rounding.
    constexpr double quintics[][3] = {{8.0299, -22.1897, 15.9006},
                                      {3.8577, -2.7754, 0.5178},
                                      {3.1897, -2.3485, 0.4791},
                                      {2.2103, -1.5662, 0.3964},
                                      {0, 2.5, -1.5}};
    const int count = rule.grad_eps > 0 ? 5 : 4;
    constexpr double gain = 218;  // the slope of the four at 0
    Matrix gram = squares[2], z = squares[3], q = squares[4], held = squares[5];

    a.combine(next, c(rule.beta1), average, c(sign() * (1 - rule.beta1)), next, c(0));
    const Real scale = this->normalize(next);
    // Neither what is below eps nor any rounding may be scaled up to a full step.
    const Real spread = 1 / a.sqrt(c(rule.length)) + 1 / a.sqrt(c(a.n));
    const Real margin = max(c(0x1p15), T(500 * rule.grad_eps / Base::eps) * spread);
    Real least = margin * max(Base::eps * a.sqrt(a.norm2(next)), rounding * scale);
    if (rule.eps > 0) least = max(least, T(gain * rule.eps) * scale);
    project(a, squares, point, next);
    a.inner(gram, next, next, true);
    Real size = max(a.sqrt(a.trace(gram)), least);
    Real shrink = size > 0 ? 1 / size : c(0);
    a.combine(gram, shrink * shrink, gram, c(0), gram, c(0));
    a.inner(z, gram, gram, true);
    // (Σσ⁸)^⅛ is a closer bound on the largest singular value.
    const Real closer = max(a.sqrt(a.sqrt(a.sqrt(a.norm2(z)))), size > least ? least / size : c(1));
    const Real stretch = 1 / (closer * closer);
    a.combine(gram, stretch, gram, c(0), gram, c(0));

    for (int i = 0; i < count; ++i) {
      const double* k = quintics[i];
      if (i > 0) a.inner(z, gram, gram, true);
      a.combine(z, T(k[2]) * (i > 0 ? c(1) : stretch * stretch), z, c(k[1]), gram, c(k[0]));
      if (i + 1 < count) {
        a.inner(held, z, gram, true);
        a.inner(gram, held, z, true);
      }
      // The last factors are large, and commute too poorly for half of their product to do.
      if (i > 0) a.inner(held, q, z, i + 1 < count);
      swap(q, i > 0 ? held : z);
    }
    const Real turn = a.sqrt(max(c(a.n), c(rule.length / 4)));
    const Real rate = T(rule.lr * kMuonSize) * turn * shrink / closer;
    a.multiply(spare, -rate, next, q, c(1), point, 0);
    swap(next, spare);
  }

  // next ← its polar factor, or NaN if it is not finite. That can gather many small entries of D
  // into one large move. Such a step is drawn back towards the old point, by more than half, which
  // also undoes a reflection. It is one loop so that the polar factor is compiled only once.
  TP_SHARED void retract() {
    const T limit = T(kLongestMove * rule.lr) + 64 * Base::eps;
    for (int round = 0;; ++round) {
      // Bringing the old point back to the manifold does not count as a move.
      Matrix& x = round == 1 ? point : next;
      const Real scale = this->normalize(x);
      this->factor(x, spare);
      this->spoil(x, scale);
      if (!rule.is_normalized() || limit >= 2 || round == kShortenings) return;
      const Real moved = a.distance(next, point);
      if (a.all(!(moved > limit))) return;
      if (round == 0) continue;
      const Real share = moved > limit ? limit / (2 * moved) : c(1);
      a.combine(next, share, next, 1 - share, point, c(0));
    }
  }
};

}  // namespace torch_polar::core
