// Copies matrices from tensors into the kernel's layouts, and back.
#pragma once

#include "layout.h"

namespace torch_polar::cpu::TP_TARGET {

// Into the layout if `Element` is const, else out of it. The tensor's matrices are `length`×n, or
// n×`length` if `wide`.
template <class L, class Element>
struct Transfer {
  using Entry = typename L::Entry;
  using Pack = typename L::Pack;
  using S = typename L::S;
  static constexpr bool kIn = std::is_const_v<Element>;
  static constexpr int kWidth = L::kWidth, kParts = L::kParts;

  const L layout;
  const typename L::Matrix a;
  const int64_t length;
  const bool wide;

  void operator()(Element* const* matrices, int count) const {
    if constexpr (!L::kLanes) {
      split(layout.parts_for(4 * a.rows * layout.stride), a.rows,
            [&](int, int64_t begin, int64_t end) { rows(*this, matrices[0], begin, end); });
    } else if (count == kWidth && a.rows * layout.n % kWidth == 0) {
      // The usual group, with no ragged edge. Constant sizes take every test out of the loops.
      lanes<true>(
          *this, a.data, a.rows * layout.n, wide ? a.rows : layout.n, kWidth,
          [=](int lane) { return matrices[lane]; }, nullptr);
    } else if (!layout.stacked) {
      // Lanes beyond `count` repeat the last matrix.
      lanes(
          *this, a.data, a.rows * layout.n, wide ? a.rows : layout.n, kIn ? kWidth : count,
          [=](int lane) { return matrices[min(lane, count - 1)]; },
          [size = a.rows * layout.n](int) { return size; });
    } else {
      // Rows beyond the end of the matrix are zero.
      const int64_t width = wide ? 1 : layout.n, size = a.rows * width, all = length * width;
      for (int j = 0; j < (wide ? layout.n : 1); ++j) {
        lanes(
            *this, a.data + j, size, wide ? a.rows : layout.n, kWidth,
            [=](int lane) { return matrices[0] + (j * all + lane * size) * kParts; },
            [=](int lane) { return min(size, all - lane * size); });
      }
    }
  }

  // Up to kWidth consecutive numbers of a tensor.
  static TP_INLINE Entry read(Element* from, int64_t count) {
    if constexpr (L::kComplex) {
      const Pack low = S::load(from, 2 * count);
      const Pack high = 2 * count > kWidth ? S::load(from + kWidth, 2 * count - kWidth) : Pack{};
      return {S::template unzip<0>(low, high), S::template unzip<1>(low, high)};
    } else {
      return {S::load(from, count)};
    }
  }

  static TP_INLINE void write(Element* to, int64_t count, const Entry& e) {
    if constexpr (L::kComplex) {
      S::store(to, 2 * count, S::template zip<0>(e.part[0], e.part[1]));
      if (2 * count <= kWidth) return;
      S::store(to + kWidth, 2 * count - kWidth, S::template zip<1>(e.part[0], e.part[1]));
    } else {
      S::store(to, count, e.part[0]);
    }
  }

 private:
  // Exchanges `runs` runs of a tensor, each of size(i) numbers, with `packs` packs.
  template <class Run, class Size, class Place>
  TP_INLINE void exchange(int64_t runs, Run run, Size size, int64_t packs, Place pack) const {
    if constexpr (kIn) {
      L::transpose(
          runs, [&](int i) { return read(run(i), size(i)); }, packs,
          [&](int i, const Entry& e) { layout.put(pack(i), e); });
    } else {
      L::transpose(
          packs, [&](int i) { return layout.get(pack(i)); }, runs,
          [&](int i, const Entry& e) { write(run(i), size(i), e); });
    }
  }

  // `self` is a copy, which the stores cannot alias. Each lane has `size` numbers, in lines.
  template <bool kWhole = false, class Start, class Size>
  static void lanes(const Transfer self, Pack* data, int64_t size, int64_t line_length,
                    [[maybe_unused]] int count, Start start, [[maybe_unused]] Size lane_size) {
    const int64_t stride = self.layout.stride;
    const int64_t along = self.wide ? stride : 1, across = self.wide ? 1 : stride;
    int64_t line = 0, place = 0;
    for (int64_t first = 0; first < size; first += kWidth) {
      int64_t offsets[kWidth];
      TP_UNROLL for (int i = 0; i < kWidth; ++i) {
        offsets[i] = line * across + place * along;
        if (++place == line_length) place = 0, ++line;
      }
      const auto place_of = [&](int i) { return data + offsets[i]; };
      if constexpr (kWhole) {
        self.exchange(
            kWidth, [&](int lane) { return start(lane) + first * kParts; },
            [](int) { return int64_t{kWidth}; }, kWidth, place_of);
      } else {
        self.exchange(
            count, [&](int lane) { return start(lane) + min(first, lane_size(lane)) * kParts; },
            [&](int lane) { return lane_size(lane) - first; }, size - first, place_of);
      }
    }
  }

  static void rows(const Transfer self, Element* matrix, int64_t begin, int64_t end) {
    const L& layout = self.layout;
    const int n = layout.n;
    for (int64_t i = begin; i < end && !self.wide; ++i) {
      Pack* pack = layout.row(self.a, i);
      for (int j = 0; j < n; j += kWidth, ++pack) {
        if constexpr (kIn) {
          layout.put(pack, read(matrix + (i * n + j) * kParts, n - j));
        } else {
          write(matrix + (i * n + j) * kParts, n - j, layout.get(pack));
        }
      }
    }
    for (int64_t i = begin; i < end && self.wide; i += kWidth) {
      for (int p = 0, j = 0; j < n; ++p, j += kWidth) {
        self.exchange(
            n - j, [&](int k) { return matrix + ((j + k) * self.length + i) * kParts; },
            [&](int) { return end - i; }, end - i,
            [&](int k) { return layout.row(self.a, i + k) + p; });
      }
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
