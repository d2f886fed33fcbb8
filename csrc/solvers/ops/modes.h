// Operators on one mode of a tensor: its product with a factor, its Gram matrix, its truncation.
// Their results have the memory order of the tensor.
#pragma once

#include "../eigen.h"
#include "tensors.h"

namespace torch_polar::cpu::solvers {

// Each fibre along the mode, multiplied by the matrix or by its adjoint. There is no batch here.
inline Tensor mode_dot(const Tensor& input, const Tensor& matrix, int64_t mode, bool adjoint) {
  const Oriented x(input, mode, false);
  STD_TORCH_CHECK(matrix.is_cpu() && matrix.scalar_type() == input.scalar_type() &&
                      matrix.dim() == 2 && matrix.numel() > 0 && matrix.size(!adjoint) == x.size,
                  "the matrix must match the tensor along the mode");
  const int64_t rank = matrix.size(adjoint);
  const Tensor result = x.empty(rank, std::nullopt);
  const Operand rows{matrix.const_data_ptr(), matrix.stride(adjoint), matrix.stride(!adjoint),
                     adjoint};
  variant().mode_product(
      {x.mode(0), rows, rank, result.mutable_data_ptr(), rank * x.after, x.after});
  return result;
}

// Each fibre along the axis, multiplied by Uᴴ. If `split`, every column of U is an item of its own.
inline Tensor project(const Tensor& input, const Tensor& factor, int64_t axis, bool split) {
  const Oriented x(input, axis);
  const Tensor u = dense(factor);
  check_factor(u, input, x.size);
  const int64_t columns = u.size(2), rank = split ? 1 : columns, each = columns / rank;
  const int64_t bases = u.size(0) * each, count = std::max(x.items, bases);
  STD_TORCH_CHECK(count % x.items == 0 && count % bases == 0, "the batches do not match");
  const Tensor result = x.empty(rank, count);

  const auto* matrices = static_cast<const char*>(u.const_data_ptr());
  auto* out = static_cast<char*>(result.mutable_data_ptr());
  // Single columns that share a tensor are the rows of one matrix, and take one pass over it.
  const bool shared = rank == 1 && bases == count && count > x.items;
  const int64_t run = !shared       ? 1
                      : columns > 1 ? each
                                    : count / x.items,
                fibres = x.before * x.after;
  STD_TORCH_CHECK(count / x.items % run == 0, "the batches do not match");
  for_items(count / run, x.entries * std::max<int64_t>(4, rank * run), [&](int64_t index) {
    const int64_t item = index * run, own = item / (count / bases);
    const char* basis = matrices + (own / each * x.size * columns + own % each) * x.bytes;
    variant().mode_product({x.mode(item / (count / x.items)),
                            {basis, columns > 1 ? 1 : x.size, columns, true},
                            rank * run,
                            out + item * fibres * rank * x.bytes,
                            rank * x.after,
                            shared ? fibres : x.after});
  });
  return result;
}

// V Vᴴ in double precision, where the columns of V are the fibres along the axis.
inline Tensor gram(const Tensor& input, int64_t axis) {
  const Oriented x(input, axis);
  const int parts = parts_of(input);
  const Tensor result =
      torch::stable::new_empty(input, {x.items, x.size, x.size},
                               parts == 2 ? ScalarType::ComplexDouble : ScalarType::Double);
  auto* out = static_cast<double*>(result.mutable_data_ptr());
  for_items(x.items, x.entries * x.size, [&](int64_t item) {
    variant().gram(x.mode(item), true, out + item * x.size * x.size * parts);
  });
  return result;
}

// The squared norm of each fibre, with the axis kept.
inline Tensor fibre_energies(const Tensor& input, int64_t axis) {
  const Oriented x(input, axis);
  const Tensor result = x.empty(1, x.items, true);
  Mode all = x.mode(0);
  all.before *= x.items;
  variant().fibre_energies(all, result.mutable_data_ptr());
  return result;
}

// The squared norm of each item, in double precision.
inline Tensor energies(const Tensor& input) {
  const Oriented x(input, 1);
  constexpr int64_t kPiece = 1 << 15;
  const int64_t pieces = (x.entries + kPiece - 1) / kPiece;
  std::vector<double> sums(size_t(x.items * pieces));
  for_items(x.items * pieces, 4 * std::min(kPiece, x.entries), [&](int64_t index) {
    const int64_t first = index % pieces * kPiece;
    sums[index] =
        kernel().energy({x.dtype, 1, 1, std::min(kPiece, x.entries - first)},
                        static_cast<const char*>(x.mode(index / pieces).data) + first * x.bytes);
  });
  const Tensor result = torch::stable::new_empty(input, {x.items}, ScalarType::Double);
  auto* out = static_cast<double*>(result.mutable_data_ptr());
  for (int64_t item = 0; item < x.items; ++item) {
    // Added in pairs, since the squared error of a fit is a small difference from this sum.
    double* own = sums.data() + item * pieces;
    for (int64_t step = 1; step < pieces; step *= 2) {
      for (int64_t i = 0; i + step < pieces; i += 2 * step) own[i] += own[i + step];
    }
    out[item] = own[0];
  }
  return result;
}

// The leading singular vectors along the axis, times `basis` if given, and the tensor in them.
inline std::tuple<Tensor, Tensor> truncate(const Tensor& input, int64_t axis, int64_t rank,
                                           std::optional<Tensor> basis) {
  const Tensor squares = gram(input, axis);
  const int64_t count = squares.size(0), n = squares.size(1);
  STD_TORCH_CHECK(rank > 0 && rank <= n, "the rank exceeds the size");
  if (basis) {
    check_factor(*(basis = dense(*basis)), input, basis->dim() == 3 ? basis->size(1) : 0);
    STD_TORCH_CHECK(basis->size(0) == count && basis->size(2) == n, "the basis does not match");
  }
  const int64_t rows = basis ? basis->size(1) : n;
  const Tensor factors = torch::stable::new_empty(input, {count, rows, rank}),
               rotations = torch::stable::new_empty(input, {count, n, rank});
  const int parts = parts_of(input);
  with_real_type(input, [&](auto real) {
    using T = decltype(real);
    const auto* grams = static_cast<const double*>(squares.const_data_ptr());
    const auto* bases = basis ? static_cast<const T*>(basis->const_data_ptr()) : nullptr;
    T *factor = static_cast<T*>(factors.mutable_data_ptr()),
      *rotation = static_cast<T*>(rotations.mutable_data_ptr());
    for_items(count, 100 * n * n * n, [&](int64_t item) {
      Matrix<double> vectors(n, rank, parts);
      const Matrix<double> own(bases ? rows : 0, n, parts,
                               bases + (bases ? item * rows * n * parts : 0));
      const auto found =
          (parts == 2 ? principal_axes<std::complex<double>>
                      : principal_axes<double>)(kernel(),
                                                {n, n, parts, grams + item * n * n * parts},
                                                bases ? &own : nullptr, vectors);
      std::copy_n(found.begin(), found.size(), factor + item * found.size());
      std::copy_n(vectors.begin(), vectors.size(), rotation + item * vectors.size());
    });
  });
  return {factors, project(input, rotations, axis, false)};
}

}  // namespace torch_polar::cpu::solvers
