// One entry of a matrix, real or complex, laid out as torch stores it.
#pragma once

#include <cuda_runtime.h>

namespace torch_polar::cuda {

template <class T, bool kComplex>
struct alignas(sizeof(T) * (1 + kComplex)) Entry {
  using Scalar = T;
  static constexpr int kParts = 1 + kComplex;

  T part[kParts];

  __device__ static Entry from_real(T value) { return {{value}}; }
  __device__ T real() const { return part[0]; }
  __device__ T imag() const { return kComplex ? part[kParts - 1] : T(0); }
  __device__ T abs2() const { return (conj() * *this).real(); }

  __device__ Entry conj() const { return make(real(), -imag()); }
  __device__ Entry operator+(Entry e) const { return make(real() + e.real(), imag() + e.imag()); }
  __device__ Entry operator-(Entry e) const { return make(real() - e.real(), imag() - e.imag()); }
  __device__ Entry operator*(T s) const { return make(real() * s, imag() * s); }
  __device__ Entry operator*(Entry e) const {
    if constexpr (kComplex) {
      return make(real() * e.real() - imag() * e.imag(), real() * e.imag() + imag() * e.real());
    } else {
      return *this * e.real();
    }
  }

  // A real entry drops the second argument.
  __device__ static Entry make(T re, T im) {
    Entry e;
    e.part[kParts - 1] = im;
    e.part[0] = re;
    return e;
  }
};

}  // namespace torch_polar::cuda
