// How the kernel lays matrices out in vectors.
//
// A row is a run of packs of real parts, then a run of imaginary parts. There are two layouts:
//   lanes     a pack holds one entry of several matrices: for batches of small matrices.
//             They may also be the row blocks of one tall and narrow matrix, which is "stacked";
//   columns   a pack holds neighbouring entries of one row, and the last is padded with zeros.
// Every loop is written once, over rows and packs, and serves both.
#pragma once

#include "kernel.h"
#include "simd.h"

namespace torch_polar::cpu::TP_TARGET {

// Calls f(begin, end) on disjoint parts of [0, count), on the host's threads.
template <class F>
void parallel(int64_t count, F f) {
  host::parallel(
      count, [](int64_t begin, int64_t end, void* task) { (*static_cast<F*>(task))(begin, end); },
      &f);
}

// Calls f(part, begin, end) for `parts` shares of [0, count) that start on multiples of 16.
template <class F>
TP_INLINE void split(int parts, int64_t count, F f) {
  if (parts == 1) return f(0, int64_t{0}, count);
  const int64_t share = ceil_div(ceil_div(count, parts), 16) * 16;
  parallel(parts, [=](int64_t part, int64_t last) {
    for (; part < last; ++part) {
      f(int(part), min(part * share, count), min((part + 1) * share, count));
    }
  });
}

// Waking a thread costs about as much as this many vector operations.
constexpr int64_t kWorkPerThread = 12000;

template <class T, bool kIsComplex, bool kIsLanes>
struct Layout {
  using S = Simd<T>;
  using Scalar = T;
  using Pack = typename S::Pack;
  using Real = std::conditional_t<kIsLanes, Pack, T>;
  static constexpr bool kComplex = kIsComplex, kLanes = kIsLanes;
  static constexpr int kWidth = S::kWidth, kParts = kComplex ? 2 : 1;
  static constexpr int kColumns = kLanes ? 1 : kWidth;   // in a pack
  static constexpr int kMatrices = kLanes ? kWidth : 1;  // in step

  struct Matrix {
    Pack* data;
    int64_t rows;
  };

  // A pack of real or complex numbers.
  struct Entry {
    Pack part[kParts];

    // this += a·b, or conj(a)·b.
    template <bool kConjugate = false>
    TP_INLINE void add_product(const Entry& a, const Entry& b) {
      TP_UNROLL for (int c = 0; c < kParts; ++c) part[c] += a.part[0] * b.part[c];
      if constexpr (kComplex) {
        const Pack imaginary = kConjugate ? -a.part[1] : a.part[1];
        part[0] -= imaginary * b.part[1];
        part[1] += imaginary * b.part[0];
      }
    }
    TP_INLINE Entry operator*(Pack scale) const {
      Entry result;
      TP_UNROLL for (int c = 0; c < kParts; ++c) result.part[c] = part[c] * scale;
      return result;
    }
    TP_INLINE Entry operator+(const Entry& other) const {
      Entry result;
      TP_UNROLL for (int c = 0; c < kParts; ++c) result.part[c] = part[c] + other.part[c];
      return result;
    }
    TP_INLINE Pack abs2() const {
      return kComplex ? part[0] * part[0] + part[kParts - 1] * part[kParts - 1] : part[0] * part[0];
    }
  };

  const int n, packs;
  const int64_t stride;  // of rows, in packs
  const int threads;     // that may share the work on one matrix

  const bool stacked;

  Layout(int columns, int thread_count, bool is_stacked)
      : n(columns),
        packs(int(ceil_div(n, kColumns))),
        // Rows a large power of two apart would compete for a few sets of the cache.
        stride(packs * kParts + (packs * kParts * kBytes % 512 == 0)),
        threads(thread_count),
        stacked(is_stacked) {}

  // Whether the lanes of `a` are parts of one matrix. Those of an n×n matrix are then copies.
  TP_INLINE bool is_split(Matrix a) const { return kLanes && stacked && a.rows > n; }

  int parts_for(int64_t work) const {
    return threads == 1 ? 1 : int(max<int64_t>(1, min<int64_t>(threads, work / kWorkPerThread)));
  }

  TP_INLINE Pack* row(Matrix a, int64_t i) const { return a.data + i * stride; }
  TP_INLINE Matrix rows(Matrix a, int64_t begin, int64_t end) const {
    return {row(a, begin), end - begin};
  }
  TP_INLINE Real* cells(Matrix a, int64_t i) const { return reinterpret_cast<Real*>(row(a, i)); }

  TP_INLINE Entry get(const Pack* from) const {
    Entry e;
    TP_UNROLL for (int c = 0; c < kParts; ++c) e.part[c] = from[c * packs];
    return e;
  }
  TP_INLINE void put(Pack* to, const Entry& e) const {
    TP_UNROLL for (int c = 0; c < kParts; ++c) to[c * packs] = e.part[c];
  }
  // One entry in every column of a pack.
  TP_INLINE Entry broadcast(const Real* cell) const {
    Entry e;
    TP_UNROLL for (int c = 0; c < kParts; ++c) e.part[c] = S::splat(cell[c * packs * kColumns]);
    return e;
  }
  // The column that each element of pack p belongs to.
  static TP_INLINE Pack columns(int p) {
    return kLanes ? S::splat(T(p)) : S::iota() + T(p * kColumns);
  }

  // Passes source(0), source(1), ... through a transpose, to sink(0, ·), sink(1, ·), ...
  template <class Source, class Sink>
  static TP_INLINE void transpose(int64_t sources, Source source, int64_t sinks, Sink sink) {
    Pack block[kParts][kWidth];
    TP_UNROLL for (int i = 0; i < kWidth; ++i) {
      const Entry e = i < sources ? source(i) : Entry{};
      TP_UNROLL for (int c = 0; c < kParts; ++c) block[c][i] = e.part[c];
    }
    TP_UNROLL for (int c = 0; c < kParts; ++c) S::transpose(block[c]);
    TP_UNROLL for (int i = 0; i < kWidth; ++i) {
      Entry e;
      TP_UNROLL for (int c = 0; c < kParts; ++c) e.part[c] = block[c][i];
      if (i < sinks) sink(i, e);
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
