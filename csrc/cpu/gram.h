// The Gram matrix of a mode. A run of fibres at a time is copied into the cache, as rows of real
// numbers, and the upper blocks of their products are added up.
#pragma once

#include "across.h"

namespace torch_polar::cpu::TP_TARGET {

// The sums have the precision of W.
template <class T, class W, bool kComplex>
class GramOfMode {
 public:
  explicit GramOfMode(const Mode& mode)
      : g(mode),
        size(g.size * kParts),
        width(ceil_div(size, kWidth) * kWidth),
        stride(width + (width * sizeof(W) % 512 ? 0 : kWidth)) {}

  void run(W* result) const {
    const int64_t runs = ceil_div(g.before * g.after, kRun);
    const double work = double(runs * kRun * size) * double(stride / kWidth + 2) / 2;
    const auto parts = int(
        max(1.0, min(double(min<int64_t>(host::threads(), runs)), work / (4 * kWorkPerThread))));
    const int64_t each = (size + kRun) * stride;
    const Scratch scratch(size_t(parts * each) * sizeof(W));
    W* sums = static_cast<W*>(scratch.data);
    const auto shares = [&](int64_t part, int64_t last) {
      for (; part < last; ++part) {
        add_runs(runs * part / parts, runs * (part + 1) / parts, sums + part * each);
      }
    };
    parts > 1 ? parallel(parts, shares) : shares(0, 1);
    for (int64_t part = 1; part < parts; ++part) {
      for (int64_t i = 0; i < size * stride; ++i) sums[i] += sums[part * each + i];
    }
    write(sums, result);
  }

 private:
  using S = Simd<W>;
  using Pack = typename S::Pack;
  static constexpr int kWidth = S::kWidth, kParts = kComplex ? 2 : 1;
  static constexpr int64_t kRun = 128;

  const Mode& g;
  // The real numbers in a fibre, in its whole vectors, and from one row to the next. The last is
  // never such that all rows fall on a few sets of the cache.
  const int64_t size, width, stride;

  void add_runs(int64_t begin, int64_t end, W* sum) const {
    W* rows = sum + size * stride;
    __builtin_memset(sum, 0, size_t((size + kRun) * stride) * sizeof(W));
    for (int64_t first = begin * kRun; first < end * kRun; first += kRun) {
      const int64_t count = min(kRun, g.before * g.after - first);
      widen(first, count, rows);
      for (int64_t top = 0; top < size; top += 3 * kWidth) {
        const int64_t span = min<int64_t>(3 * kWidth, width - top);
        const ProductBatch upper{{sizeof(W) == 4 ? Dtype::kFloat32 : Dtype::kFloat64,
                                  min(top + span, size),
                                  span,
                                  count,
                                  {rows, 1, stride, false},
                                  {rows + top, stride, 1, false},
                                  sum + top,
                                  stride},
                                 1,
                                 0,
                                 0};
        AcrossFibres<W, false>(upper, true).run(false);
      }
    }
  }

  void widen(int64_t fibre, int64_t count, W* rows) const {
    const T* tensor = static_cast<const T*>(g.data);
    for (int64_t done = 0, taken; done < count; done += taken) {
      const int64_t outer = (fibre + done) / g.after, inner = (fibre + done) % g.after;
      const T* from = tensor + (outer * g.size * g.after + inner) * kParts;
      W* to = rows + done * stride;
      if (g.after == 1) {
        taken = count;
        for (int64_t q = 0; q < count; ++q, from += size, to += stride) {
          for (int64_t i = 0; i < size; i += kWidth)
            S::store(to + i, kWidth, wide(from + i, size - i));
        }
      } else {
        taken = min(count - done, g.after - inner);
        transpose(from, taken, to);
      }
    }
  }

  // `count` fibres that lie side by side.
  void transpose(const T* from, int64_t count, W* to) const {
    const int64_t step = g.after * kParts, whole = kComplex ? 0 : count / kWidth * kWidth;
    for (int64_t top = 0; top < g.size && whole; top += kWidth) {
      for (int64_t q = 0; q < whole; q += kWidth) {
        Pack block[kWidth];
        TP_UNROLL for (int i = 0; i < kWidth; ++i) {
          block[i] = top + i < g.size ? wide(from + (top + i) * step + q, kWidth) : Pack{};
          prefetch(uintptr_t(from) + ((top + i) * step + q + kRun) * sizeof(T));
        }
        S::transpose(block);
        TP_UNROLL for (int i = 0; i < kWidth; ++i)
            S::store(to + (q + i) * stride + top, kWidth, block[i]);
      }
    }
    for (int64_t i = 0; i < g.size && whole < count; ++i) {
      for (int64_t q = whole; q < count; ++q) {
        TP_UNROLL for (int c = 0; c < kParts; ++c) {
          to[q * stride + i * kParts + c] = from[i * step + q * kParts + c];
        }
      }
    }
  }

  // The first `count` numbers in the precision of the sums, then zeros.
  static TP_INLINE Pack wide(const T* from, int64_t count) {
    const auto x = Simd<T>::load(from, min<int64_t>(count, kWidth));
    typedef T Half __attribute__((vector_size(kWidth * sizeof(T))));
    Half half;
    __builtin_memcpy(&half, &x, sizeof half);
    return __builtin_convertvector(half, Pack);
  }

  // From the real Gram matrix, of which only the upper triangle is whole.
  void write(const W* sum, W* to) const {
    const auto at = [&](int64_t i, int64_t j) { return sum[min(i, j) * stride + max(i, j)]; };
    constexpr int64_t kTile = 16;  // columns at a time, since half of them are read downwards
    for (int64_t left = 0; left < size; left += kTile) {
      for (int64_t i = 0; i < size; i += kParts) {
        W* row = to + i / kParts * size;
        for (int64_t j = left; j < min(left + kTile, size); j += kParts) {
          row[j] = kComplex ? at(i, j) + at(i + 1, j + 1) : at(i, j);
          if (kComplex) row[j + 1] = at(i + 1, j) - at(i, j + 1);
        }
      }
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
