// Activations from minimax polynomials. Each is within about 1e-6 of the exact function.
#pragma once

#include "simd.h"

namespace fressdet {

constexpr float kLog2E = 1.44269504f;

// Coefficients run from the highest power down.
template <class... Rest>
ALWAYS_INLINE Vec polynomial(Vec x, float highest, Rest... rest) {
  Vec sum = splat(highest);
  ((sum = sum * x + rest), ...);
  return sum;
}

// 2^x for x in [-126, 126]. The rough form is within 3e-6 of it, relatively.
template <bool kRough = false>
ALWAYS_INLINE Vec exp2(Vec x) {
  constexpr float kRounder = 12582912.0f;  // adding 1.5 * 2^23 leaves the nearest integer in the low bits
  const Vec rounded = x + kRounder;
  const Vec part = x - (rounded - kRounder);
  const Vec power =
      kRough ? polynomial(part, 0.00957011894f, 0.0559179158f, 0.240247449f, 0.693121808f, 0.999999261f)
             : polynomial(part, 0.00132764872f, 0.00967554669f, 0.0555071328f, 0.240221196f, 0.693146967f, 1.0f);
  typedef uint32_t Bits __attribute__((vector_size(sizeof(Vec))));
  return Vec(Bits(power) + (Bits(rounded) << 23));
}

// 1 + e^-x. The limits keep it finite, and its reciprocal out of the slow subnormal range.
ALWAYS_INLINE Vec logistic_divisor(Vec x) { return 1.0f + exp2(min(splat(80.0f), max(splat(-80.0f), x * -kLog2E))); }

ALWAYS_INLINE Vec sigmoid(Vec x) { return 1.0f / logistic_divisor(x); }

ALWAYS_INLINE Vec silu(Vec x) { return x / logistic_divisor(x); }

// x Phi(x) = max(x, 0) - |x| Phi(-|x|), and the logarithm of that tail is nearly a parabola.
ALWAYS_INLINE Vec gelu(Vec x) {
  const Vec size = min(abs(x), splat(8.0f));
  const Vec log_tail =
      polynomial(size, -0.000476966203f, 0.00711324564f, -0.051909328f, -0.459887683f, -1.15084639f, -1.00002658f);
  return max(Vec{}, x) - size * exp2<true>(log_tail);
}

ALWAYS_INLINE Vec softplus(Vec x) {
  const Vec small = exp2(max(abs(x) * -kLog2E, splat(-80.0f)));
  const Vec log1p_ratio = polynomial(small, 0.00538409351f, -0.0301111658f, 0.0792112054f, -0.137466757f, 0.1914515f,
                                     -0.248529574f, 0.333203456f, -0.499995528f, 1.0f);
  return max(Vec{}, x) + small * log1p_ratio;
}

template <Vec (*kActivation)(Vec)>
ALWAYS_INLINE void activate(Vec* values, int count) {
#pragma GCC unroll 4
  for (int index = 0; index < count; ++index) values[index] = kActivation(values[index]);
}

}  // namespace fressdet
