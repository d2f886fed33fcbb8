// What every product does with a tile of sums in registers.
#pragma once

#include "layout.h"

namespace torch_polar::cpu::TP_TARGET {

// Terms summed in registers. It bounds the rounding, and keeps a panel of B in the first cache.
constexpr int64_t kRun = 64;
// Rows that are longer than this would each need a page of their own in the TLB, unless packed.
constexpr int64_t kLargeRowBytes = 1280;

// C = α·(the product) + β·D, where D may be absent.
template <class L>
struct Update {
  typename L::Pack alpha, beta;
  const typename L::Pack* d;
  bool hermitian;  // skip what lies left of the diagonal's pack

  // Writes the tile of C that starts at row i and pack p, as far as row `end`.
  template <int kRows, int kPacks>
  TP_INLINE void apply(const L& layout, typename L::Matrix c,
                       typename L::Entry (&sum)[kRows][kPacks], int64_t i, int64_t end,
                       int p) const {
    TP_UNROLL for (int r = 0; r < kRows; ++r) {
      if (i + r >= end) break;
      const int64_t at = (i + r) * layout.stride + p;
      TP_UNROLL for (int q = 0; q < kPacks; ++q) {
        const auto e = sum[r][q] * alpha;
        layout.put(c.data + at + q, d ? e + layout.get(d + at + q) * beta : e);
      }
    }
  }

  // Makes later terms add to what the earlier ones left in C.
  TP_INLINE void accumulate_into(typename L::Matrix c) {
    beta = L::S::splat(typename L::Scalar(1));
    d = c.data;
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
