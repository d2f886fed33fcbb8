// The polar factor of a tall matrix X, by the cheapest of three routes that is safe:
//
//   nearly orthonormal   U = X (XᴴX)^(-1/2), from a short series;
//   well conditioned     U = X R⁻¹ polar(R), with R the Cholesky factor of XᴴX;
//   otherwise            the same, after rounds of shifted Cholesky-QR have moved the bad
//                        conditioning out of X and into R.
//
// polar(R) is one scaled Newton step followed by scaled Newton–Schulz steps.
#pragma once

#include "algebra.h"

namespace torch_polar::core {

template <class Algebra>
class Polar {
 public:
  using Scalar = typename Algebra::Scalar;
  using Real = typename Algebra::Real;
  using Matrix = typename Algebra::Matrix;

  // `squares` points to kSquares matrices of n×n.
  TP_SHARED Polar(Algebra& algebra, const Matrix* squares)
      : a(algebra),
        gram(squares[0]),
        w(squares[1]),
        t(squares[2]),
        v(squares[3]),
        r(squares[4]),
        inverse(squares[5]),
        z(squares[6]),
        z_spare(squares[7]) {}

  // Scales x so that no square overflows or vanishes, and returns the factor by which the
  // derivative must be scaled back. A matrix that is not finite becomes I and its factor NaN.
  TP_SHARED Real normalize(Matrix x) {
    Real peak = a.peak(x);
    Real total = peak * 0 + 1;
    if (!a.all(total == 1)) a.erase(x, total != 1);
    peak = peak > 0 ? peak : c(1);
    while (!a.all((peak >= Scalar(0x1p-10)) & (peak <= Scalar(0x1p10)))) {
      // 1 / peak may not be a normal number, so an extreme scale takes several passes.
      const Real scale = 1 / min(max(peak, c(0x1p-100)), c(0x1p100));
      a.combine(x, scale, x, c(0), x, c(0));
      peak *= scale;
      total *= scale;
    }
    return total;
  }

  // Makes x NaN where `scale`, which normalize returned, is NaN.
  TP_SHARED void spoil(Matrix x, Real scale) {
    if (!a.all(scale == scale)) a.combine(x, scale == scale ? c(1) : scale, x, c(0), x, c(0));
  }

  // x ← its polar factor. x is normalized; it trades storage with `spare`, of the same shape.
  // If `easy_only`, gives up on an ill-conditioned x and returns false.
  TP_SHARED bool factor(Matrix& x, Matrix& spare, bool easy_only = false) {
    Spectrum spectrum = measure(x);
    // The series finds a sharper bound from E², which is at most n^(1/4) times smaller.
    const Real hope = a.n < kSharpenFrom ? c(1) : a.sqrt(a.sqrt(c(a.n)));
    if (a.all(spectrum.spread <= kSeriesReach * hope) && apply_series(x, spare, spectrum, r)) {
      return true;
    }

    int round = 0;
    for (;; ++round) {
      const Factored f = factorize(spectrum.mean, easy_only ? 0 : 16);
      if (round == 0) {
        a.combine(r, c(1), z, c(0), z, c(0));
      } else {
        a.multiply(t, z, r);
        swap(t, r);
      }
      const auto safe = spectrum.mean * f.inverse_norm2 <= safe_condition2();
      if (a.all((f.shift == 0) & safe) || round == kRounds) break;
      if (easy_only) return false;
      if (!a.all(f.shift == 0)) perturb(x, f.shift > 0 ? a.sqrt(spectrum.mean) : c(0), round);
      a.solve(x, z, false);
      spectrum = measure(x);
    }
    const Real longest2 = a.column_norm2(z);
    factor_triangle(round > 0);
    a.multiply(w, inverse, z);
    a.multiply(spare, x, w);
    swap(x, spare);
    // This is how far w magnifies the rounding in the Gram matrix.
    if (!a.all(longest2 * a.column_norm2(w) <= kSafeGrowth)) iterate(x, spare, c(0));
    return true;
  }

 protected:
  static constexpr Scalar eps = kEps<Scalar>;

  struct Factored {
    Real shift;  // relative to the mean eigenvalue
    Real inverse_norm2;
  };

  // z ← the Cholesky factor of `gram` + shift·I, and `inverse` ← z⁻¹. The shift is zero unless
  // rounding has swamped the smallest eigenvalue.
  TP_SHARED Factored factorize(Real mean, int retries = 16) {
    const Real noise = 4 * eps * a.sqrt(c(a.n));
    Real shift = c(0);
    for (int attempt = 0;; ++attempt) {
      a.combine(z, c(1), gram, c(0), gram, shift * mean);
      a.cholesky(z);
      invert(inverse, z);
      const Real norm2 = a.norm2(inverse);
      const auto sound = mean * norm2 * (shift > 0 ? shift / Scalar(4 * a.n) : noise) <= 1;
      if (a.all(sound) || attempt == retries) return {shift, norm2};
      shift = sound ? shift : max(noise, 4 * shift);
    }
  }

  TP_SHARED Real mean_eigenvalue(Matrix hermitian) {
    const Real mean = a.trace(hermitian) / Scalar(a.n);
    return mean > 0 ? mean : c(1);
  }

  TP_SHARED Real c(double value) const { return a.real(Scalar(value)); }
  TP_SHARED static Real min(Real p, Real q) { return p < q ? p : q; }
  TP_SHARED static Real max(Real p, Real q) { return p > q ? p : q; }
  TP_SHARED static void swap(Matrix& p, Matrix& q) {
    const Matrix held = p;
    p = q;
    q = held;
  }

  Algebra& a;
  Matrix gram, w, t, v, r, inverse, z, z_spare;

 private:
  // Up to here, 12 terms of the series are exact to 4 eps.
  static constexpr Scalar kSeriesReach = sizeof(Scalar) == 4 ? Scalar(0.36) : Scalar(0.079);
  // With fewer columns, a sharper bound costs more than the terms that it saves.
  static constexpr int kSharpenFrom = 48;
  static constexpr Scalar kSafeGrowth = 6;
  // Rank-deficient input takes three or four.
  static constexpr int kRounds = 12;

  // A bound on c² = ‖R‖²‖R⁻¹‖²/n. Rounding in the Gram matrix leaves a residual of about
  // c/2 eps, and multiplying by an explicit R⁻¹ one of about c/√n eps.
  TP_SHARED Real safe_condition2() const { return min(c(64 * a.n), max(c(1600), c(3 * a.n))); }

  // The eigenvalues of a Gram matrix lie within mean·(1 ± spread).
  struct Spectrum {
    Real mean, spread;
  };

  TP_SHARED Spectrum measure(Matrix x) {
    a.inner(gram, x, x, true);
    const Real mean = mean_eigenvalue(gram);
    return {mean, a.deviation(gram, mean) / mean};
  }

  TP_SHARED void invert(Matrix result, Matrix upper) {
    a.identity(result);
    a.solve(result, upper, true);
  }

  // The coefficient of Eᵏ in (I + E)^(-1/2) − I.
  TP_SHARED static Scalar coefficient(int k) {
    constexpr double values[] = {0,
                                 -1. / 2,
                                 3. / 8,
                                 -5. / 16,
                                 35. / 128,
                                 -63. / 256,
                                 231. / 1024,
                                 -429. / 2048,
                                 6435. / 32768,
                                 -12155. / 65536,
                                 46189. / 262144,
                                 -88179. / 524288,
                                 676039. / 4194304};
    return Scalar(values[k]);
  }

  // x ← x (xᴴx)^(-1/2), with as few terms as the spread allows. `e` is working space, and may be
  // `gram`. Unless `unchecked`, returns false, with x unchanged, if the spread is out of reach.
  TP_SHARED bool apply_series(Matrix& x, Matrix& spare, Spectrum spectrum, Matrix e,
                              bool unchecked = false) {
    Scalar spread = a.largest(spectrum.spread);
    a.combine(e, 1 / spectrum.mean, gram, c(0), gram, c(-1));
    if (coefficient(2) * spread * spread <= 4 * eps) {
      a.combine(w, c(coefficient(1)), e, c(0), e, c(0));
    } else {
      a.inner(t, e, e, true);
      if (a.n >= kSharpenFrom) {
        // A step spreads its error over all directions, and a bound on ‖E‖ then overshoots most.
        spread = a.largest(min(c(spread), a.sqrt(a.deviation(t, c(0)))));
        if (spread > kSeriesReach && !unchecked) return false;
      }
      const Scalar spread2 = spread * spread;
      int k = 2;
      for (Scalar next = spread * spread2; k < 12 && coefficient(k) * next > 4 * eps; k += 2) {
        next *= spread2;
      }
      // Horner's rule in E² takes two terms for each product.
      a.combine(w, c(coefficient(k)), t, c(coefficient(k - 1)), e, c(coefficient(k - 2)));
      for (k -= 4; k >= 0; k -= 2) {
        a.combine(v, c(coefficient(k + 1)), e, c(0), e, c(coefficient(k)));
        a.multiply(v, c(1), w, t, c(1), v, 1);
        swap(v, w);
      }
    }
    const Real scale = 1 / a.sqrt(spectrum.mean);
    a.multiply(spare, scale, x, w, scale, x, 0);
    swap(x, spare);
    return true;
  }

  // Scaled Newton–Schulz. `low` is a lower bound on the squared singular values; a wrong one
  // costs steps but not accuracy, because the stop rests on what is measured.
  TP_SHARED void iterate(Matrix& x, Matrix& spare, Real low) {
    for (int step = 0;; ++step) {
      const Spectrum s = measure(x);
      if (a.all(!(s.spread > kSeriesReach)) || step == 200) {
        apply_series(x, spare, s, gram, true);
        return;
      }
      const Real bound = s.mean * (1 + s.spread), high = step == 0 ? bound : min(bound, c(1));
      const Real ratio = a.sqrt(min(max(low, s.mean * (1 - s.spread)) / high, c(1)));
      // The fastest stretch, up to √3, would send the largest singular value to zero and lose
      // backward stability. 1.55 keeps it above 0.46. With no bound at all, do not stretch.
      const Real best = min(a.sqrt(3 / (1 + ratio + ratio * ratio)), c(1.55));
      const Real stretch = ratio > 0 ? best : c(1), scale = stretch / a.sqrt(high);
      a.multiply(spare, scale * scale * scale / -2, x, gram, scale * Scalar(1.5), x, 0);
      swap(x, spare);
      const Real least = stretch * ratio, image = least * (3 - least * least) / 2;
      low = image * image;
    }
  }

  // z ← polar(r). Unless r is a product of several rounds, `inverse` holds r⁻¹.
  TP_SHARED void factor_triangle(bool product) {
    if (product) invert(w, r);
    a.adjoint(z, product ? w : inverse);
    const Real norm2 = a.norm2(r), inverse_norm2 = a.norm2(z);
    const Real mu = a.sqrt(a.sqrt(inverse_norm2) / a.sqrt(norm2));
    // Newton's step takes the square root of the condition number, and leaves every σ ≥ 1.
    a.combine(z, mu / 2, r, Scalar(0.5) / mu, z, c(0));
    iterate(z, z_spare, c(1));
    if (!product) return;

    // An unpivoted inverse is nearly always accurate enough. If not, zᴴr is not Hermitian.
    a.inner(t, z, r, false);
    a.adjoint(v, t);
    a.combine(t, c(0.5), t, c(-0.5), v, c(0));
    if (a.all(a.norm2(t) <= (16 * eps) * (16 * eps) * norm2)) return;
    a.combine(z, c(1), r, c(0), r, c(0));
    iterate(z, z_spare, max(1 / inverse_norm2, eps * eps * eps * norm2));
  }

  // No round can grow a singular value that is exactly zero, so add a rounding error's worth.
  // The identity comes first, which gives diagonal input the diagonal answer.
  TP_SHARED void perturb(Matrix x, Real column_norm, int round) {
    const Matrix top = a.top(x);
    const Real size = 2 * eps * column_norm;
    if (round < 2) return a.combine(top, c(1), top, c(0), top, size);
    a.noise(t, round);
    a.combine(top, c(1), top, size / a.sqrt(c(a.n)), t, c(0));
  }
};

}  // namespace torch_polar::core
