// Walks the tree of a sparse tensor's indices: the model is contracted on the way down, and the
// residuals are expanded on the way up. Compiled once for each TP_TARGET.
#include "sparse.h"

#include "simd.h"

#define TP_FLAT __attribute__((always_inline))

namespace torch_polar::cpu::TP_TARGET {
namespace {

// Fewer vector operations than this are not worth a thread.
constexpr int64_t kWorkPerThread = 1 << 16;
// A factor of more bytes than this misses the cache, so its rows are fetched some entries ahead.
constexpr int64_t kCachedBytes = 1 << 19, kAhead = 8;

// A scalar or a vector of them. The imaginary part of a real one is never touched.
template <class V, bool kComplex>
struct Number {
  V part[1 + kComplex];

  // Adds a·b, or a·b̄.
  template <bool kConjugate, class A, class B>
  TP_INLINE void add(const A& a, const B& b) {
    part[0] += a.part[0] * b.part[0];
    if constexpr (kComplex) {
      const auto imaginary = kConjugate ? -b.part[1] : b.part[1];
      part[0] -= a.part[1] * imaginary;
      part[1] += a.part[0] * imaginary + a.part[1] * b.part[0];
    }
  }
};

// The first entry after `begin`, or else `end`, that has another index.
TP_INLINE int64_t end_of_run(const int32_t* indices, int64_t begin, int64_t end) {
  int64_t stop = begin + 1;
#if defined(__AVX2__)
  const __m256i index = _mm256_set1_epi32(indices[begin]);
  for (; stop + 8 <= end; stop += 8) {
    const __m256i next = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(indices + stop));
    const int others = _mm256_movemask_ps(__m256(_mm256_cmpeq_epi32(next, index))) ^ 0xff;
    if (others) return stop + __builtin_ctz(unsigned(others));
  }
#endif
  while (stop < end && indices[stop] == indices[begin]) ++stop;
  return stop;
}

// The last level lies along the vectors, in kPacks of them. Zero stands for any number.
template <class T, bool kComplex, int kPacks>
class Walker {
  using S = Simd<T>;
  using Scalar = Number<T, kComplex>;
  using Pack = Number<typename S::Pack, kComplex>;
  static constexpr int kWidth = S::kWidth;

 public:
  explicit Walker(const Walk& walk) : walk_(walk), last_(walk.levels - 1) {
    length_[last_] = ceil_div(walk.level[last_].rank, kWidth);
    for (int l = last_ - 1; l >= 0; --l) length_[l] = length_[l + 1] * walk.level[l].rank;
    for (int l = 0; l <= last_; ++l) {
      far_ |= walk.level[l].size * walk.level[l].rank * int64_t(sizeof(Scalar)) > kCachedBytes;
    }
  }

  bool rows(int64_t begin, int64_t end) {
    int64_t total = 0;
    for (int l = 0; l <= last_; ++l) total += 2 * length_[l];
    const Scratch scratch(size_t(total) * sizeof(Pack));
    Pack* next = static_cast<Pack*>(scratch.data);
    __builtin_memset(next, 0, size_t(total) * sizeof(Pack));
    for (int l = 0; l <= last_; next += 2 * length_[l++]) {
      model_[l] = next, sums_[l] = next + length_[l];
    }
    const int64_t rank = walk_.level[last_].rank, lines = length_[0] / packs();
    for (int64_t row = begin; row < end; ++row) {
      const int64_t first = walk_.starts[row], stop = walk_.starts[row + 1];
      for (int64_t line = 0; walk_.model && first < stop && line < lines; ++line) {
        const Scalar* from = static_cast<const Scalar*>(walk_.model) + (row * lines + line) * rank;
        each([&](int64_t p, bool last) {
          model_[0][line * packs() + p] = load(from, p, rank, last);
        });
      }
      energy_ = 0;
      last_ ? branch(0, first, stop) : fibre(first, stop);
      walk_.energies[row] = energy_;
      for (int64_t line = 0; walk_.sums && line < lines; ++line) {
        Scalar* to = static_cast<Scalar*>(walk_.sums) + (row * lines + line) * rank;
        for (int64_t p = 0; p < packs(); ++p) store(to, p, rank, sums_[0][line * packs() + p]);
      }
    }
    return sound_;
  }

 private:
  TP_INLINE int64_t packs() const { return kPacks ? kPacks : length_[last_]; }

  // Pack p of a line of `rank` numbers. Only the `last` can be short.
  static TP_INLINE Pack load(const Scalar* line, int64_t p, int64_t rank, bool last) {
    const T* from = line[p * kWidth].part;
    const int64_t count = last ? rank - p * kWidth : kWidth;
    if (count <= 0) __builtin_unreachable();
    if constexpr (kComplex) {
      const auto a = S::load(from, 2 * count);
      const auto b = S::load(from + min<int64_t>(kWidth, 2 * count), 2 * count - kWidth);
      return {{S::template unzip<0>(a, b), S::template unzip<1>(a, b)}};
    } else {
      return {{S::load(from, count)}};
    }
  }

  static TP_INLINE void store(Scalar* line, int64_t p, int64_t rank, const Pack& x) {
    T* to = line[p * kWidth].part;
    const int64_t count = rank - p * kWidth;
    if constexpr (kComplex) {
      S::store(to, 2 * count, S::template zip<0>(x.part[0], x.part[1]));
      S::store(to + min<int64_t>(kWidth, 2 * count), 2 * count - kWidth,
               S::template zip<1>(x.part[0], x.part[1]));
    } else {
      S::store(to, count, x.part[0]);
    }
  }

  TP_INLINE const Scalar* row_of(const Level& level, int64_t entry) {
    int64_t index = level.indices[entry];
    if (__builtin_expect(uint64_t(index) >= uint64_t(level.size), 0)) sound_ = false, index = 0;
    return static_cast<const Scalar*>(level.factor) + index * level.rank;
  }

  TP_INLINE void fetch_ahead(int64_t entry) {
    if (entry + kAhead >= walk_.starts[walk_.rows]) return;
    for (int l = 0; l <= last_; ++l) {
      const Scalar* row = row_of(walk_.level[l], entry + kAhead);
      __builtin_prefetch(row), __builtin_prefetch(row + walk_.level[l].rank - 1);
    }
  }

  // Entries that share every index above level l.
  void branch(int l, int64_t begin, int64_t end) {
    const Level level = walk_.level[l];
    const bool lowest = l + 1 == last_;
    const int64_t length = lowest ? packs() : length_[l + 1];
    const bool modelled = walk_.model, summed = walk_.sums;
    Pack *const sums = sums_[l], *const model = model_[l];
    for (int64_t p = 0; summed && p < length_[l]; ++p) sums[p] = Pack{};
    for (int64_t stop = begin; begin < end; begin = stop) {
      stop = end_of_run(level.indices, begin, end);
      if (far_ && lowest) fetch_ahead(begin);
      const Scalar* u = row_of(level, begin);
      for (int64_t p = 0; modelled && p < length; ++p) {
        Pack even{}, odd{};  // one sum would wait for its own additions
        int64_t a = 0;
        for (; a + 1 < level.rank; a += 2) {
          even.template add<false>(model[a * length + p], u[a]);
          odd.template add<false>(model[(a + 1) * length + p], u[a + 1]);
        }
        if (a < level.rank) even.template add<false>(model[a * length + p], u[a]);
        for (int c = 0; c <= kComplex; ++c) model_[l + 1][p].part[c] = even.part[c] + odd.part[c];
      }
      lowest ? fibre(begin, stop) : branch(l + 1, begin, stop);
      for (int64_t p = 0; summed && p < length; ++p) {
        const Pack below = sums_[l + 1][p];
        for (int64_t a = 0; a < level.rank; ++a) {
          sums[a * length + p].template add<true>(below, u[a]);
        }
      }
    }
  }

  // Entries that differ in the last index alone.
  TP_INLINE void fibre(int64_t begin, int64_t end) {
    if (!walk_.sums) return leaves<true, false>(begin, end);
    walk_.model ? leaves<true, true>(begin, end) : leaves<false, true>(begin, end);
  }

  // Nearly all the time is spent here, so whatever the loop reads is local.
  template <bool kModelled, bool kSummed>
  __attribute__((noinline)) void leaves(int64_t begin, int64_t end) {
    const Level level = walk_.level[last_];
    const auto* const factor = static_cast<const Scalar*>(level.factor);
    const Scalar zero{};
    const Scalar* value = walk_.values ? static_cast<const Scalar*>(walk_.values) + begin : &zero;
    const int64_t stride = walk_.values != nullptr;
    const Pack* const model = model_[last_];
    std::conditional_t<kPacks == 0, Pack*, Pack[kPacks + !kPacks]> sums;
    if constexpr (kPacks == 0) sums = sums_[last_];
    each([&](int64_t p, bool) TP_FLAT { sums[p] = Pack{}; });
    double energy = 0;
    for (int64_t entry = begin; entry < end; ++entry, value += stride) {
      const int64_t index = level.indices[entry];
      if (__builtin_expect(uint64_t(index) >= uint64_t(level.size), 0)) {
        sound_ = false;
        break;
      }
      const Scalar* u = factor + index * level.rank;
      Scalar residual = *value;
      if constexpr (kModelled) {
        Pack dot{};
        each([&](int64_t p, bool last)
                 TP_FLAT { dot.template add<false>(model[p], load(u, p, level.rank, last)); });
        TP_UNROLL for (int c = 0; c <= kComplex; ++c) {
          residual.part[c] -= S::reduce(dot.part[c], [](auto a, auto b) { return a + b; });
        }
      }
      TP_UNROLL for (int c = 0; c <= kComplex; ++c) {
        energy += double(residual.part[c]) * residual.part[c];
      }
      if constexpr (kSummed) {
        each([&](int64_t p, bool last)
                 TP_FLAT { sums[p].template add<true>(residual, load(u, p, level.rank, last)); });
      } else {
        static_cast<Scalar*>(walk_.residuals)[entry - walk_.starts[0]] = residual;
      }
    }
    energy_ += energy;
    if constexpr (kSummed && kPacks)
      each([&](int64_t p, bool) TP_FLAT { sums_[last_][p] = sums[p]; });
  }

  template <class F>
  TP_INLINE void each(F f) const {
    if constexpr (kPacks) {
      unrolled(f, std::make_integer_sequence<int, kPacks>{});
    } else {
      const int64_t last = packs() - 1;
      for (int64_t p = 0; p < last; ++p) f(p, false);
      f(last, true);
    }
  }

  // With a loop, even one that it unrolls, the compiler leaves the sums in memory.
  template <class F, int... kI>
  static TP_INLINE void unrolled(F f, std::integer_sequence<int, kI...>) {
    (f(kI, kI + 1 == kPacks), ...);
  }

  const Walk walk_;
  const int last_;
  int64_t length_[kMostLevels];  // of the model and the sums at each level, in packs
  Pack *model_[kMostLevels], *sums_[kMostLevels];
  double energy_ = 0;
  bool sound_ = true, far_ = false;
};

// Threads take whole rows, so the result does not depend on their number.
struct Shares {
  const Walk& walk;
  int64_t count;
  bool sound;

  // A row counts as one more entry, since even an empty one is written.
  int64_t first_row(int64_t share) const {
    const int64_t wanted = (walk.starts[walk.rows] - walk.starts[0] + walk.rows) * share / count;
    int64_t low = 0, high = walk.rows;
    while (low < high) {
      const int64_t middle = (low + high) / 2;
      walk.starts[middle] - walk.starts[0] + middle < wanted ? low = middle + 1 : high = middle;
    }
    return low;
  }
};

template <class T, bool kComplex>
void run_shares(int64_t begin, int64_t end, void* context) {
  Shares& shares = *static_cast<Shares*>(context);
  const Walk& walk = shares.walk;
  const int64_t first = shares.first_row(begin), stop = shares.first_row(end);
  const int64_t packs = ceil_div(walk.level[walk.levels - 1].rank, Simd<T>::kWidth);
  const bool sound = packs == 1   ? Walker<T, kComplex, 1>(walk).rows(first, stop)
                     : packs == 2 ? Walker<T, kComplex, 2>(walk).rows(first, stop)
                     : packs == 3 ? Walker<T, kComplex, 3>(walk).rows(first, stop)
                     : packs == 4 ? Walker<T, kComplex, 4>(walk).rows(first, stop)
                                  : Walker<T, kComplex, 0>(walk).rows(first, stop);
  if (!sound) __atomic_store_n(&shares.sound, false, __ATOMIC_RELAXED);
}

}  // namespace

bool walk(const Walk& walk) {
#if defined(__AVX512F__)
  // Half as wide a vector is summed in one step less, and the processor has more ports for it.
  const bool single = walk.dtype == Dtype::kFloat32 || walk.dtype == Dtype::kComplex64;
  if (walk.level[walk.levels - 1].rank <= (single ? 8 : 4)) return avx2::walk(walk);
#endif
  double work = double(walk.starts[walk.rows] - walk.starts[0] + walk.rows) * 8;
  for (int l = 0; l + 1 < walk.levels; ++l) work *= double(walk.level[l].rank + 1) / 2;
  const auto count = int64_t(min(double(host::threads()), 1 + work / kWorkPerThread));
  Shares shares{walk, count, true};
  const auto run = walk.dtype == Dtype::kFloat32     ? run_shares<float, false>
                   : walk.dtype == Dtype::kFloat64   ? run_shares<double, false>
                   : walk.dtype == Dtype::kComplex64 ? run_shares<float, true>
                                                     : run_shares<double, true>;
  count > 1 ? host::parallel(count, run, &shares) : run(0, 1, &shares);
  return shares.sound;
}

}  // namespace torch_polar::cpu::TP_TARGET
