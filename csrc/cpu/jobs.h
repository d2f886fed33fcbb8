// What each operator does with one group of matrices: one matrix, or one for each lane.
#pragma once

#include "../core/derivative.h"
#include "algebra.h"
#include "transfer.h"

namespace torch_polar::cpu::TP_TARGET {

// The working space of one thread, and its place in the batch.
template <class L>
struct Group {
  using Matrix = typename L::Matrix;

  Algebra<L> algebra;
  Matrix squares[core::kSquares], tall[4];
  int64_t per_tensor;  // matrices in each tensor
  int64_t length;      // of their long side
  bool wide;
  int64_t first;
  int count;

  // Finds this group's items in tensors that hold `size` numbers for each matrix.
  template <class Element, class Void>
  void locate(Element** items, Void* const* tensors, int64_t size) const {
    int64_t tensor = first / per_tensor, index = first % per_tensor;
    int i = 0;
    do {
      items[i] = static_cast<Element*>(tensors[tensor]) + index * size;
      if (++index == per_tensor) index = 0, ++tensor;
    } while (++i < min(count, L::kMatrices));
  }

  // Loads `a` from const tensors, or stores it in others.
  template <class Void>
  void transfer(Matrix a, Void* const* tensors) const {
    using Element =
        std::conditional_t<std::is_const_v<Void>, const typename L::Scalar, typename L::Scalar>;
    Element* matrices[L::kMatrices];
    locate(matrices, tensors, length * algebra.n * L::kParts);
    Transfer<L, Element>{algebra, a, length, wide}(matrices, count);
  }
  void load(Matrix a, const void* const* tensors) const { transfer(a, tensors); }
  void store(Matrix a, void* const* tensors) const { transfer(a, tensors); }

  // z ← z − u·sym(uᴴz), its part in the tangent space at u.
  void project(Matrix u, Matrix z) {
    auto& a = algebra;
    const Matrix s = squares[0], adjoint = squares[1];
    a.inner(s, u, z, false);
    a.adjoint(adjoint, s);
    a.combine(s, a.real(0.5), s, a.real(0.5), adjoint, a.real(0));
    a.multiply(z, a.real(-1), u, s, a.real(1), z, 0);
  }

  // tall[0] ← its polar factor, or NaN if it is not finite or was given up. Overwrites tall[1].
  void factor(bool insist = true) {
    core::Polar polar(algebra, squares);
    auto scale = polar.normalize(tall[0]);
    if (!polar.factor(tall[0], tall[1], insist)) scale *= typename L::Scalar(__builtin_nan(""));
    if (algebra.all(scale == scale)) return;
    const auto zero = algebra.real(0);
    algebra.combine(tall[0], scale == scale ? zero + 1 : scale, tall[0], zero, tall[0], zero);
  }
};

struct FactorJob {
  static constexpr int kTall = 2;
  const void* x;
  void* u;
  bool insist;

  template <class L>
  void operator()(Group<L>& group) const {
    group.load(group.tall[0], &x);
    group.factor(insist);
    group.store(group.tall[0], &u);
  }
};

struct DerivativeJob {
  static constexpr int kTall = 3;
  const void* inputs[3];  // x, u, direction
  void* result;

  template <class L>
  void operator()(Group<L>& group) const {
    const auto* tall = group.tall;
    for (int i = 0; i < 3; ++i) group.load(tall[i], &inputs[i]);
    core::Derivative<Algebra<L>>(group.algebra, group.squares)
        .differentiate(tall[0], tall[1], tall[2], tall[0].rows == group.algebra.n);
    group.store(tall[0], &result);
  }
};

struct MeasureJob {
  static constexpr int kTall = 3;
  const void* inputs[3];  // point, gradient, target
  double* moves;

  template <class L>
  void operator()(Group<L>& group) const {
    auto& a = group.algebra;
    const auto u = group.tall[0], gradient = group.tall[1], step = group.tall[2];
    for (int i = 0; i < 3; ++i) group.load(group.tall[i], &inputs[i]);
    a.combine(step, a.real(1), step, a.real(-1), u, a.real(0));
    // The squares of a steep objective's gradient would leave the range of its type.
    const auto scale = core::Polar(a, group.squares).normalize(gradient);
    const auto euclidean = a.sqrt(a.norm2(gradient)), euclidean_slope = a.dot(gradient, step);
    group.project(u, gradient);
    const typename L::Real figures[] = {euclidean, a.sqrt(a.norm2(gradient)), a.sqrt(a.norm2(step)),
                                        a.dot(gradient, step), euclidean_slope};
    for (int i = 0; i < group.count; ++i) {
      for (int k = 0; k < 5; ++k) {
        moves[(group.first + i) * 5 + k] =
            double(L::S::splat(figures[k])[i]) / (k == 2 ? 1 : L::S::splat(scale)[i]);
      }
    }
  }
};

// U ← polar_factor(U − lr·D), with the moments updated before and carried along after.
struct StepJob {
  static constexpr int kTall = 4;
  const Step& step;

  template <class L>
  void operator()(Group<L>& group) const {
    using T = typename L::Scalar;
    auto& a = group.algebra;
    const auto u = group.tall[0], grad = group.tall[1], average = group.tall[2];
    const T sign = step.maximize ? -1 : 1;
    group.load(u, step.points);
    group.load(grad, step.grads);
    const bool tangent = step.averages && !step.per_matrix;
    if (tangent) group.project(u, grad);
    if (step.averages) {
      group.load(average, step.averages);
      a.combine(average, a.real(T(step.beta1)), average, a.real(sign * T(1 - step.beta1)), grad,
                a.real(0));
    }
    if (step.per_matrix) {
      move_by_matrix_adam(group, u, grad, average);
    } else if (step.squares) {
      move_by_adam(group, u, grad, average);
    } else {
      // The polar factor ignores scale, and this form holds for lr = inf too.
      const double lr = step.averages ? step.lr / step.correction1 : step.lr;
      a.combine(u, a.real(T(min(1.0, 1 / lr))), u,
                a.real(T(min(1.0, lr)) * (step.averages ? -1 : -sign)),
                step.averages ? average : grad, a.real(0));
    }
    group.factor();
    group.store(group.tall[0], step.points);
    if (tangent) group.project(group.tall[0], average);
    if (step.averages) group.store(average, step.averages);
  }

 private:
  template <class L, class Matrix>
  void move_by_matrix_adam(Group<L>& group, Matrix u, Matrix grad, Matrix average) const {
    using T = typename L::Scalar;
    auto& a = group.algebra;
    T* cells[L::kMatrices];
    typename L::Real square;
    T* const lanes = reinterpret_cast<T*>(&square);
    group.locate(cells, step.squares, 1);
    // Lanes beyond `count` repeat the last matrix, or hold more of its rows.
    for (int lane = 0; lane < L::kMatrices; ++lane)
      lanes[lane] = *cells[min(lane, group.count - 1)];
    square = T(step.beta2) * square + T(1 - step.beta2) * a.norm2(grad);
    for (int lane = 0; lane < min(group.count, L::kMatrices); ++lane) *cells[lane] = lanes[lane];
    const auto size = a.sqrt(square / T(step.correction2)) + T(step.eps);
    const auto rate = size > 0 ? T(step.lr / step.correction1) / size : a.real(0);
    a.combine(u, a.real(1), u, -rate, average, a.real(0));
  }

  template <class L, class Matrix>
  void move_by_adam(Group<L>& group, Matrix u, Matrix grad, Matrix average) const {
    using T = typename L::Scalar;
    using Pack = typename L::Pack;
    const Matrix square = group.tall[3];
    const double root = __builtin_sqrt(step.correction2);
    const T beta = T(step.beta2), rest = T(1 - step.beta2), eps = T(step.eps * root);
    const T rate = T(step.lr * root / step.correction1);
    group.load(square, step.squares);
    group.algebra.for_packs(u.rows, [=](int64_t at) {
      square.data[at] = beta * square.data[at] + rest * grad.data[at] * grad.data[at];
      const Pack size = L::S::sqrt(square.data[at]) + eps;
      // With eps = 0 the padding would be 0 / 0.
      u.data[at] -= size > 0 ? rate * average.data[at] / size : Pack{};
    });
    group.store(square, step.squares);
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
