// Eigenvectors of a small Hermitian matrix, where LAPACK's set-up costs more than its work.
#pragma once

#include <complex>
#include <numeric>
#include <vector>

#include "matrix.h"

namespace torch_polar::cpu {

// Of a matrix with a trace of 1, where no rounding error is this small.
constexpr double kNegligible = 1e-19;

inline double conjugate(double x) { return x; }
inline std::complex<double> conjugate(std::complex<double> x) { return std::conj(x); }

// Householder's reflections take the Hermitian n×n matrix `a` to tridiagonal form. Its diagonal
// stays in place. Row k keeps reflection k right of it, and `below` gets the entries under it.
template <class Entry>
void tridiagonalize(Entry* a, int64_t n, Entry* below) {
  std::vector<Entry> image(static_cast<size_t>(n));
  Entry* w = image.data();
  for (int64_t k = 0; k + 1 < n; ++k) {
    const int64_t m = n - k - 1;
    Entry *v = a + k * n + k + 1, *rest = v + n;
    double length = 0;
    for (int64_t i = 0; i < m; ++i) v[i] = conjugate(v[i]), length += std::norm(v[i]);
    if (!(length > kNegligible * kNegligible)) {
      std::fill_n(v, m, below[k] = 0);
      continue;
    }
    const double first = std::abs(v[0]);
    length = std::sqrt(length), below[k] = first > 0 ? v[0] / first * -length : -length;
    v[0] -= below[k];
    const double scale = 1 / std::sqrt(length * (length + first));  // the reflection is I − v vᴴ
    for (int64_t i = 0; i < m; ++i) v[i] *= scale, w[i] = 0;
    double along = 0;
    for (int64_t j = 0; j < m; ++j) {
      const Entry weight = v[j], *row = rest + j * n;
      for (int64_t i = 0; i < m; ++i) w[i] += conjugate(row[i]) * weight;
    }
    for (int64_t i = 0; i < m; ++i) along += std::real(conjugate(v[i]) * w[i]) / 2;
    for (int64_t i = 0; i < m; ++i) w[i] -= along * v[i];
    for (int64_t j = 0; j < m; ++j) {
      const Entry own = v[j], other = w[j];
      Entry* row = rest + j * n;
      for (int64_t i = 0; i < m; ++i) row[i] -= own * conjugate(w[i]) + other * conjugate(v[i]);
    }
  }
}

// Implicit QR steps with Wilkinson's shift, on a real tridiagonal matrix. Its eigenvalues end up in
// `diagonal`. Each rotation also turns two `rows`, so those of an identity become the eigenvectors.
inline void diagonalize(double* diagonal, double* beside, int64_t n, double* rows) {
  double *d = diagonal, *e = beside;
  const auto splits = [&](int64_t i) {
    return !(std::abs(e[i]) > 1e-16 * (std::abs(d[i]) + std::abs(d[i + 1])) + kNegligible);
  };
  for (int64_t last = n - 1, steps = 0; last > 0 && steps < 60 * n; ++steps) {
    int64_t first = last;
    while (first > 0 && !splits(first - 1)) --first;
    if (first == last) {
      --last;
      continue;
    }
    const double half = (d[last - 1] - d[last]) / 2, square = e[last - 1] * e[last - 1];
    const double shift =
        d[last] - square / (half + std::copysign(std::sqrt(half * half + square), half));
    double x = d[first] - shift, bulge = e[first];
    for (int64_t k = first; k < last; ++k) {
      const double length = std::sqrt(x * x + bulge * bulge);
      const double c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
      if (k > first) e[k - 1] = length;
      const double turn = s * (d[k + 1] - d[k]) + 2 * c * e[k];
      d[k] += s * turn, d[k + 1] -= s * turn, x = e[k] = c * turn - e[k];
      if (k + 1 < last) bulge = s * e[k + 1], e[k + 1] *= c;
      double* __restrict upper = rows + k * n, * __restrict lower = upper + n;
      for (int64_t i = 0; i < n; ++i) {
        const double held = upper[i];
        upper[i] = c * held + s * lower[i], lower[i] = c * lower[i] - s * held;
      }
    }
  }
}

// The `rank` leading eigenvectors of the semidefinite n×n matrix `a`, as the columns of `vectors`.
template <class Entry>
void leading_eigenvectors(Entry* a, int64_t n, int64_t rank, Entry* vectors) {
  const auto size = static_cast<size_t>(n);
  double trace = 0;
  for (int64_t i = 0; i < n; ++i) trace += std::real(a[i * n + i]);
  for (int64_t i = 0; trace > 0 && i < n * n; ++i) a[i] /= trace;
  std::vector<Entry> below(size), phases(size, 1), along(static_cast<size_t>(rank));
  tridiagonalize(a, n, below.data());
  std::vector<double> values(size), beside(size), rows(size * size);
  for (int64_t i = 0; i < n; ++i) {
    values[i] = std::real(a[i * n + i]), beside[i] = std::abs(below[i]), rows[i * n + i] = 1;
    if (i + 1 < n) phases[i + 1] = beside[i] > 0 ? phases[i] * below[i] / beside[i] : 1;
  }
  diagonalize(values.data(), beside.data(), n, rows.data());

  std::vector<int64_t> order(size);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](int64_t i, int64_t j) { return values[i] > values[j]; });
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j < rank; ++j) vectors[i * rank + j] = phases[i] * rows[order[j] * n + i];
  }
  for (int64_t k = n - 2; k >= 0; --k) {
    std::fill(along.begin(), along.end(), 0);
    for (int64_t i = k + 1; i < n; ++i) {
      const Entry weight = conjugate(a[k * n + i]);
      for (int64_t j = 0; j < rank; ++j) along[j] += weight * vectors[i * rank + j];
    }
    for (int64_t i = k + 1; i < n; ++i) {
      const Entry weight = a[k * n + i];
      for (int64_t j = 0; j < rank; ++j) vectors[i * rank + j] -= weight * along[j];
    }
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
