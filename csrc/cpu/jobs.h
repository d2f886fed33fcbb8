// What each operator does with one group of matrices: one matrix, or one for each lane.
#pragma once

#include "../core/derivative.h"
#include "../core/step.h"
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
};

struct FactorJob {
  static constexpr int kTall = 2;
  const void* x;
  void* u;
  bool easy_only;

  template <class L>
  void operator()(Group<L>& group) const {
    group.load(group.tall[0], &x);
    auto& matrix = group.tall[0];
    core::Polar polar(group.algebra, group.squares);
    auto scale = polar.normalize(matrix);
    if (!polar.factor(matrix, group.tall[1], easy_only))
      scale *= typename L::Scalar(__builtin_nan(""));
    polar.spoil(matrix, scale);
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
    core::project(a, group.squares, u, gradient);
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

struct StepJob {
  static constexpr int kTall = core::kStepTall;
  const Step& step;

  template <class L>
  void operator()(Group<L>& group) const {
    using T = typename L::Scalar;
    const bool per_matrix = step.rule.direction == core::Direction::kMatrixAdam;
    T* cells[L::kMatrices];
    typename L::Real norm_square{};
    T* const lanes = reinterpret_cast<T*>(&norm_square);
    if (per_matrix) {
      group.locate(cells, step.squares, 1);
      // Lanes beyond `count` repeat the last matrix, or hold more of its rows.
      for (int i = 0; i < L::kMatrices; ++i) lanes[i] = *cells[min(i, group.count - 1)];
    }
    void* const* const written[] = {step.points, nullptr, step.averages, step.squares};
    const void* const* const read[] = {step.points, step.grads, step.averages, step.squares};
    core::Step(group.algebra, group.squares, group.tall, step.rule)
        .take([&](core::Input input, auto matrix) { group.load(matrix, read[int(input)]); },
              [&](core::Input input, auto matrix) { group.store(matrix, written[int(input)]); },
              norm_square);
    if (per_matrix) {
      for (int i = 0; i < min(group.count, L::kMatrices); ++i) *cells[i] = lanes[i];
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
