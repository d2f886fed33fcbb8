// Many fibres times one small matrix, with vectors along the results. It reads the tensor once, in
// the order of its memory, and suits the innermost mode, or one with little behind it.
//
// A narrow result would leave lanes empty. So a group of neighbouring terms is repeated across a
// vector, each column of the matrix takes as many lanes, and they are added up at the end. A
// complex product is the real one of twice the terms and twice the columns.
#pragma once

#include "layout.h"
#include "modes.h"

namespace torch_polar::cpu::TP_TARGET {

// y = x·matrix, for outer × inner fibres x of `terms` entries and results y of `columns`.
struct Fibres {
  struct Steps {
    int64_t outer, inner, entry;
  };
  int64_t outer, inner, terms, columns;
  const void* x;
  bool conjugate;
  Steps x_steps;
  Operand matrix;
  void* y;
  Steps y_steps;
};

template <class T, bool kComplex>
class AlongFibres {
 public:
  explicit AlongFibres(const Fibres& fibres) : f(fibres), plan(plan_for(kParts)) {
    if (f.x_steps.entry != 1) return;
    if (are_short()) {
      plan = plan_for(1), plan.cost = double(plan.width * (plan.steps + 1));
      return;
    }
    for (int group = 2 * kParts; group <= kWidth && group <= f.terms * kParts; group *= 2) {
      if (const Plan other = plan_for(group); other.cost < plan.cost) plan = other;
    }
  }

  // Vector operations, as a measure of time.
  double cost() const {
    const double spill = packs() * kBytes > 96 << 10 ? 1.3 : 1;  // it streams past the first cache
    return spill * plan.cost * double(f.outer * f.inner) + 4.0 * double(packs() * kWidth) + 400;
  }

  void run(bool threaded) const {
    const Scratch scratch(size_t(packs()) * kBytes);
    Pack* matrix = static_cast<Pack*>(scratch.data);
    pack(matrix);
    const auto bands = [&](int64_t begin, int64_t end) {
      const int64_t last = min(end * kBand, f.outer * f.inner);
      are_short() ? one_by_one(matrix, begin * kBand, last) : run_of(matrix, begin * kBand, last);
    };
    const int64_t total = ceil_div(f.outer * f.inner, kBand);
    threaded&& total > 1 ? parallel(total, bands) : bands(0, total);
  }

 private:
  using S = Simd<T>;
  using Pack = typename S::Pack;
  static constexpr int kWidth = S::kWidth, kParts = kComplex ? 2 : 1;
  static constexpr int kMostPacks = kRegisters == 32 ? 5 : 3;
  // The fibres that share a pass over kSteps groups of the matrix, which bounds the rounding too.
  static constexpr int64_t kBand = 120, kSteps = 256;
  static constexpr int kShort = 8;

  // The columns come in `panels` of `width` packs, and the terms in `steps` groups.
  struct Plan {
    int group, width;
    int64_t panels, steps;
    double cost;  // for one fibre
  };

  const Fibres& f;
  Plan plan;

  static constexpr int rows_for(int width) {
    return kRegisters == 32 ? (width <= 3 ? 8 : 10 - width) : 10 - 2 * width;
  }

  // Fibres and results of a few numbers, as the colours of a pixel, one right after the other.
  bool are_short() const {
    const bool packed = f.inner == 1 && f.x_steps.entry == 1 && f.y_steps.entry == 1 &&
                        f.y_steps.outer == f.columns;
    return packed && f.terms * kParts <= kShort && f.columns * kParts <= 2 * kWidth;
  }

  Plan plan_for(int group) const {
    const int64_t packs = ceil_div(f.columns * kParts * group, kWidth);
    const int64_t panels = ceil_div(packs, kMostPacks), steps = ceil_div(f.terms * kParts, group);
    const int width = int(ceil_div(packs, panels));
    // Loads hold back a narrow tile, and any tile whose terms lie far apart.
    const double step = width + (f.x_steps.entry * sizeof(T) > 256 ? 2 : width == 1 ? 0.5 : 0.1);
    const double fold = 4 + 2 * width + 4 * __builtin_ctz(unsigned(group));
    const double scatter = f.y_steps.entry == 1 ? 0 : 3.0 * double(f.columns * kParts);
    return {group, width, panels, steps, double(panels) * (double(steps) * step + fold) + scatter};
  }

  int64_t packs() const { return plan.panels * plan.steps * plan.width; }

  // The last group of terms steps back to end with the fibre, and has zeros where it overlaps.
  void pack(Pack* to) const {
    __builtin_memset(to, 0, size_t(packs()) * kBytes);
    const int shift = __builtin_ctz(unsigned(plan.group));
    const int64_t terms = f.terms * kParts, columns = f.columns * kParts;
    const int64_t lanes = plan.width * kWidth, each = lanes >> shift;
    const T* entries = static_cast<const T*>(f.matrix.data);
    for (int64_t k = 0; k < terms; ++k) {
      const int64_t step = k >> shift, lane = k - min(step << shift, terms - plan.group);
      T* out = reinterpret_cast<T*>(to) + step * lanes + lane;
      const T* row = entries + k / kParts * f.matrix.row_step * kParts;
      for (int64_t first = 0; first < columns; first += each, out += plan.steps * lanes) {
        for (int64_t j = first; j < min(first + each, columns); ++j) {
          const T* entry = row + j / kParts * f.matrix.column_step * kParts;
          out[(j - first) << shift] = real_entry(entry, int(k % kParts), int(j % kParts));
        }
      }
    }
  }

  // What part `from` of x is multiplied by, for part `to` of y.
  TP_INLINE T real_entry(const T* entry, int from, int to) const {
    if constexpr (!kComplex) return *entry;
    const T imaginary = f.matrix.conjugate ? -entry[1] : entry[1];
    const T value = from == to ? entry[0] : to ? imaginary : -imaginary;
    return from && f.conjugate ? -value : value;
  }

  // Short fibres cost less than a tile's bookkeeping. Each result overwrites the last one's excess.
  template <int kTerms = kParts, int kPacks = 1>
  void one_by_one(const Pack* matrix, int64_t begin, int64_t end) const {
    if constexpr (kTerms < kShort && kPacks == 1) {
      if (plan.steps > kTerms) return one_by_one<kTerms + kParts, 1>(matrix, begin, end);
    }
    if constexpr (kPacks == 1) {
      if (plan.width > 1) return one_by_one<kTerms, 2>(matrix, begin, end);
    }
    const int64_t x_step = f.x_steps.outer * kParts, y_step = f.columns * kParts;
    const T* x = static_cast<const T*>(f.x) + begin * x_step;
    T* y = static_cast<T*>(f.y) + begin * y_step;
    Pack right[kTerms * kPacks];
    TP_UNROLL for (int i = 0; i < kTerms * kPacks; ++i) right[i] = matrix[i];
    for (int64_t left = (end - begin) * y_step; left > 0;
         left -= y_step, x += x_step, y += y_step) {
      Pack sum[kPacks]{};
      TP_UNROLL for (int i = 0; i < kTerms * kPacks; ++i) {
        sum[i % kPacks] += S::splat(x[i / kPacks]) * right[i];
      }
      TP_UNROLL for (int n = 0; n < kPacks; ++n)
          S::store(y + n * kWidth, left - n * kWidth, sum[n]);
    }
  }

  template <int kGroup = kParts, int kPacks = 1>
  void run_of(const Pack* matrix, int64_t begin, int64_t end) const {
    if constexpr (kGroup < kWidth) {
      if (plan.group > kGroup) return run_of<2 * kGroup, 1>(matrix, begin, end);
    }
    if constexpr (kPacks < kMostPacks) {
      if (plan.width > kPacks) return run_of<kGroup, kPacks + 1>(matrix, begin, end);
    }
    for (; begin < end; begin += kBand) {
      for (int64_t step = 0; step < plan.steps; step += kSteps) {
        tiles<kGroup, kPacks>(matrix, begin, min(begin + kBand, end), step);
      }
    }
  }

  // Fibres [begin, end), over the groups from `first` on.
  template <int kGroup, int kPacks>
  __attribute__((noinline)) void tiles(const Pack* matrix, int64_t begin, int64_t end,
                                       int64_t first) const {
    constexpr int kRows = rows_for(kPacks), kColumns = kPacks * kWidth / kGroup;
    const Fibres g = f;  // a local copy, which the stores below cannot alias
    const int64_t steps = plan.steps, last = min(first + kSteps, steps);
    const int64_t stride = g.x_steps.entry == 1 ? kGroup : g.x_steps.entry * kParts;
    const int64_t final = g.x_steps.entry == 1 ? g.terms * kParts - kGroup : (steps - 1) * stride;
    // Fibres are too short for the processor to see them coming, so the next tile's are asked for.
    const int64_t bytes = kRows * g.terms * kParts * int64_t(sizeof(T));
    int64_t outer = begin / g.inner, inner = begin % g.inner;
    for (; begin < end; begin += kRows) {
      const T* x[kRows];
      T* y[kRows];
      TP_UNROLL for (int r = 0; r < kRows; ++r) {
        x[r] = static_cast<const T*>(g.x) +
               (outer * g.x_steps.outer + inner * g.x_steps.inner) * kParts;
        y[r] = static_cast<T*>(g.y) + (outer * g.y_steps.outer + inner * g.y_steps.inner) * kParts;
        // A ragged tile repeats its last fibre.
        if (begin + r + 1 < end && ++inner == g.inner) inner = 0, ++outer;
      }
      for (int64_t panel = 0; panel < plan.panels; ++panel) {
        constexpr int kLines = (kRows * kGroup * sizeof(T) + 63) / 64;
        uintptr_t ahead = uintptr_t(x[0]) + (steps > kSteps ? 0 : max<int64_t>(bytes, 4096));
        const Pack* right = matrix + (panel * steps + first) * kPacks;
        Pack sum[kRows][kPacks]{};
        for (int64_t step = first; step < last; ++step, right += kPacks) {
          int64_t at = min(step * stride, final);
          asm("" : "+r"(at));  // or the compiler keeps an offset for each row, and spills them
          TP_UNROLL for (int line = 0; line < kLines; ++line) prefetch(ahead + 64 * line);
          ahead += kRows * kGroup * sizeof(T);
          TP_UNROLL for (int r = 0; r < kRows; ++r) {
            const Pack terms = S::template repeat<kGroup>(x[r] + at);
            TP_UNROLL for (int n = 0; n < kPacks; ++n) sum[r][n] += terms * right[n];
          }
        }
        const int64_t column = panel * kColumns;
        const int64_t count = min<int64_t>(kColumns, g.columns * kParts - column);
        TP_UNROLL for (int r = 0; r < kRows; ++r) {
          if (begin + r < end) finish<kGroup>(sum[r], y[r], g.y_steps.entry, column, count, first);
        }
      }
    }
  }

  // Adds up each column's lanes, and writes `count` real numbers of y from `column` on.
  template <int kGroup, int kPacks>
  static TP_INLINE void finish(const Pack (&sum)[kPacks], T* y, int64_t step, int64_t column,
                               int64_t count, bool add) {
    if constexpr (kGroup > 1) {
      Pack folded[(kPacks + 1) / 2];
      TP_UNROLL for (int n = 0; n < kPacks; n += 2) {
        const Pack a = sum[n], b = sum[min(n + 1, kPacks - 1)];
        folded[n / 2] = S::template unzip<0>(a, b) + S::template unzip<1>(a, b);
      }
      finish<kGroup / 2>(folded, y, step, column, count, add);
    } else if (step == 1) {
      TP_UNROLL for (int n = 0; n < kPacks; ++n) {
        const int64_t left = count - n * kWidth;
        if (left <= 0) break;
        T* to = y + column + n * kWidth;
        S::store(to, left, add ? sum[n] + S::load(to, left) : sum[n]);
      }
    } else {
      Pack copy[kPacks];
      TP_UNROLL for (int n = 0; n < kPacks; ++n) copy[n] = sum[n];
      scatter(reinterpret_cast<const T*>(copy), y, step, column, count, add);
    }
  }

  __attribute__((noinline)) static void scatter(const T* from, T* y, int64_t step, int64_t column,
                                                int64_t count, bool add) {
    for (int64_t j = column; j < column + count; ++j) {
      T& to = y[j / kParts * step * kParts + j % kParts];
      to = add ? to + *from++ : *from++;
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
