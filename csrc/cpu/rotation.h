// The nearest rotation of 3×3 matrices, one to a lane, with every size known to the compiler.
#pragma once

#include "../core/algebra.h"
#include "layout.h"

namespace torch_polar::cpu::TP_TARGET {

template <class T>
class Rotations {
 public:
  // result ← the rotation nearest to x. Given that as `u`, result ← its derivative in `direction`.
  static void run(int64_t count, const T* x, const T* u, const T* direction, T* result) {
    const auto groups = [=](int64_t begin, int64_t end) {
      for (int64_t first = begin * kWidth; first < min(end * kWidth, count); first += kWidth) {
        const int64_t at = 9 * first, size = min<int64_t>(kWidth, count - first);
        Square a = load(x + at, size);
        const Pack scale = normalize(a), valid = scale * 0 + 1;
        const Square found =
            u ? derivative(a, load(u + at, size), load(direction + at, size)) : nearest(a);
        store(result + at, size, found, u ? scale : valid);
      }
    };
    count < 512 ? groups(0, ceil_div(count, kWidth)) : parallel(ceil_div(count, kWidth), groups);
  }

 private:
  using S = Simd<T>;
  using Pack = typename S::Pack;
  using Mask = typename S::Mask;
  static constexpr int kWidth = S::kWidth;
  static constexpr T kEps = core::kEps<T>;

  struct Column {
    Pack x, y, z;
    TP_INLINE Column operator*(Pack s) const { return {x * s, y * s, z * s}; }
    TP_INLINE Column operator+(const Column& o) const { return {x + o.x, y + o.y, z + o.z}; }
    TP_INLINE Column operator-(const Column& o) const { return {x - o.x, y - o.y, z - o.z}; }
    TP_INLINE Pack dot(const Column& o) const { return x * o.x + y * o.y + z * o.z; }
    TP_INLINE Column cross(const Column& o) const {
      return {y * o.z - z * o.y, z * o.x - x * o.z, x * o.y - y * o.x};
    }
    TP_INLINE Column unit() const { return *this * (1 / S::sqrt(dot(*this))); }
    TP_INLINE Column unless(Mask m, const Column& o) const {
      return {m ? o.x : x, m ? o.y : y, m ? o.z : z};
    }
  };
  struct Square {
    Column c[3];
    TP_INLINE Column operator*(const Column& v) const {
      return c[0] * v.x + c[1] * v.y + c[2] * v.z;
    }
  };

  static TP_INLINE bool any(Mask m) {
    return S::reduce(m, [](Mask p, Mask q) { return p | q; });
  }
  static TP_INLINE Square identity() {
    const Pack zero{}, one = zero + 1;
    return {{{one, zero, zero}, {zero, one, zero}, {zero, zero, one}}};
  }

  static Square load(const T* from, int64_t count) {
    Square a{};
    for (int64_t i = 0; i < count; ++i, from += 9) {
      TP_UNROLL for (int j = 0; j < 3; ++j) {
        a.c[j].x[i] = from[j], a.c[j].y[i] = from[3 + j], a.c[j].z[i] = from[6 + j];
      }
    }
    return a;
  }

  static void store(T* to, int64_t count, Square a, Pack scale) {
    TP_UNROLL for (Column& c : a.c) c = c * scale;
    for (int64_t i = 0; i < count; ++i, to += 9) {
      TP_UNROLL for (int j = 0; j < 3; ++j) {
        to[j] = a.c[j].x[i], to[3 + j] = a.c[j].y[i], to[6 + j] = a.c[j].z[i];
      }
    }
  }

  // Scales the largest entry to 1. Returns the factor, as far as its type allows, or NaN for a
  // matrix that is not finite, which becomes zero.
  static TP_INLINE Pack normalize(Square& a) {
    Pack peak{}, poison{};
    TP_UNROLL for (const Column& c : a.c) {
      peak = max(max(peak, S::abs(c.x)), max(S::abs(c.y), S::abs(c.z)));
      poison += c.x * 0 + c.y * 0 + c.z * 0;
    }
    // 1 / peak may not be a normal number, so it is applied in two halves.
    const Pack root = peak > 0 ? 1 / S::sqrt(peak) : Pack{};
    TP_UNROLL for (Column& c : a.c) c = (c * root * root).unless(poison != 0, Column{});
    return min(root * root, S::splat(T(sizeof(T) == 4 ? 1e38 : 1e308))) + poison;
  }

  // Turns columns p and q of both matrices so that those of `a` become orthogonal.
  template <int p, int q>
  static TP_INLINE Mask rotate(Square& a, Square& v) {
    const Pack first = a.c[p].dot(a.c[p]), second = a.c[q].dot(a.c[q]), inner = a.c[p].dot(a.c[q]);
    const Mask needed =
        inner * inner > 4 * kEps * kEps * max(max(first, second), S::splat(kEps * kEps));
    if (!any(needed)) return needed;
    const Pack half = (second - first) / 2, root = S::sqrt(half * half + inner * inner);
    const Pack t = needed ? inner / (half < 0 ? half - root : half + root) : Pack{};
    const Pack cosine = 1 / S::sqrt(1 + t * t), sine = t * cosine;
    const auto turn = [&](Square& m) {
      const Column held = m.c[p];
      m.c[p] = held * cosine - m.c[q] * sine, m.c[q] = held * sine + m.c[q] * cosine;
    };
    turn(a), turn(v);
    return needed;
  }

  template <int p, int q>
  static TP_INLINE void longer_first(Square& a, Square& v) {
    const Mask swap = a.c[q].dot(a.c[q]) > a.c[p].dot(a.c[p]);
    const auto sort = [&](Square& m) {
      const Column held = m.c[p];
      m.c[p] = held.unless(swap, m.c[q]), m.c[q] = m.c[q].unless(swap, held);
    };
    sort(a), sort(v);
  }

  // One-sided Jacobi gives AV = UΣ. The last columns of U and V then come from cross products,
  // which makes both determinants 1 and needs no third singular value.
  static Square nearest(Square a) {
    Square v = identity();
    for (int sweep = 0; sweep < 12; ++sweep) {
      const Mask first = rotate<0, 1>(a, v), second = rotate<0, 2>(a, v);
      if (!any(first | second | rotate<1, 2>(a, v))) break;
    }
    longer_first<0, 1>(a, v), longer_first<0, 2>(a, v), longer_first<1, 2>(a, v);
    const Square axes = identity();
    const Column u0 = a.c[0].unless(a.c[0].dot(a.c[0]) == 0, axes.c[0]).unit();
    // A second column at the level of rounding has no direction, so any other serves.
    const Column spare = axes.c[1].unless(S::abs(u0.y) > T(0.7), axes.c[0]);
    const Column next = a.c[1].unless(a.c[1].dot(a.c[1]) <= 64 * kEps * kEps, spare);
    const Column u1 = (next - u0 * u0.dot(next)).unit(), v0 = v.c[0], v1 = v.c[1],
                 v2 = v0.cross(v1);
    const Square u{{u0, u1, u0.cross(u1)}};
    return {
        {u * Column{v0.x, v1.x, v2.x}, u * Column{v0.y, v1.y, v2.y}, u * Column{v0.z, v1.z, v2.z}}};
  }

  // dU = U[ω]×, where (tr(H) I − H) ω is the axis of UᵀdA − dAᵀU, and H = UᵀA.
  static Square derivative(const Square& a, const Square& u, const Square& d) {
    const auto h = [&](int i, int j) { return (u.c[i].dot(a.c[j]) + u.c[j].dot(a.c[i])) / 2; };
    const auto skew = [&](int i, int j) { return u.c[i].dot(d.c[j]) - u.c[j].dot(d.c[i]); };
    // The matrix is semidefinite. It is singular where the rotation is not unique, and elimination
    // then leaves out that direction.
    const auto inverse = [](Pack pivot) { return pivot > 4 * kEps ? 1 / pivot : Pack{}; };
    const Pack h0 = h(0, 0), h1 = h(1, 1), h2 = h(2, 2), k01 = -h(0, 1), k02 = -h(0, 2);
    const Pack p0 = inverse(h1 + h2), l1 = k01 * p0, l2 = k02 * p0, k12 = -h(1, 2) - l1 * k02;
    const Pack p1 = inverse(h0 + h2 - l1 * k01), l3 = k12 * p1;
    const Pack p2 = inverse(h0 + h1 - l2 * k02 - l3 * k12);
    const Pack b0 = skew(2, 1), b1 = skew(0, 2) - l1 * b0, b2 = skew(1, 0) - l2 * b0 - l3 * b1;
    const Pack z = b2 * p2, y = b1 * p1 - l3 * z, x = b0 * p0 - l1 * y - l2 * z;
    return {{u.c[1] * z - u.c[2] * y, u.c[2] * x - u.c[0] * z, u.c[0] * y - u.c[1] * x}};
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
