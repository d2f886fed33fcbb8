// Matrix products straight on a tensor's memory, for operands too small to repay a change of
// layout. Complex numbers stay interleaved.
#pragma once

#include "layout.h"

namespace torch_polar::cpu::TP_TARGET {

template <class T, bool kComplex>
class StridedProduct {
 public:
  explicit StridedProduct(const Product& operands) : p(operands) {}

  void operator()() const {
    const int64_t work = p.rows * p.terms * ceil_div(p.columns * kParts, kWidth) * kParts;
    const int64_t parts = work / (4 * kWorkPerThread);
    split(parts < 2 ? 1 : int(min<int64_t>(parts, host::threads())), p.rows,
          [this](int, int64_t begin, int64_t end) { rows(begin, end); });
  }

 private:
  using S = Simd<T>;
  using Pack = typename S::Pack;
  static constexpr int kWidth = S::kWidth, kParts = kComplex ? 2 : 1;
  static constexpr int kPacks = kRegisters / 8 / kParts;
  // Terms summed in registers. It bounds the rounding, and keeps a panel of B in the cache.
  static constexpr int64_t kTerms = 128;

  const Product& p;

  void rows(int64_t begin, int64_t end) const {
    const int64_t width = p.columns * kParts;
    for (int64_t k = 0; k < p.terms; k += kTerms) {
      for (int64_t j = 0; j < width; j += kPacks * kWidth) {
        panel(begin, end, j, min<int64_t>(width - j, kPacks * kWidth), k);
      }
    }
  }

  // `width` real numbers from the j-th on, in rows [i, end) of C, from one run of terms.
  template <int kTilePacks = kPacks>
  void panel(int64_t i, int64_t end, int64_t j, int64_t width, int64_t first) const {
    if constexpr (kTilePacks > 1) {
      if (width <= (kTilePacks - 1) * kWidth) return panel<kTilePacks - 1>(i, end, j, width, first);
    }
    constexpr int kRows = kTilePacks * kParts * 16 <= kRegisters ? 8 : 4;
    const Product q = p;  // a local copy, which the stores below cannot alias
    const int64_t last = min(first + kTerms, q.terms), tail = width - (kTilePacks - 1) * kWidth;
    const auto count = [tail](int pack) { return pack + 1 < kTilePacks ? kWidth : tail; };
    for (; i < end; i += kRows) {
      const T* left[kRows];
      Pack sum[kRows][kTilePacks][kParts]{};
      TP_UNROLL for (int r = 0; r < kRows; ++r) {
        // A ragged tile repeats its last row.
        left[r] = static_cast<const T*>(q.a.data) + min(i + r, end - 1) * q.a.row_step * kParts;
      }
      for (int64_t k = first; k < last; ++k) {
        const T* row = static_cast<const T*>(q.b.data) + k * q.b.row_step * kParts + j;
        int64_t at = k * q.a.column_step * kParts;
        asm("" : "+r"(at));  // or the compiler keeps an offset for each row, and spills them
        Pack right[kTilePacks];
        TP_UNROLL for (int n = 0; n < kTilePacks; ++n) right[n] =
            S::load(row + n * kWidth, count(n));
        TP_UNROLL for (int r = 0; r < kRows; ++r) {
          TP_UNROLL for (int c = 0; c < kParts; ++c) {
            const Pack a = S::splat(left[r][at + c]);
            TP_UNROLL for (int n = 0; n < kTilePacks; ++n) sum[r][n][c] += a * right[n];
          }
        }
      }
      TP_UNROLL for (int r = 0; r < kRows; ++r) {
        if (i + r >= end) break;
        T* row = static_cast<T*>(q.c) + (i + r) * q.c_step * kParts + j;
        TP_UNROLL for (int n = 0; n < kTilePacks; ++n) {
          Pack value = joined(sum[r][n], q);
          if (first > 0) value += S::load(row + n * kWidth, count(n));
          S::store(row + n * kWidth, count(n), value);
        }
      }
    }
  }

  // The product, from the sums Re(a)·b and Im(a)·b.
  static TP_INLINE Pack joined(const Pack (&sum)[kParts], [[maybe_unused]] const Product& q) {
    if constexpr (kComplex) {
      const T a = q.a.conjugate ? -1 : 1, b = q.b.conjugate ? -1 : 1;
      const auto real = [](Pack x) { return S::template unzip<0>(x, x); };
      const auto imaginary = [](Pack x) { return S::template unzip<1>(x, x); };
      return S::template zip<0>(real(sum[0]) - a * b * imaginary(sum[1]),
                                b * imaginary(sum[0]) + a * real(sum[1]));
    } else {
      return sum[0];
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
