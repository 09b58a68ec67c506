// A C4 pointwise layer is out[g] = sum over o of in[g + o] * taps[o], with the slots counted modulo 4.
//
// That is a circular correlation, so a 4-point Fourier transform over the slots splits it into two real products and
// one complex one, which Gauss's trick does in three: 5 products for 16. The factors of those are the five terms here.
#pragma once

#include <array>
#include <vector>

#include "op.h"

namespace fressdet {

// Calls `take(term, value)` for the five terms of four slots.
template <class Value, class Take>
ALWAYS_INLINE void to_fourier(Value a, Value b, Value c, Value d, Take take) {
  const Value even = a + c, odd = b + d, real = a - c, imaginary = b - d;
  take(0, even + odd);
  take(1, even - odd);
  take(2, real + imaginary);
  take(3, imaginary);
  take(4, real);
}

// The four slots, from the five products.
template <class Value>
ALWAYS_INLINE std::array<Value, kSlots> from_fourier(Value mean, Value alternating, Value shared, Value to_real,
                                                     Value from_imaginary) {
  const Value even = mean + alternating, odd = mean - alternating;
  const Value real = shared + to_real, imaginary = shared - from_imaginary;
  return {even + real, odd + imaginary, even - real, odd - imaginary};
}

// The terms of a tensor shaped (kParts, in, out), with the inverse transform's divisions folded in.
// With one part it is a plain matrix, and its own only term.
template <int kParts>
class FourierTaps {
 public:
  static constexpr int kTerms = kParts == 1 ? 1 : 5;
  const int in, width, vectors;

  explicit FourierTaps(const Tensor& taps)
      : in(taps.size(1)), width(taps.size(2)), vectors(ceil_div(width, kLanes)), taps_(to_vectors(taps)) {}

  // Input k's entries for the outputs in vector v.
  Vec tap(int offset, int k, int v) const { return taps_[(size_t(offset) * in + k) * vectors + v]; }

  Vec operator()(int term, int k, int v) const {
    if (kParts == 1) return tap(0, k, v);
    const Vec a = tap(0, k, v), b = tap(1, k, v), c = tap(2, k, v), d = tap(3, k, v);
    const Vec even = a + c, odd = b + d, real = a - c, imaginary = b - d;
    const Vec doubled[] = {(even + odd) / 2, (even - odd) / 2, real, imaginary - real, real + imaginary};
    return doubled[term] / 2;
  }

 private:
  std::vector<Vec> taps_;
};

}  // namespace fressdet
