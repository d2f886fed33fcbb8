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
  // M_ij, with the places where vectors i and j begin. A symmetric tensor has one vector and one M.
  struct Pair {
    const T* matrix;
    int64_t first, rows, second, columns;
  };

  // `point` holds the vectors one below the other, and `ends` says where each ends.
  RankOne(const Kernel& variant, const std::vector<Pair>& matrices, const Matrix<T>& point,
          const std::vector<int64_t>& vector_ends, int64_t tensor_order)
      : kernel(variant), pairs(matrices), u(point), ends(vector_ends), order(tensor_order) {}

  // u + z, with a z of root mean square length at most `radius`.
  Matrix<T> step(double radius) const {
    Matrix<T> residual = coupled(u), z = u.combined(0, u, 0);
    const Complex weight = inner(residual, 0, ends[0]) / double(order - 1);
    const double size = std::abs(weight), limit = radius * radius * double(ends.size());
    if (!(size > 0 && radius > 0)) return u.copy();
    // Everything is divided by σ, which keeps the squares below in range.
    const Complex turn = std::conj(weight) / size / size;
    project(residual, turn / double(order - 1));
    Matrix<T> direction = residual.copy();
    double left = residual.dot(residual);
    const double enough = std::max(left * std::min(0.01, std::sqrt(left)), kNoise);
    for (int count = 0; count < 30 && left > enough; ++count) {
      Matrix<T> image = coupled(direction);
      project(image, turn);
      image = direction.combined(1, image, -1);
      const double a = direction.dot(direction), b = direction.dot(z);
      const double edge = (std::sqrt(b * b + a * std::max(0.0, limit - z.dot(z))) - b) / a;
      const double curvature = direction.dot(image);
      if (left >= edge * curvature) return u.combined(1, z.combined(1, direction, edge), 1);
      z = z.combined(1, direction, left / curvature);
      residual = residual.combined(1, image, -left / curvature);
      const double before = std::exchange(left, residual.dot(residual));
      direction = residual.combined(1, direction, left / before);
    }
    return u.combined(1, z, 1);
  }

 private:
  using Complex = std::complex<double>;
  static constexpr double kNoise = sizeof(T) == 4 ? 1e-12 : 1e-30;

  // Σ_j M_ij z̄_j, for each i.
  Matrix<T> coupled(const Matrix<T>& z) const {
    Matrix<T> sum = z.combined(0, z, 0), term(z.rows, 1, z.parts);
    const auto add = [&](int64_t at, int64_t count, T times) {
      for (int64_t i = 0; i < count * z.parts; ++i)
        sum.begin()[at * z.parts + i] += times * term.begin()[i];
    };
    for (const Pair& p : pairs) {
      const Operand matrix{p.matrix, p.columns, 1, false};
      const Operand left{z.begin() + p.first * z.parts, 0, 1, true};
      kernel.multiply({z.dtype(), 1, p.columns, p.rows, left, matrix, term.begin(), 0});
      add(p.second, p.columns, T(ends.size() == 1 ? order - 1 : 1));
      if (ends.size() == 1) continue;
      const Operand right{z.begin() + p.second * z.parts, 1, 1, true};
      kernel.multiply({z.dtype(), p.rows, 1, p.columns, matrix, right, term.begin(), 1});
      add(p.first, p.rows, 1);
    }
    return sum;
  }

  static Complex entry(const Matrix<T>& x, int64_t i) {
    return {x.begin()[i * x.parts], x.parts == 2 ? x.begin()[2 * i + 1] : 0};
  }
  static Complex times(Complex a, Complex b) {  // without the library's costly care for infinities
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
  }

  // uᴴx over these rows.
  Complex inner(const Matrix<T>& x, int64_t begin, int64_t end) const {
    Complex sum = 0;
    for (; begin < end; ++begin) sum += times(std::conj(entry(u, begin)), entry(x, begin));
    return sum;
  }

  // x ← scale · (x less its part along each vector).
  void project(Matrix<T>& x, Complex scale) const {
    int64_t i = 0;
    for (const int64_t end : ends) {
      for (const Complex along = inner(x, i, end); i < end; ++i) {
        const Complex value = times(scale, entry(x, i) - times(along, entry(u, i)));
        x.begin()[(i + 1) * x.parts - 1] = T(value.imag()),
                                      x.begin()[i * x.parts] = T(value.real());
      }
    }
  }

  const Kernel& kernel;
  const std::vector<Pair>& pairs;
  const Matrix<T>& u;
  const std::vector<int64_t>& ends;
  const int64_t order;
};

}  // namespace torch_polar::cpu
