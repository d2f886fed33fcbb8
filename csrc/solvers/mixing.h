// Anderson mixing for one start. See torch_polar/solvers/engine/_acceleration.py.
#pragma once

#include <vector>

#include "matrix.h"

namespace torch_polar::cpu {

// How much of (earlier end − last end) to add to the last end. The rows of `ends` and `moves` are
// the sweeps that may be used, oldest first.
template <class T>
std::vector<double> mixing_weights(const T* ends, const T* moves, int64_t sweeps, int64_t size) {
  const size_t n = size_t(sweeps - 1);
  const T *end = ends + n * size, *move = moves + n * size;
  std::vector<double> weights(n), along(n), matrix(n * n), offset(static_cast<size_t>(size));
  const double last = dot(move, move, size);
  for (size_t i = 0; i < n; ++i) {
    weights[i] = last - dot(move, moves + i * size, size);
    std::transform(ends + i * size, ends + (i + 1) * size, end, offset.begin(), std::minus<>());
    along[i] = dot(move, offset.data(), size);
    for (size_t j = 0; j <= i; ++j) {
      const double inner = dot(moves + i * size, moves + j * size, size);
      matrix[i * n + j] = matrix[j * n + i] = inner + weights[i] + weights[j] - last;
    }
    matrix[i * n + i] += 1e-6 * (matrix[i * n + i] + last) + 1e-300;
  }
  // The matrix is positive definite, so elimination needs no pivots.
  for (size_t i = 0; i < n; ++i) {
    for (size_t k = 0; k < n; ++k) {
      const double share = k == i ? 0 : matrix[k * n + i] / matrix[i * n + i];
      for (size_t j = i; j < n; ++j) matrix[k * n + j] -= share * matrix[i * n + j];
      weights[k] -= share * weights[i];
    }
  }
  double progress = last;
  for (size_t i = 0; i < n; ++i) progress += (weights[i] /= matrix[i * n + i]) * along[i];
  if (progress >= 0) return weights;
  std::fill(weights.begin(), weights.end(), 0);
  if (n > 0 && along.back() < 0) weights.back() = -1;
  return weights;
}

}  // namespace torch_polar::cpu
