// Newton's step for the best rank-one fit, kept within a trust region (Steihaug and Toint).
//
// Let the weight A(ū₁, …, ū_d) be σφ with σ ≥ 0, and M_ij be A contracted with all vectors but u_i
// and u_j. Moving each u_i by z_i ⊥ u_i raises σ by ⟨g, z⟩ − ½⟨z, σz − Cz⟩ to second order, where
// (Cz)_i = φ̄ Σ_j M_ij z̄_j and g = Cu / (d − 1), both projected off u.
#pragma once

#include <cmath>
#include <complex>
#include <utility>
#include <vector>

#include "matrix.h"

namespace torch_polar::cpu {

template <class T>
class RankOne {
 public:
  // M_ij, with i and j. A symmetric tensor has one vector and one M.
  struct Pair {
    const T* matrix;
    size_t first, second;
  };

  // `point` holds the vectors one below the other, and `ends` says where each ends.
  RankOne(const Kernel& variant, const std::vector<Pair>& pairs, const Matrix<T>& point,
          const std::vector<int64_t>& vector_ends, int64_t tensor_order)
      : kernel(variant), u(point), ends(vector_ends), order(tensor_order) {
    const bool symmetric = ends.size() == 1;
    for (size_t j = 0; j < ends.size(); ++j) {
      stacks.emplace_back(symmetric ? u.rows : u.rows - length(j), length(j), u.parts);
    }
    for (const Pair& pair : pairs) {
      const int64_t rows = length(pair.first), columns = length(pair.second);
      std::copy_n(pair.matrix, rows * columns * u.parts, place(pair.first, pair.second));
      if (symmetric) break;
      copy_fibres({u.dtype(), 1, rows, columns, pair.matrix}, u.parts, pair.matrix,
                  place(pair.second, pair.first));
    }
  }

  // u + z, with a z of root mean square length at most `radius`.
  Matrix<T> step(double radius) const {
    Matrix<T> z = u.combined(0, u, 0), residual = z.copy(), image = z.copy(), spare = z.copy();
    couple(u, spare, residual);
    // The one matrix of a symmetric tensor stands for all the other modes.
    const double copies = ends.size() == 1 ? double(order - 1) : 1;
    const Complex weight = inner(residual, 0, ends[0]) * copies / double(order - 1);
    const double size = std::abs(weight), limit = radius * radius * double(ends.size());
    if (!(size > 0 && radius > 0)) return u.copy();
    // Everything is divided by σ, which keeps the squares below in range.
    const Complex turn = std::conj(weight) / size / size * copies;
    project(residual, turn / double(order - 1));
    Matrix<T> direction = residual.copy();
    double left = residual.dot(residual);
    const double enough = std::max(left * std::min(0.01, std::sqrt(left)), kNoise);
    for (int count = 0; count < 30 && left > enough; ++count) {
      couple(direction, spare, image);
      project(image, turn);
      image.combine(-1, direction, 1);
      const double a = direction.dot(direction), b = direction.dot(z);
      const double edge = (std::sqrt(b * b + a * std::max(0.0, limit - z.dot(z))) - b) / a;
      const double curvature = direction.dot(image);
      if (left >= edge * curvature) return u.combined(1, z.combined(1, direction, edge), 1);
      z.combine(1, direction, left / curvature);
      residual.combine(1, image, -left / curvature);
      const double before = std::exchange(left, residual.dot(residual));
      direction.combine(left / before, residual, 1);
    }
    return u.combined(1, z, 1);
  }

 private:
  using Complex = std::complex<double>;
  static constexpr double kNoise = sizeof(T) == 4 ? 1e-12 : 1e-30;

  int64_t begin(size_t i) const { return i ? ends[i - 1] : 0; }
  int64_t length(size_t i) const { return ends[i] - begin(i); }
  // Of M_ij in stack j, which has no rows for vector j.
  T* place(size_t i, size_t j) const {
    return stacks[j].begin() + (begin(i) - (i > j ? length(j) : 0)) * length(j) * u.parts;
  }

  // sum_j ← Σ_i z̄_iᵀ M_ij, for each j. `others` is working space.
  void couple(const Matrix<T>& z, const Matrix<T>& others, const Matrix<T>& sum) const {
    for (size_t j = 0; j < ends.size(); ++j) {
      const int64_t before = begin(j) * z.parts, after = ends.size() == 1 ? 0 : ends[j] * z.parts;
      std::copy(z.begin() + after, z.begin() + z.size(),
                std::copy_n(z.begin(), before, others.begin()));
      kernel.multiply({z.dtype(),
                       1,
                       length(j),
                       stacks[j].rows,
                       {others.begin(), 0, 1, true},
                       stacks[j].plain(),
                       sum.begin() + before,
                       0});
    }
  }

  static Complex entry(const Matrix<T>& x, int64_t i) {
    return {x.begin()[i * x.parts], x.parts == 2 ? x.begin()[2 * i + 1] : 0};
  }
  static Complex times(Complex a, Complex b) {  // without the library's costly care for infinities
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
  }

  // uᴴx over these rows.
  Complex inner(const Matrix<T>& x, int64_t i, int64_t end) const {
    Complex sum = 0;
    for (; i < end; ++i) sum += times(std::conj(entry(u, i)), entry(x, i));
    return sum;
  }

  // x ← scale · (x less its part along each vector).
  void project(Matrix<T>& x, Complex scale) const {
    int64_t i = 0;
    for (const int64_t end : ends) {
      if (x.parts == 1) {
        T *entries = x.begin(), *own = u.begin(), by = T(scale.real());
        for (const T along = T(dot(own + i, entries + i, end - i)); i < end; ++i) {
          entries[i] = by * (entries[i] - along * own[i]);
        }
        continue;
      }
      for (const Complex along = inner(x, i, end); i < end; ++i) {
        const Complex value = times(scale, entry(x, i) - times(along, entry(u, i)));
        x.begin()[2 * i] = T(value.real()), x.begin()[2 * i + 1] = T(value.imag());
      }
    }
  }

  const Kernel& kernel;
  std::vector<Matrix<T>> stacks;  // for each j, every M_ij one below the other
  const Matrix<T>& u;
  const std::vector<int64_t>& ends;
  const int64_t order;
};

}  // namespace torch_polar::cpu
