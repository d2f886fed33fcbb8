// Small row-major matrices for the solvers' moves, with the kernel behind their arithmetic.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <type_traits>

#include "../cpu/modes.h"

namespace torch_polar::cpu {

template <class X, class Y>
double dot(const X* x, const Y* y, int64_t size) {
  double sums[4]{};  // one would wait for its own additions
  int64_t i = 0;
  for (; i + 4 <= size; i += 4) {
    for (int k = 0; k < 4; ++k) sums[k] += double(x[i + k]) * y[i + k];
  }
  for (; i < size; ++i) sums[0] += double(x[i]) * y[i];
  return sums[0] + sums[1] + sums[2] + sums[3];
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
    Matrix sum(rows, columns, parts);
    std::transform(begin(), begin() + size(), other.begin(), sum.begin(),
                   [a = T(alpha), b = T(beta)](T x, T y) { return a * x + b * y; });
    return sum;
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

// The matrix V whose columns are the fibres of a mode. It is read in place if it can be.
template <class T>
class Unfolding {
 public:
  template <class Stored>
  Unfolding(const Mode& x, const Stored* tensor, int part_count)
      : rows(x.size), columns(x.before * x.after), parts(part_count), held(0, 0, parts) {
    if (std::is_same_v<T, Stored> && (x.before == 1 || x.after == 1)) {
      view = x.after == 1 ? Operand{tensor, 1, rows, false} : Operand{tensor, columns, 1, false};
    } else {
      gather(x, tensor);
    }
  }

  Matrix<T> times(const Kernel& kernel, const Matrix<T>& right) const {
    return right.premultiplied(kernel, view, rows);
  }
  Matrix<T> adjoint_times(const Kernel& kernel, const Matrix<T>& right) const {
    return right.premultiplied(kernel, {view.data, view.column_step, view.row_step, true}, columns);
  }

  // V Vᴴ, from its upper blocks.
  Matrix<T> gram(const Kernel& kernel) {
    const T* entries = static_cast<const T*>(view.data);
    if (view.row_step != 1)
      gather({{}, 1, rows, columns, entries}, entries), entries = held.begin();
    Matrix<T> result(rows, rows, parts);
    const int64_t block = rows <= 96 ? rows : rows <= 384 ? 48 : 96;
    for (int64_t first = 0; first < rows; first += block) {
      const int64_t last = std::min(first + block, rows);
      kernel.multiply({result.dtype(),
                       last,
                       last - first,
                       columns,
                       view,
                       {entries + first * parts, rows, 1, true},
                       result.begin() + first * parts,
                       rows});
      for (int64_t j = 0; j < first; ++j) {
        for (int64_t i = first; i < last; ++i) {
          const T* from = result.begin() + (j * rows + i) * parts;
          T* to = result.begin() + (i * rows + j) * parts;
          to[parts - 1] = -from[parts - 1], to[0] = from[0];
        }
      }
    }
    return result;
  }

  const int64_t rows, columns;
  const int parts;

 private:
  // Copies the fibres, so that each lies in one piece.
  template <class Stored>
  void gather(const Mode& x, const Stored* tensor) {
    held = Matrix<T>(columns, rows, parts), view = {held.begin(), 1, rows, false};
    constexpr int64_t kTile = 16;  // entries of each fibre that are written at once: a whole line
    const int64_t length = rows * parts, step = x.after * parts;
    for (int64_t p = 0; p < x.before; ++p, tensor += x.after * length) {
      for (int64_t top = 0; top < rows; top += kTile) {
        const int64_t count = std::min(kTile, rows - top);
        for (int64_t q = 0; q < x.after; ++q) {
          const Stored* from = tensor + top * step + q * parts;
          T* to = held.begin() + (p * x.after + q) * length + top * parts;
          if (parts == 1) {
            for (int64_t i = 0; i < count; ++i) to[i] = T(from[i * step]);
          } else {
            for (int64_t i = 0; i < count; ++i, from += step, to += 2) {
              to[0] = T(from[0]), to[1] = T(from[1]);
            }
          }
        }
      }
    }
  }

  Matrix<T> held;
  Operand view;
};

}  // namespace torch_polar::cpu
