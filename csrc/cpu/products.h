// Matrix products and triangular factors. Large products are in large.h.
#pragma once

#include "large.h"

namespace torch_polar::cpu::TP_TARGET {

template <class L>
class Products : public L {
 public:
  using L::kColumns, L::kParts, L::n, L::packs, L::stride;
  using typename L::Entry;
  using typename L::Matrix;
  using typename L::Pack;
  using typename L::Real;
  using typename L::S;
  using typename L::Scalar;

  // Working space for a thread: a partial sum, a running total, its compensation and a block of B.
  static constexpr int kSquaresPerThread = L::kLanes ? 3 : 4;

  Products(const L& layout, Pack* working_space) : L(layout), space(working_space) {}

  void multiply(Matrix c, Real alpha, Matrix a, Matrix b, Real beta, Matrix d, int symmetry) {
    product(c, a, b, {S::splat(alpha), S::splat(beta), d.data, symmetry != 0});
    if (symmetry) reflect(c, c, true, Scalar(symmetry));
  }
  void multiply(Matrix c, Matrix a, Matrix b) { product(c, a, b, {one(), Pack{}, nullptr, false}); }

  void inner(Matrix c, Matrix a, Matrix b, bool hermitian) {
    const int parts = this->parts_for(work(a.rows) / (hermitian ? 2 : 1));
    split(parts, a.rows, [&](int part, int64_t begin, int64_t end) {
      sum_rows(part ? square(part, 0) : c, this->rows(a, begin, end), this->rows(b, begin, end),
               hermitian, part);
    });
    for (int part = 1; part < parts; ++part) {
      const Pack* sum = square(part, 0).data;
      for_result(hermitian, [&](int64_t at) { c.data[at] += sum[at]; });
    }
    if constexpr (L::kLanes) {
      if (this->is_split(a)) {
        for_result(hermitian, [&](int64_t at) {
          c.data[at] = S::splat(S::reduce(c.data[at], [](Pack p, Pack q) { return p + q; }));
        });
      }
    }
    if (hermitian) reflect(c, c, true, 1);
  }

  void adjoint(Matrix c, Matrix a) { reflect(c, a, false, 1); }

  void cholesky(Matrix r) {
    for (int first = 0; first < n; first += kRows) {
      const int last = min(first + kRows, n);
      if (first > 0) tiles<true>(r, r, r, first, last, 0, first, {-one(), one(), r.data, true});
      for (int i = first; i < last; ++i) {
        Pack* pivot = this->row(r, i);
        const int start = i / kColumns;
        const Pack scale = S::splat(1 / S::sqrt(this->cells(r, i)[i]));
        for (int p = 0; p < start; ++p) this->put(pivot + p, Entry{});
        Entry diagonal = this->get(pivot + start) * scale;
        diagonal.part[0] = L::columns(start) >= Scalar(i) ? diagonal.part[0] : Pack{};
        if (L::kComplex) diagonal.part[kParts - 1] = right_of(i, diagonal.part[kParts - 1]);
        this->put(pivot + start, diagonal);
        for (int p = start + 1; p < packs; ++p) this->put(pivot + p, this->get(pivot + p) * scale);
        for (int k = i + 1; k < last; ++k) {
          const Entry weight = this->broadcast(this->cells(r, i) + k) * -one();
          Pack* target = this->row(r, k);
          for (int p = k / kColumns; p < packs; ++p) {
            Entry e = this->get(target + p);
            e.template add_product<true>(weight, this->get(pivot + p));
            this->put(target + p, e);
          }
        }
      }
    }
  }

  void solve(Matrix x, Matrix r, bool upper) {
    // Row j of `steps` is what column j, once solved, takes from the later columns of its pack.
    const Matrix steps = square(0, 0);
    Real* reciprocals = this->cells(square(0, 1), 0);
    for (int j = 0; j < packs * kColumns; ++j) {
      reciprocals[j] = j < n ? 1 / this->cells(r, j)[j] : Real{};
    }
    for (int j = 0; j < n && !L::kLanes; ++j) {
      Entry e = this->get(this->row(r, j) + j / kColumns) * -S::splat(reciprocals[j]);
      TP_UNROLL for (int c = 0; c < kParts; ++c) e.part[c] = right_of(j, e.part[c]);
      this->put(this->row(steps, j), e);
    }
    split(upper ? 1 : this->parts_for(work(x.rows)), x.rows, [&](int, int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; i += kSolvedRows) {
        const int known = upper ? int(i) : 0;  // columns before this one are zero
        for (int p = known / kColumns; p < packs; ++p) {
          solve_pack(this->rows(x, i, min(i + kSolvedRows, end)), r, steps, known, p,
                     reinterpret_cast<const Pack*>(reciprocals)[p]);
        }
      }
    });
  }

 private:
  static constexpr int kRows = 4;
  static constexpr int kPacks = kRegisters == 32 ? 4 / kParts : L::kComplex ? 1 : 3;
  static constexpr int kSolvedRows = L::kLanes ? 4 : 8 / kParts;
  using Update = TP_TARGET::Update<L>;

  Pack* const space;

  static TP_INLINE Pack one() { return S::splat(Scalar(1)); }
  static TP_INLINE Pack right_of(int j, Pack x) {
    return L::columns(j / kColumns) > Scalar(j) ? x : Pack{};
  }
  Matrix square(int part, int k) const {
    return {space + (part * kSquaresPerThread + k) * n * stride, n};
  }
  bool is_large() const { return !L::kLanes && packs * kParts * kBytes > kLargeRowBytes; }
  int64_t work(int64_t rows) const { return rows * n * packs * kParts * kParts / 2; }

  // sum += Σ_k a(i, k)·b(k, p). Row i of A starts at a[i], and k advances it by `step`.
  template <bool kConjugate, int kTileRows, int kTilePacks>
  TP_INLINE void accumulate(Entry (&sum)[kTileRows][kTilePacks], const Real* (&a)[kTileRows],
                            int64_t step, const Pack* b, int64_t terms) const {
    const int64_t b_step = stride, b_parts = packs;
    for (int64_t k = 0, at = 0; k < terms; ++k, at += step, b += b_step) {
      asm("" : "+r"(at));  // or the compiler keeps an offset for each row, and spills them
      Entry right[kTilePacks];
      TP_UNROLL for (int p = 0; p < kTilePacks; ++p) {
        TP_UNROLL for (int c = 0; c < kParts; ++c) right[p].part[c] = b[c * b_parts + p];
      }
      TP_UNROLL for (int i = 0; i < kTileRows; ++i) {
        const Entry left = this->broadcast(a[i] + at);
        TP_UNROLL for (int p = 0; p < kTilePacks; ++p) {
          sum[i][p].template add_product<kConjugate>(left, right[p]);
        }
      }
    }
  }

  // Rows [i, end) and `width` packs from p of C, from terms [k, k + terms) of AB or AᴴB.
  template <bool kAdjoint, int kTilePacks = kPacks>
  void panel(Matrix c, Matrix a, Matrix b, int64_t i, int64_t end, int p, int width, int64_t k,
             int64_t terms, const Update& update) const {
    if constexpr (kTilePacks > 1) {
      if (width < kTilePacks) {
        return panel<kAdjoint, kTilePacks - 1>(c, a, b, i, end, p, width, k, terms, update);
      }
    }
    // A narrow tile needs more rows to keep the multipliers busy.
    constexpr int kTileRows = !L::kLanes && kTilePacks * kParts * 16 <= kRegisters ? 8 : kRows;
    const L layout = *this;  // a local copy, which the stores below cannot alias
    const Update u = update;
    const Pack* right = layout.row(b, k) + p;
    for (; i < end; i += kTileRows) {
      const Real* left[kTileRows];
      Entry sum[kTileRows][kTilePacks];
      TP_UNROLL for (int r = 0; r < kTileRows; ++r) {
        const int64_t at = min(i + r, end - 1);  // a ragged tile repeats its last row
        left[r] = kAdjoint ? layout.cells(a, k) + at : layout.cells(a, at) + k;
        TP_UNROLL for (int q = 0; q < kTilePacks; ++q) sum[r][q] = Entry{};
      }
      accumulate<kAdjoint>(sum, left, kAdjoint ? stride * kColumns : 1, right, terms);
      u.apply(layout, c, sum, i, end, p);
    }
  }

  // Rows [begin, end) of C, from terms [first, last) of AB or AᴴB.
  template <bool kAdjoint>
  void tiles(Matrix c, Matrix a, Matrix b, int64_t begin, int64_t end, int64_t first, int64_t last,
             Update update) const {
    constexpr int kBand = kColumns > kRows ? kColumns : kRows;
    for (int64_t k = first; k == first || k < last; k += kRun) {
      const int64_t terms = min(kRun, last - k);
      for (int p = 0; p < packs; p += kPacks) {
        const int stop = min(p + kPacks, packs);
        for (int64_t i = begin, next; i < end; i = next) {
          const int start = update.hermitian ? max(p, int(i / kColumns)) : p;
          if (start >= stop) break;
          // Above the diagonal the whole panel is wanted; on it, one band of rows at a time.
          const int64_t edge = max<int64_t>(p * kColumns, ceil_div(i + 1, kBand) * kBand);
          next = update.hermitian ? min(end, ceil_div(edge, kBand) * kBand) : end;
          panel<kAdjoint>(c, a, b, i, next, start, stop - start, k, terms, update);
        }
      }
      update.accumulate_into(c);
    }
  }

  void product(Matrix c, Matrix a, Matrix b, const Update& update) {
    constexpr int64_t kBlock = 128;  // rows of A and C that stay in the second cache
    const int parts = this->parts_for(work(a.rows));
    if constexpr (!L::kLanes) {
      if (is_large()) {
        return split(parts, a.rows, [&](int part, int64_t, int64_t) {
          LargeProduct<L, false>{*this, c, a, b, square(part, 3).data}(0, n, update, part, parts);
        });
      }
    }
    // The rows of a triangle differ in length, so each thread takes every `parts`-th block.
    const int64_t block = update.hermitian && parts > 1 ? (n > 128 ? 64 : 32) : kBlock;
    split(parts, a.rows, [&](int part, int64_t begin, int64_t end) {
      if (update.hermitian) begin = part * block, end = a.rows;
      for (int64_t i = begin; i < end; i += update.hermitian ? parts * block : block) {
        tiles<false>(c, a, b, i, min(i + block, end), 0, n, update);
      }
    });
  }

  // Calls f with the offset of each pack that a product fills.
  template <class F>
  TP_INLINE void for_result(bool hermitian, F f) const {
    for (int i = 0; i < n; ++i) {
      for (int p = hermitian ? i / kColumns : 0; p < packs; ++p) {
        TP_UNROLL for (int c = 0; c < kParts; ++c) f(i * stride + c * packs + p);
      }
    }
  }

  // C = AᴴB on one thread. Blocks of several runs are added with Kahan's compensation.
  void sum_rows(Matrix c, Matrix a, Matrix b, bool hermitian, int part) const {
    const int64_t block = (is_large() ? 16 : 8) * kRun;
    const auto sum_block = [&](Matrix sum, int64_t first) {
      const Update assign{one(), Pack{}, nullptr, hermitian};
      const int64_t last = min(first + block, a.rows);
      if constexpr (!L::kLanes) {
        if (is_large() && first < last) {
          const LargeProduct<L, true> large{*this, sum, a, b, square(part, 3).data};
          return large(first, last, assign, 0, 1);
        }
      }
      tiles<true>(sum, a, b, 0, n, first, last, assign);
    };
    sum_block(c, 0);
    const Matrix term = square(part, 1);
    Pack* lost = square(part, 2).data;
    for (int64_t k = block; k < a.rows; k += block) {
      sum_block(term, k);
      for_result(hermitian, [&](int64_t at) {
        const Pack added = k == block ? term.data[at] : term.data[at] + lost[at];
        const Pack total = c.data[at] + added;
        lost[at] = added - (total - c.data[at]);
        c.data[at] = total;
      });
    }
  }

  // C = sign·Aᴴ, or only its packs left of the diagonal's.
  void reflect(Matrix c, Matrix a, bool lower, Scalar sign) const {
    const L layout = *this;
    const auto conjugate = [sign](Entry e) {
      if (L::kComplex) e.part[kParts - 1] = -e.part[kParts - 1];
      return e * S::splat(sign);
    };
    for (int p = 0; p < layout.packs; ++p) {
      for (int q = 0; q < (lower ? p : layout.packs); ++q) {
        const auto source = [&](int i) { return layout.get(layout.row(a, q * kColumns + i) + p); };
        const auto sink = [&](int i, const Entry& e) {
          layout.put(layout.row(c, p * kColumns + i) + q, conjugate(e));
        };
        if constexpr (L::kLanes) {
          sink(0, source(0));
        } else {
          L::transpose(layout.n - q * kColumns, source, layout.n - p * kColumns, sink);
        }
      }
    }
  }

  // Pack p of a few rows of X R⁻¹, whose columns from `known` up to that pack are solved.
  void solve_pack(Matrix x, Matrix r, Matrix steps, int known, int p, Pack reciprocal) const {
    const int first = p * kColumns;
    const Real* left[kSolvedRows];
    Entry sum[kSolvedRows][1];
    TP_UNROLL for (int i = 0; i < kSolvedRows; ++i) {
      const int64_t at = min<int64_t>(i, x.rows - 1);
      left[i] = this->cells(x, at) + known;
      sum[i][0] = this->get(this->row(x, at) + p) * -one();
    }
    accumulate<false>(sum, left, 1, this->row(r, known) + p, first - known);
    TP_UNROLL for (int j = 0; j < kColumns - 1; ++j) {
      if (first + j < known || first + j + 1 >= n) continue;
      const Entry step = this->get(this->row(steps, first + j));
      TP_UNROLL for (int i = 0; i < kSolvedRows; ++i) {
        Entry solved;
        TP_UNROLL for (int c = 0; c < kParts; ++c) {
          solved.part[c] = S::splat(Scalar(sum[i][0].part[c][j]));
        }
        sum[i][0].add_product(solved, step);
      }
    }
    TP_UNROLL for (int i = 0; i < kSolvedRows; ++i) {
      if (i < x.rows) this->put(this->row(x, i) + p, sum[i][0] * -reciprocal);
    }
  }
};

}  // namespace torch_polar::cpu::TP_TARGET
