// Eigenvectors of a small Hermitian matrix, where LAPACK's set-up costs more than its work.
#pragma once

#include <complex>
#include <numeric>
#include <vector>

#include "matrix.h"

namespace torch_polar::cpu {

inline double conjugate(double x) { return x; }
inline std::complex<double> conjugate(std::complex<double> x) { return std::conj(x); }

// The `rank` leading eigenvectors of the semidefinite n×n matrix `a`, by Jacobi's rotations.
template <class Entry>
void leading_eigenvectors(Entry* a, int64_t n, int64_t rank, Entry* vectors) {
  std::vector<Entry> rows(size_t(n * n));  // of the rotation's conjugate transpose
  double trace = 0;
  for (int64_t i = 0; i < n; ++i) rows[i * n + i] = 1, trace += std::real(a[i * n + i]);
  for (int sweep = 0, turned = trace > 0; turned && sweep < 50; ++sweep) {
    turned = 0;
    for (int64_t p = 0; p < n; ++p) {
      for (int64_t q = p + 1; q < n; ++q) {
        const double size = std::sqrt(std::norm(a[p * n + q] / trace)) * trace;
        if (!(size > 1e-17 * trace)) continue;
        const double first = std::real(a[p * n + p]), second = std::real(a[q * n + q]);
        const double cotangent = (second - first) / (2 * size);
        const double t =
            1 / (cotangent + std::copysign(std::sqrt(1 + cotangent * cotangent), cotangent));
        const double c = 1 / std::sqrt(1 + t * t);
        const Entry s = a[p * n + q] * (t * c / size);
        for (Entry* matrix : {a, rows.data()}) {
          for (Entry *x = matrix + p * n, *y = matrix + q * n, *end = x + n; x < end; ++x, ++y) {
            const Entry held = *x;
            *x = c * held - s * *y, *y = conjugate(s) * held + c * *y;
          }
        }
        for (int64_t k = 0; k < n; ++k) {
          a[k * n + p] = conjugate(a[p * n + k]), a[k * n + q] = conjugate(a[q * n + k]);
        }
        a[p * n + p] = first - t * size, a[q * n + q] = second + t * size;
        a[p * n + q] = a[q * n + p] = 0, ++turned;
      }
    }
  }
  std::vector<int64_t> order(static_cast<size_t>(n));
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int64_t i, int64_t j) {
    return std::real(a[i * n + i]) > std::real(a[j * n + j]);
  });
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j < rank; ++j) vectors[i * rank + j] = conjugate(rows[order[j] * n + i]);
  }
}

// Turns the columns of both matrices alike, so that the largest entry in each of `factor` is
// positive. A slight tilt makes the first of equal entries win, whatever rounding does to them.
template <class Entry>
void fix_phases(Entry* factor, int64_t rows, Entry* rotation, int64_t others, int64_t rank) {
  for (int64_t j = 0; j < rank; ++j) {
    Entry largest = 1;
    double most = 0;
    for (int64_t i = 0; i < rows; ++i) {
      const double tilt = 1 - 0.005 * double(i) / double(std::max<int64_t>(1, rows - 1));
      const double size = std::norm(factor[i * rank + j]) * tilt * tilt;
      if (size > most) most = size, largest = factor[i * rank + j];
    }
    const Entry turn = conjugate(largest) / std::abs(largest);
    for (int64_t i = 0; i < rows; ++i) factor[i * rank + j] *= turn;
    for (int64_t i = 0; i < others; ++i) rotation[i * rank + j] *= turn;
  }
}

// `rotation` ← the leading eigenvectors of `gram`. Returns `basis` times them, with fixed phases.
template <class Entry>
Matrix<double> principal_axes(const Kernel& kernel, Matrix<double> gram,
                              const Matrix<double>* basis, Matrix<double>& rotation) {
  const auto entries = [](const Matrix<double>& x) { return reinterpret_cast<Entry*>(x.begin()); };
  leading_eigenvectors(entries(gram), gram.rows, rotation.columns, entries(rotation));
  auto factor =
      basis ? rotation.premultiplied(kernel, basis->plain(), basis->rows) : rotation.copy();
  fix_phases(entries(factor), factor.rows, entries(rotation), rotation.rows, rotation.columns);
  return factor;
}

}  // namespace torch_polar::cpu
