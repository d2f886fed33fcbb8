// The derivative of the polar factor U of a tall X in the direction D. With H = UᴴX, B = UᴴD:
//
//   dU = UΩ + (D − UB) H⁻¹,   where HΩ + ΩH = B − Bᴴ.
#pragma once

#include "polar.h"

namespace torch_polar::core {

template <class Algebra>
class Derivative : public Polar<Algebra> {
  using Base = Polar<Algebra>;
  using Base::a, Base::c, Base::gram, Base::inverse, Base::r, Base::t, Base::v, Base::w, Base::z,
      Base::z_spare;
  using typename Base::Matrix;
  using typename Base::Real;

 public:
  using Base::Base;

  // x ← dU. `square` says that x has n rows, so that the second term is zero.
  TP_SHARED void differentiate(Matrix x, Matrix u, Matrix d, bool square) {
    const Real scale = this->normalize(x);
    const Matrix h = gram, h_inverse = r, b = z_spare;
    a.inner(h, u, x, true);
    a.inner(b, u, d, false);
    // Where H is singular there is no derivative; the shift keeps the result finite.
    const Real mean = this->mean_eigenvalue(h);
    const Real shift = invert_hermitian(h_inverse, mean) * mean;
    a.combine(h, c(1), h, c(0), h, shift);
    const Matrix omega = sylvester(a.sqrt(a.sqrt(a.norm2(h)) / a.sqrt(a.norm2(h_inverse))), b);
    if (square) return a.multiply(x, scale, u, omega, c(0), u, 0);
    a.multiply(omega, c(-1), b, h_inverse, c(1), omega, 0);
    a.multiply(x, d, h_inverse);
    a.multiply(x, scale, u, omega, scale, x, 0);
  }

 private:
  // result ← `gram`⁻¹. Returns the relative shift that this took.
  TP_SHARED Real invert_hermitian(Matrix result, Real mean) {
    const Real shift = this->factorize(mean).shift;
    a.adjoint(z, inverse);
    a.inner(result, z, z, true);
    return shift;
  }

  // Smith's method, which needs products only. With K = (H + p)⁻¹ and A = I − 2pK,
  // Ω = Σ Aᵏ (2p K C K) Aᵏ, and each squaring of A doubles the number of terms summed.
  TP_SHARED Matrix sylvester(Real p, Matrix b) {
    const Matrix omega = v;
    Matrix power = w, next = z;
    a.combine(gram, c(1), gram, c(0), gram, p);
    invert_hermitian(power, this->mean_eigenvalue(gram));
    a.adjoint(omega, b);
    a.combine(omega, 2 * p, b, -2 * p, omega, c(0));
    a.multiply(t, power, omega);
    a.multiply(omega, c(1), t, power, c(0), t, -1);
    a.combine(power, -2 * p, power, c(0), power, c(1));
    for (int step = 0; step < 64; ++step) {
      const Real norm = a.deviation(power, c(0));
      // A grows only if rounding has left a singular H indefinite. End that sum while it is finite.
      const auto bounded = norm * norm <= c(4 * a.n);
      if (!a.all(bounded)) a.combine(power, bounded ? c(1) : c(0), power, c(0), power, c(0));
      a.multiply(t, power, omega);
      a.multiply(omega, c(1), t, power, c(1), omega, -1);
      // What is left of the sum is at most ‖A‖⁴ of the whole.
      if (a.all(!(norm * norm * norm * norm > 32 * Base::eps))) break;
      a.inner(next, power, power, true);
      Base::swap(power, next);
    }
    // Ω is skew. Rounding in its Hermitian part is divided by the smallest σ, not by a sum.
    a.adjoint(t, omega);
    a.combine(omega, c(0.5), omega, c(-0.5), t, c(0));
    return omega;
  }
};

}  // namespace torch_polar::core
