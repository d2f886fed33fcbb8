// The whole move of one block of a solver, for one item of a batch. The same steps in torch, with
// their reasons, are in torch_polar/linalg/_subspace.py and
// torch_polar/solvers/objectives/_diagonal.py.
#pragma once

#include <cmath>
#include <limits>
#include <optional>

#include "matrix.h"

namespace torch_polar::cpu {

// h before and after a move, the norms of the Euclidean and Riemannian gradients, and its length.
constexpr int kStatistics = 5;

template <class T>
constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
template <class T>
constexpr double kLeastShift = std::numeric_limits<T>::min() / kEpsilon<T>;

// The paper's step, U ← polar_factor(∇h(U) + γU).
template <class T>
Matrix<T> polar_step(const Kernel& kernel, const Matrix<T>& u, const Matrix<T>& gradient,
                     double shift) {
  return gradient.combined(1, u, shift).polar_factor(kernel);
}

// The constants of a subspace's move. They are set and explained in
// torch_polar/linalg/_subspace.py.
struct AscentRule {
  double delicate, square_up_to, steps, stable_steps, shift, momentum_delay, least_gain,
      least_of_error;
};

// h(U) = ‖UᴴV‖². `Stored` is the precision of the tensor, which may be lower than that of the work.
template <class T, class Stored>
class Subspace {
 public:
  Subspace(const Variant& target, const AscentRule& constants, const Mode& fibres, int part_count,
           double whole)
      : variant(target),
        kernel(*target.kernel),
        rule(constants),
        x(fibres),
        parts(part_count),
        energy(whole) {}

  // Returns false, with nothing written, if single precision would hide the squared error.
  bool ascent_step(const Stored* point, int64_t rank, Stored* target, double* statistics) {
    const int64_t size = x.size;
    const Matrix<T> start(size, rank, parts, point);
    size <= std::min(int64_t(rule.square_up_to) * rank, x.before * x.after) ? form_square()
                                                                            : unfold();
    Matrix<T> u = start.copy(), seen = image(u);
    const bool resolves = energy - value(u, seen) >= rule.delicate * kEpsilon<T> * energy;
    if (!resolves && sizeof(T) == 4) return false;
    if (!resolves && square) unfold(), seen = image(u);

    const Matrix<T> half_gradient = pull(seen);
    const double first = value(u, seen), gap = energy - first;
    const double visible = std::max(gap - 16 * kEpsilon<Stored> * energy, 0.0);
    const double shift = rule.shift * std::min(visible, first) / double(size) + kLeastShift<Stored>;
    double h = first;
    if (size > rank && !resolves) {
      for (int step = 0; step < rule.stable_steps; ++step, seen = image(u)) {
        u = polar_step(kernel, u, pull(seen.polar_factor(kernel)), std::sqrt(rule.shift * shift));
      }
      h = value(u, seen);
    } else if (size > rank) {
      const double rounding = 8 * kEpsilon<T> * first;
      Matrix<T> now = half_gradient.copy(), previous = now.copy();
      for (int step = 0; step < rule.steps; ++step) {
        const double momentum = step / (step + rule.momentum_delay);
        const Matrix<T> ahead = now.combined(1 + momentum, previous, -momentum);
        Matrix<T> trial = polar_step(kernel, u, ahead, shift);
        seen = image(trial);
        const double gain = value(trial, seen) - h;
        if (step > 0 && gain < -rounding) break;
        u = std::move(trial), h += gain;
        if (gain <= std::max(rule.least_gain * (h - first), rule.least_of_error * gap + rounding))
          break;
        previous = std::move(now), now = pull(seen);
      }
    }
    double move[5];
    kernel.measure(u.batch(), start.begin(), half_gradient.begin(), u.begin(), move);
    const double all[kStatistics] = {first, h, 2 * move[0], 2 * move[1], move[2]};
    std::copy_n(all, kStatistics, statistics);
    std::copy_n(u.begin(), u.size(), target);
    return true;
  }

 private:
  void form_square() {
    variant.gram(x, sizeof(T) == 8, square.emplace(x.size, x.size, parts).begin());
  }
  void unfold() {
    square.reset(), v.emplace(variant, x, static_cast<const Stored*>(x.data), parts);
  }

  // UᴴV, or V Vᴴ U if there is a `square`.
  Matrix<T> image(const Matrix<T>& u) const {
    return square ? u.premultiplied(kernel, square->plain(), x.size) : v->image(u);
  }
  // V Vᴴ U, from that image.
  Matrix<T> pull(const Matrix<T>& seen) const { return square ? seen.copy() : v->pull(seen); }
  double value(const Matrix<T>& u, const Matrix<T>& seen) const {
    return seen.dot(square ? u : seen);
  }

  const Variant& variant;
  const Kernel& kernel;
  const AscentRule& rule;
  const Mode x;
  const int parts;
  std::optional<Unfolding<T>> v;
  std::optional<Matrix<T>> square;  // V Vᴴ, where that is cheaper than V
  const double energy;
};

// h(U) = Σ_p Σ_ℓ |u_pᴴ v_pℓ|², for fibres v of shape (batch, columns of U, tensors, rows of U).
// The matrices of the batch lie one below the other, so that the kernel takes them side by side.
template <class T>
struct Diagonals {
  const Kernel& kernel;
  const T* fibres;
  int64_t count, tensors;

  // Writes each h(U) to every kStatistics-th place of `values`, and ∇h(U) to `gradient` if given.
  void evaluate(const Matrix<T>& u, double* values, T* gradient) const {
    const int64_t size = u.rows / count, rank = u.columns;
    Matrix<T> diagonal(tensors, 1, u.parts);
    for (int64_t item = 0; item < count; ++item, values += kStatistics) {
      *values = 0;
      for (int64_t p = 0; p < rank; ++p) {
        const T* own = fibres + (item * rank + p) * tensors * size * u.parts;
        const int64_t at = (item * size * rank + p) * u.parts;
        const Operand column{u.begin() + at, rank, 1, true};
        kernel.multiply(
            {u.dtype(), tensors, 1, size, {own, size, 1, false}, column, diagonal.begin(), 1});
        *values += diagonal.dot(diagonal);
        if (!gradient) continue;
        for (int64_t i = 0; i < diagonal.size(); ++i) diagonal.begin()[i] *= 2;
        kernel.multiply({u.dtype(),
                         size,
                         1,
                         tensors,
                         {own, 1, size, false},
                         diagonal.plain(true),
                         gradient + at,
                         rank});
      }
    }
  }

  // h is convex, so the unshifted step climbs.
  void ascent_step(const Matrix<T>& u, T* target, double* statistics) const {
    const Batch batch{u.dtype(), count, u.rows / count, u.columns};
    const Matrix<T> gradient(u.rows, u.columns, u.parts);
    evaluate(u, statistics, gradient.begin());
    kernel.factor(batch, gradient.combined(1, u, kLeastShift<T>).begin(), target, false);
    evaluate({u.rows, u.columns, u.parts, target}, statistics + 1, nullptr);
    const Matrix<double> moves(count, 5, 1);
    kernel.measure(batch, u.begin(), gradient.begin(), target, moves.begin());
    for (int64_t i = 0; i < count; ++i)
      std::copy_n(moves.begin() + 5 * i, 3, statistics + kStatistics * i + 2);
  }
};

}  // namespace torch_polar::cpu
