// C = AB straight on a tensor's memory, with vectors across the fibres: along the rows of B and C.
// A narrow A needs nothing packed, so it also suits the smallest operands. Complex numbers stay
// interleaved.
#pragma once

#include "layout.h"
#include "modes.h"

namespace torch_polar::cpu::TP_TARGET {

// `count` products with one A, as a mode product has one for each index before its mode. The
// steps count the entries from one B, or one C, to the next.
struct ProductBatch {
  Product first;
  int64_t count, b_step, c_step;
};

template <class T, bool kComplex>
class AcrossFibres {
 public:
  // With `add`, C += AB.
  explicit AcrossFibres(const ProductBatch& products, bool add = false)
      : all(products), p(products.first), adds(add), width(p.columns * kParts) {}

  // Vector operations, as a measure of time.
  double cost() const {
    const double steps = double(all.count * p.terms * kParts), packs = ceil_div(width, kWidth);
    const double tiles = double(ceil_div(p.rows, kRows) * ceil_div(width, kPacks * kWidth));
    return steps * max(double(p.rows) * (packs + 0.3), tiles * kLatency) * 1.1;
  }

  void run(bool threaded) const {
    const Cuts cuts = cut(threaded ? host::threads() : 1);
    const auto blocks = [&](int64_t begin, int64_t end) {
      for (Block own = block_at(cuts, begin), next; begin < end; own = next) {
        next = block_at(cuts, ++begin);
        multiply(own, next.b, cuts.runs);
      }
    };
    const int64_t total = all.count * cuts.strips * cuts.bands;
    threaded&& total > 1 ? parallel(total, blocks) : blocks(0, total);
  }

 private:
  using S = Simd<T>;
  using Pack = typename S::Pack;
  static constexpr int kWidth = S::kWidth, kParts = kComplex ? 2 : 1;
  // A tile of sums fills the registers. Fewer than kLatency sums would wait for one another.
  static constexpr int kPacks = 3, kRows = kRegisters / 4, kLatency = 8, kPanel = kPacks * kWidth;
  // Terms summed in registers. It bounds the rounding, and keeps a panel of B in the first cache.
  // From kManyRows rows of A on, the panel is copied there, and then may be twice as long.
  static constexpr int64_t kRun = 64, kManyRows = 48;
  // The most rows in a block of C. With two runs of B, it stays in the second cache.
  static constexpr int64_t kBand = 256, kCachedBytes = 320 << 10;

  const ProductBatch& all;
  const Product& p;
  const bool adds;
  const int64_t width;

  // Into how many parts the rows of C, its columns and the terms are cut.
  struct Cuts {
    int64_t bands, strips, runs;
  };

  struct Block {
    const T *a, *b;
    T* c;
    int64_t rows, width;
  };

  // Asks the memory for the next run of rows of B in their own order, and at a steady pace: a
  // burst would stall the arithmetic. All of these count bytes.
  struct Prefetcher {
    uintptr_t at, row_end, length, stride, pace;

    template <int kCount>
    TP_INLINE void advance() {
      TP_UNROLL for (int line = 0; line < kCount; ++line) prefetch(at), at += pace;
      if (at >= row_end) row_end += stride, at = row_end - length;
    }
  };

  // The operands of one tile, from its first term on. Steps count real numbers.
  struct Tile {
    const T *a, *b;
    T* c;
    int64_t b_step, terms, tail;  // the numbers in the last pack
    bool add;
    Prefetcher& ahead;
  };

  static constexpr int lines_in(int64_t packs) { return int(packs * kBytes + 63) / 64; }
  static int64_t share(int64_t size, int64_t parts, int64_t part) { return size * part / parts; }

  Cuts cut(int threads) const {
    if (threads == 1 && p.rows <= kBand && p.terms <= kRun && width <= 4 * kPanel) return {1, 1, 1};
    Cuts cuts{ceil_div(p.rows, kBand), 1, ceil_div(p.terms, p.rows < kManyRows ? kRun : 2 * kRun)};
    const int64_t held = p.rows / cuts.bands + 2 * p.terms / cuts.runs;
    const int64_t panels = ceil_div(width, kPanel), tiles = ceil_div(p.rows, kRows);
    cuts.strips = ceil_div(panels, max<int64_t>(1, kCachedBytes / (held * kPacks * kBytes)));
    // Few blocks must come out even among the threads.
    for (int64_t blocks; (blocks = all.count * cuts.strips * cuts.bands) < 8 * threads;) {
      if (blocks % threads == 0) break;
      if (panels >= 4 * (cuts.strips + 1)) {
        ++cuts.strips;
      } else if (tiles > cuts.bands) {
        ++cuts.bands;
      } else {
        break;
      }
    }
    return cuts;
  }

  Block block_at(Cuts cuts, int64_t index) const {
    int64_t top = 0, bottom = p.rows, left = 0, right = width;
    if (cuts.bands > 1) {
      const int64_t band = index % cuts.bands, tiles = ceil_div(p.rows, kRows);
      top = share(tiles, cuts.bands, band) * kRows;
      bottom = min(bottom, share(tiles, cuts.bands, band + 1) * kRows), index /= cuts.bands;
    }
    if (cuts.strips > 1) {
      const int64_t strip = index % cuts.strips, panels = ceil_div(width, kPanel);
      left = share(panels, cuts.strips, strip) * kPanel;
      right = min(right, share(panels, cuts.strips, strip + 1) * kPanel), index /= cuts.strips;
    }
    // The block after the last is only prefetched, and its place need not be valid.
    const auto moved = [](const void* data, int64_t count) {
      return reinterpret_cast<T*>(uintptr_t(data) + uintptr_t(count) * sizeof(T));
    };
    return {moved(p.a.data, top * p.a.row_step * kParts),
            moved(p.b.data, index * all.b_step * kParts + left),
            moved(p.c, (index * all.c_step + top * p.c_step) * kParts + left), bottom - top,
            right - left};
  }

  void multiply(const Block& block, const T* next, int64_t runs) const {
    const int64_t b_step = p.b.row_step * kParts, tiles = ceil_div(block.rows, kRows);
    const int64_t length = block.width * sizeof(T), run = ceil_div(p.terms, runs);
    const int64_t lines =
        block.width / kPanel * lines_in(kPacks) + lines_in(ceil_div(block.width % kPanel, kWidth));
    const int64_t pace = ceil_div(length, lines * tiles);
    Pack panel[2 * kRun][kPacks];
    for (int64_t k = 0; k < p.terms; k += run) {
      const int64_t terms = min(run, p.terms - k);
      const auto from = uintptr_t(k + run < p.terms ? block.b + (k + run) * b_step : next);
      Prefetcher ahead{from, from + length, uintptr_t(length), b_step * sizeof(T), uintptr_t(pace)};
      for (int64_t j = 0; j < block.width; j += kPanel) {
        const int64_t span = min<int64_t>(kPanel, block.width - j), packs = ceil_div(span, kWidth);
        Tile t{block.a + k * p.a.column_step * kParts,
               block.b + k * b_step + j,
               block.c + j,
               b_step,
               terms,
               span - (packs - 1) * kWidth,
               adds || k > 0,
               ahead};
        // In place, the rows of B may straddle lines, or all fall on one set of the cache.
        if (block.rows >= kManyRows) {
          for (int64_t i = 0; i < terms; ++i, t.b += b_step) {
            TP_UNROLL for (int n = 0; n < kPacks; ++n) {
              panel[i][n] = S::load(t.b + n * kWidth, span - n * kWidth);
            }
          }
          t.b = reinterpret_cast<const T*>(panel), t.b_step = kPanel;
        }
        // Tiles of nearly equal height.
        const int64_t low = block.rows / tiles, taller = block.rows - low * tiles;
        for (int64_t i = 0; i < tiles; ++i) {
          const int64_t rows = low + (i < taller);
          tile_of(rows, packs, t);
          t.a += rows * p.a.row_step * kParts, t.c += rows * p.c_step * kParts;
        }
      }
    }
  }

  template <int kTileRows = kRows>
  TP_INLINE void tile_of(int64_t rows, int64_t packs, const Tile& t) const {
    if constexpr (kTileRows > 1) {
      if (rows < kTileRows) return tile_of<kTileRows - 1>(rows, packs, t);
    }
    if (packs == 3 && t.tail == kWidth) return tile<kTileRows, 3, false>(t);
    packs == 3   ? tile<kTileRows, 3, true>(t)
    : packs == 2 ? tile<kTileRows, 2, true>(t)
                 : tile<kTileRows, 1, true>(t);
  }

  template <int kTileRows, int kTilePacks, bool kRagged>
  __attribute__((noinline)) void tile(const Tile& given) const {
    const Tile t = given;  // a copy, which the stores cannot alias
    const auto count = [&](int pack) {
      return kRagged && pack + 1 == kTilePacks ? t.tail : kWidth;
    };
    const int64_t a_step = p.a.column_step * kParts;
    // Conjugating B is conjugating A and then C.
    const Pack turn = S::alternating(p.a.conjugate == p.b.conjugate ? -1 : 1);
    const T* left[kTileRows];
    TP_UNROLL for (int r = 0; r < kTileRows; ++r) left[r] = t.a + r * p.a.row_step * kParts;
    // Too few sums would wait for their own additions, so they take turns with spare ones.
    constexpr bool kFew = 2 * kTileRows * kTilePacks <= kLatency;
    Pack sum[kTileRows][kTilePacks]{}, spare[kFew ? kTileRows : 1][kTilePacks]{};
    Prefetcher ahead = t.ahead;
    const T* row = t.b;
    for (int64_t k = t.terms, at = 0; k > 0; --k) {
      asm("" : "+r"(at));  // or the compiler keeps an offset for each row, and spills them
      Pack right[kTilePacks];
      TP_UNROLL for (int n = 0; n < kTilePacks; ++n) right[n] = S::load(row + n * kWidth, count(n));
      ahead.template advance<lines_in(kTilePacks)>();
      TP_UNROLL for (int part = 0; part < kParts; ++part) {
        TP_UNROLL for (int r = 0; r < kTileRows; ++r) {
          const Pack a = S::splat(left[r][at + part]);
          TP_UNROLL for (int n = 0; n < kTilePacks; ++n) sum[r][n] += a * right[n];
        }
        if (part + 1 < kParts) {
          TP_UNROLL for (Pack& x : right) x = S::swap_pairs(x) * turn;  // times ±i
        }
      }
      if constexpr (kFew) {
        TP_UNROLL for (int i = 0; i < kTileRows * kTilePacks; ++i) {
          Pack &own = sum[i / kTilePacks][i % kTilePacks],
               &other = spare[i / kTilePacks][i % kTilePacks];
          const Pack held = own;
          own = other, other = held;
        }
      }
      at += a_step;
      if (k > 1) row += t.b_step;
    }
    t.ahead = ahead;
    const Pack sign = kComplex && p.b.conjugate ? S::alternating(1) : S::splat(T(1));
    const int64_t c_step = p.c_step * kParts;
    TP_UNROLL for (int r = 0; r < kTileRows; ++r) {
      TP_UNROLL for (int n = 0; n < kTilePacks; ++n) {
        T* to = t.c + r * c_step + n * kWidth;
        if constexpr (kFew) sum[r][n] += spare[r][n];
        const Pack value = kComplex ? sum[r][n] * sign : sum[r][n];
        S::store(to, count(n), t.add ? value + S::load(to, count(n)) : value);
      }
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
