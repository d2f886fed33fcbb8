// Small row-major matrices for the solvers' moves, with the kernel behind their arithmetic.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <numeric>
#include <type_traits>

#include "../cpu/variants.h"

namespace torch_polar::cpu {

template <class X, class Y>
double dot(const X* x, const Y* y, int64_t size) {
  double sums[8]{};  // one would wait for its own additions
  int64_t i = 0;
  for (; i + 8 <= size; i += 8) {
    _Pragma("GCC unroll 8") for (int k = 0; k < 8; ++k) sums[k] += double(x[i + k]) * y[i + k];
  }
  for (; i < size; ++i) sums[0] += double(x[i]) * y[i];
  return std::accumulate(sums, sums + 8, 0.0);
}

template <class T>
class Matrix {
 public:
  // `parts` is 2 for complex entries, else 1. The entries are not set.
  Matrix(int64_t row_count, int64_t column_count, int part_count)
      : rows(row_count),
        columns(column_count),
        parts(part_count),
        data(static_cast<T*>(::operator new(size_t(size()) * sizeof(T), kLine))) {}

  template <class From>
  Matrix(int64_t row_count, int64_t column_count, int part_count, const From* entries)
      : Matrix(row_count, column_count, part_count) {
    std::copy_n(entries, size(), begin());
  }

  int64_t size() const { return rows * columns * parts; }
  T* begin() const { return data.get(); }
  Matrix copy() const { return {rows, columns, parts, begin()}; }

  Dtype dtype() const {
    if (parts == 2) return sizeof(T) == 4 ? Dtype::kComplex64 : Dtype::kComplex128;
    return sizeof(T) == 4 ? Dtype::kFloat32 : Dtype::kFloat64;
  }
  Batch batch() const { return {dtype(), 1, rows, columns}; }
  Operand plain(bool conjugate = false) const { return {begin(), columns, 1, conjugate}; }

  // The real inner product.
  double dot(const Matrix& other) const { return cpu::dot(begin(), other.begin(), size()); }

  // α·this + β·other.
  Matrix combined(double alpha, const Matrix& other, double beta) const {
    Matrix sum = copy();
    sum.combine(alpha, other, beta);
    return sum;
  }

  // this ← α·this + β·other.
  void combine(double alpha, const Matrix& other, double beta) {
    std::transform(begin(), begin() + size(), other.begin(), begin(),
                   [a = T(alpha), b = T(beta)](T x, T y) { return a * x + b * y; });
  }

  // A·this, where A has `count` rows.
  Matrix premultiplied(const Kernel& kernel, Operand a, int64_t count,
                       bool conjugate = false) const {
    Matrix c(count, columns, parts);
    kernel.multiply({dtype(), count, columns, rows, a, plain(conjugate), c.begin(), columns});
    return c;
  }

  Matrix polar_factor(const Kernel& kernel) const {
    Matrix u(rows, columns, parts);
    kernel.factor(batch(), begin(), u.begin(), false);
    return u;
  }

  int64_t rows, columns;
  int parts;

 private:
  static constexpr std::align_val_t kLine{64};  // a vector that straddles two loads twice as slowly
  struct Free {
    void operator()(T* entries) const { ::operator delete(entries, kLine); }
  };
  std::unique_ptr<T, Free> data;
};

// Copies the fibres one after the other, each in one piece. For a matrix, that transposes it.
template <class Stored, class T>
void copy_fibres(const Mode& x, int parts, const Stored* tensor, T* copies) {
  constexpr int64_t kTile = 16;  // entries of each fibre that are written at once: a whole line
  const int64_t length = x.size * parts, step = x.after * parts;
  for (int64_t p = 0; p < x.before; ++p, tensor += x.after * length) {
    for (int64_t top = 0; top < x.size; top += kTile) {
      const int64_t count = std::min(kTile, x.size - top);
      for (int64_t q = 0; q < x.after; ++q) {
        const Stored* from = tensor + top * step + q * parts;
        T* to = copies + (p * x.after + q) * length + top * parts;
        if (parts == 1 && count == kTile) {
          _Pragma("GCC unroll 16") for (int i = 0; i < kTile; ++i) to[i] = T(from[i * step]);
        } else {
          for (int64_t i = 0; i < count; ++i, from += step, to += parts) {
            to[0] = T(from[0]), to[parts - 1] = T(from[parts - 1]);
          }
        }
      }
    }
  }
}

// The matrix V whose columns are the fibres of a mode. It is read in place if it can be, and its
// products keep to its memory order.
template <class T>
class Unfolding {
 public:
  template <class Stored>
  Unfolding(const Variant& target, const Mode& x, const Stored* tensor, int part_count)
      : rows(x.size),
        columns(x.before * x.after),
        parts(part_count),
        variant(target),
        held(0, 0, parts),
        v(x) {
    if (std::is_same_v<T, Stored> && (x.before == 1 || x.after == 1)) return;
    held = Matrix<T>(columns, rows, parts);
    copy_fibres(x, parts, tensor, held.begin());
    v = {held.dtype(), columns, rows, 1, held.begin()};
  }

  // UᴴV, or its transpose if the fibres are the rows in memory.
  Matrix<T> image(const Matrix<T>& u) const {
    const int64_t rank = u.columns;
    Matrix<T> result(v.after > 1 ? rank : columns, v.after > 1 ? columns : rank, parts);
    variant.mode_product({v, {u.begin(), 1, rank, true}, rank, result.begin(), rank, v.after});
    return result;
  }

  // V times the adjoint of an image.
  Matrix<T> pull(const Matrix<T>& image) const {
    const int64_t rank = image.rows * image.columns / columns;
    Matrix<T> product(rows, rank, parts);
    if (v.after > 1) {
      variant.mode_product(
          {{v.dtype, rows, columns, 1, v.data}, image.plain(true), rank, product.begin(), rank, 1});
      return product;
    }
    variant.mode_product({{v.dtype, 1, columns, rows, v.data},
                          {image.begin(), 1, rank, true},
                          rank,
                          product.begin(),
                          0,
                          rows});
    Matrix<T> result(rows, rank, parts);
    copy_fibres({v.dtype, 1, rank, rows, product.begin()}, parts, product.begin(), result.begin());
    return result;
  }

  const int64_t rows, columns;
  const int parts;

 private:
  const Variant& variant;
  Matrix<T> held;
  Mode v;
};

}  // namespace torch_polar::cpu
