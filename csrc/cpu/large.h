// Products of matrices that outgrow the caches, in the layout by columns. A block of B is packed
// to stay in the second cache and a strip of A in the first, and a tile fills the registers.
#pragma once

#include "tile.h"

namespace torch_polar::cpu::TP_TARGET {

// C = α·AB + β·D, or the same of AᴴB.
template <class L, bool kAdjoint>
struct LargeProduct {
  using Entry = typename L::Entry;
  using Matrix = typename L::Matrix;
  using Pack = typename L::Pack;
  using Scalar = typename L::Scalar;
  static constexpr int kColumns = L::kColumns, kParts = L::kParts;

  const L layout;
  const Matrix c, a, b;
  Pack* const block;  // working space of n rows

  // From terms [first, last), band `part` of the rows of C and every `parts`-th band after it.
  void operator()(int64_t first, int64_t last, Update<L> update, int part, int parts) const {
    const int panels = int(ceil_div(layout.packs, kPacks));
    const int64_t blocks = ceil_div(panels * kPanel * kDepth * kBytes, kBlockBytes);
    const int width = int(ceil_div(panels, blocks)) * kPacks;
    for (int64_t k = first; k < last; k += kDepth) {
      const int64_t terms = min(kDepth, last - k);
      for (int low = 0; low < layout.packs; low += width) {
        const int high = min(low + width, layout.packs);
        const int64_t end = update.hermitian ? min<int64_t>(c.rows, high * kColumns) : c.rows;
        pack_block(k, terms, low, high);
        for (int64_t i = part * kColumns; i < end; i += parts * kColumns) {
          band(i, min(i + parts * kColumns, end - 1), k, terms, low, high, update);
        }
      }
      update.accumulate_into(c);
    }
  }

 private:
  static constexpr int kFullRows = kRegisters == 32 ? 8 / kParts : 4;
  static constexpr int kRows = kFullRows < kColumns ? kFullRows : kColumns;
  static constexpr int kPacks = kRegisters == 32 || !L::kComplex ? 3 : 1;
  static constexpr int kPanel = kPacks * kParts;  // packs of B for each term
  // Rows of more than kLargeRowBytes have more entries than this, so a block fits its space.
  static constexpr int64_t kDepth = 1024 / sizeof(Scalar) / kParts, kBlockBytes = 400 << 10;

  // Packs [low, high) of some rows of B, one panel after another.
  void pack_block(int64_t k, int64_t terms, int low, int high) const {
    for (int64_t t = 0; t < terms; ++t) {
      const Pack* from = layout.row(b, k + t);
      Pack* to = block + t * kPanel;
      for (int p = low; p < high; p += kPacks, to += terms * kPanel) {
        TP_UNROLL for (int q = 0; q < kPanel; ++q) {
          to[q] = from[q / kPacks * layout.packs + min(p + q % kPacks, high - 1)];
        }
      }
    }
  }

  // Pack `index` of the strip of A that gives the band of C at row i. It is not transposed.
  TP_INLINE const Pack* source(int64_t i, int64_t k, int64_t index) const {
    if constexpr (kAdjoint) return layout.row(a, k + index) + i / kColumns;
    return layout.row(a, min(i + index % kColumns, a.rows - 1)) + (k + index) / kColumns;
  }

  // The kColumns rows of C from row i. The band at row `next` is fetched behind the arithmetic.
  void band(int64_t i, int64_t next, int64_t k, int64_t terms, int low, int high,
            const Update<L>& update) const {
    Pack strip[kDepth * kParts];
    const int64_t size = kAdjoint ? terms : ceil_div(terms, kColumns) * kColumns;
    for (int64_t index = 0; index < size; ++index) {
      const int64_t at =
          kAdjoint ? index : index % kColumns * (kDepth / kColumns) + index / kColumns;
      const Entry e = layout.get(source(i, k, index));
      TP_UNROLL for (int z = 0; z < kParts; ++z) strip[z * kDepth + at] = e.part[z];
    }
    const int diagonal = update.hermitian ? int(i / kColumns) : 0;
    const int64_t tiles = ceil_div(high - max(low, diagonal), kPacks) * (kColumns / kRows);
    const int64_t share = ceil_div(size, tiles);
    int64_t fetched = 0;
    for (int p = low; p < high; p += kPacks) {
      const int start = max(p, diagonal), width = min(p + kPacks, high) - start;
      const Pack* right = block + (p - low) * kParts * terms + (start - p);
      for (int r = 0; width > 0 && r < kColumns && i + r < c.rows; r += kRows) {
        for (const int64_t until = min(fetched + share, size); fetched < until; ++fetched) {
          fetch(source(next, k, fetched));
        }
        const Scalar* left = reinterpret_cast<Scalar*>(strip) + r * (kAdjoint ? 1 : kDepth);
        tile(left, right, i + r, start, width, terms, update);
      }
    }
  }

  TP_INLINE void fetch(const Pack* entry) const {
    TP_UNROLL for (int z = 0; z < kParts; ++z) __builtin_prefetch(entry + z * layout.packs, 0, 2);
  }

  // kRows rows from i and `width` packs from p of C. Inlined, it would lose registers to its
  // caller.
  template <int kWidth = kPacks>
  __attribute__((noinline)) void tile(const Scalar* left, const Pack* right, int64_t i, int p,
                                      int width, int64_t terms, const Update<L>& update) const {
    if constexpr (kWidth > 1) {
      if (width < kWidth) return tile<kWidth - 1>(left, right, i, p, width, terms, update);
    }
    const L own = layout;  // a copy, which the stores cannot alias
    const Matrix result = c;
    Update<L> u = update;
    for (int64_t row = i; row < min(i + kRows, result.rows); ++row) {
      TP_UNROLL for (int q = 0; q < kWidth; ++q) {
        fetch((u.d ? u.d : result.data) + row * own.stride + p + q);
      }
    }
    for (int64_t k = 0; k < terms; k += kRun) {
      Entry sum[kRows][kWidth];
      TP_UNROLL for (int r = 0; r < kRows; ++r) {
        TP_UNROLL for (int q = 0; q < kWidth; ++q) sum[r][q] = Entry{};
      }
      const Pack* const stop = right + min(kRun, terms - k) * kPanel;
      for (; right < stop; right += kPanel, left += kAdjoint ? kColumns : 1) {
        Entry row[kWidth];
        TP_UNROLL for (int q = 0; q < kWidth * kParts; ++q) {
          row[q % kWidth].part[q / kWidth] = right[q / kWidth * kPacks + q % kWidth];
        }
        TP_UNROLL for (int r = 0; r < kRows; ++r) {
          Entry e;
          TP_UNROLL for (int z = 0; z < kParts; ++z) {
            e.part[z] = L::S::splat(left[z * kDepth * kColumns + r * (kAdjoint ? 1 : kDepth)]);
          }
          TP_UNROLL for (int q = 0; q < kWidth; ++q) {
            sum[r][q].template add_product<kAdjoint>(e, row[q]);
          }
        }
      }
      asm("" : "+m"(u));  // or α and β would stay in registers, and push the tile out
      u.apply(own, result, sum, i, result.rows, p);
      u.accumulate_into(result);
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
