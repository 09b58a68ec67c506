// Activations from polynomials. In float32 each is within 3e-6 of the exact function.
// With reduced precision, GELU, SiLU and the gate are rougher.
#pragma once

#include "precision.h"
#include "simd.h"

#if defined(__AVX512F__)
#include "piecewise.h"
#endif

namespace fressdet {

constexpr float kLog2E = 1.44269504f;
constexpr int kMantissaBits = 23;

// Coefficients run from the highest power down.
template <class... Rest>
ALWAYS_INLINE Bundle polynomial(const Bundle& x, float highest, Rest... rest) {
  Bundle sum = each([=](Vec) { return splat(highest); }, x);
  ((sum = multiply_add(sum, x, each([=](Vec) { return splat(rest); }, x))), ...);
  return sum;
}

// Beyond it, e^x or its reciprocal would come near the slow subnormal range.
constexpr float kLargestExponent = 40;

// e^-x for |x| up to kLargestExponent, with a relative error of 2e-7, or of 1e-4 if rough.
// It is 2^whole * 2^rest: a polynomial gives 2^rest, and `whole` is added to that number's exponent.
template <bool kRough = false>
ALWAYS_INLINE Bundle decay(const Bundle& x) {
  const Bundle rounded = each([](Vec at) { return subtract_product(splat(kRounder), at, splat(kLog2E)); }, x);
  const Bundle rest =
      each([](Vec at, Vec whole) { return subtract_product(kRounder - whole, at, splat(kLog2E)); }, x, rounded);
  const Bundle power =
      kRough ? polynomial(rest, 0.0551720629f, 0.242612136f, 0.693261016f, 0.999928015f)
             : polynomial(rest, 0.00132764872f, 0.00967554669f, 0.0555071328f, 0.240221196f, 0.693146967f, 1.0f);
  return each([](Vec fraction, Vec whole) { return Vec(Bits(fraction) + (Bits(whole) << kMantissaBits)); }, power,
              rounded);
}

// Clamps x to what `decay` takes. NaN stays NaN.
ALWAYS_INLINE Bundle limited(const Bundle& x) {
  return each([](Vec at) { return min(splat(kLargestExponent), max(splat(-kLargestExponent), at)); }, x);
}

// |x|, or the limit if that is less.
ALWAYS_INLINE Bundle size_of(const Bundle& x, float limit) {
  return each([=](Vec at) { return limited_size(at, splat(limit)); }, x);
}

// Keeps its relative accuracy far into the tail, where low scores are ranked.
template <bool kRough = false>
ALWAYS_INLINE Bundle sigmoid(const Bundle& x) {
  return each([](Vec tail) { return 1.0f / (1.0f + tail); }, decay<kRough>(limited(x)));
}

ALWAYS_INLINE Bundle softplus(const Bundle& x) {
  const Bundle small = decay<kIsReduced>(size_of(x, kLargestExponent));
  const Bundle log1p_ratio =
      kIsReduced ? polynomial(small, 0.0413480883f, -0.157430732f, 0.306304919f, -0.496979304f, 0.999943423f)
                 : polynomial(small, -0.00853930223f, 0.0440902187f, -0.107682951f, 0.177453638f, -0.244955246f,
                              0.332754953f, -0.499974071f, 0.999999806f);
  return multiply_add(small, log1p_ratio, each([](Vec at) { return max(Vec{}, at); }, x));
}

// GELU and SiLU are x F(x) for a symmetric distribution F, which is max(x, 0) - |x| F(-|x|).
ALWAYS_INLINE Bundle ramp_less_tail(const Bundle& x, const Bundle& size, const Bundle& tail) {
  return each([](Vec at, Vec by, Vec share) { return subtract_product(max(Vec{}, at), by, share); }, x, size, tail);
}

#if defined(__AVX512F__)

constexpr double kRootHalf = 0.70710678118654752440;

// F(-|x|) for the normal and the logistic distribution.
inline const Piecewise<kIsReduced ? 1 : 3> kNormalTail([](double x) { return std::erfc(x * kRootHalf) / 2; },
                                                       kIsReduced ? 4.2f : 5.6f);
inline const Piecewise<kIsReduced ? 1 : 4> kLogisticTail([](double x) { return 1 / (1 + std::exp(x)); },
                                                         kIsReduced ? 10.0f : 18.0f);

ALWAYS_INLINE Bundle gelu(const Bundle& x) {
  const Bundle size = size_of(x, kNormalTail.limit());
  return ramp_less_tail(x, size, kNormalTail(size));
}

ALWAYS_INLINE Bundle silu(const Bundle& x) {
  const Bundle size = size_of(x, kLogisticTail.limit());
  return ramp_less_tail(x, size, kLogisticTail(size));
}

// The sigmoid, where only its absolute error matters.
ALWAYS_INLINE Bundle gate(const Bundle& x) {
  return each([](Vec at, Vec tail) { return at > 0 ? 1.0f - tail : tail; }, x,
              kLogisticTail(size_of(x, kLogisticTail.limit())));
}

#else

// x^kExponent by repeated squaring. A short polynomial fits the 4th, 8th or 16th root of F(-|x|), which is nearly
// straight, and this undoes the root.
template <int kExponent>
ALWAYS_INLINE Bundle power(const Bundle& x) {
  static_assert((kExponent & (kExponent - 1)) == 0, "the exponent is a power of two");
  if constexpr (kExponent == 1)
    return x;
  else
    return power<kExponent / 2>(each([](Vec at) { return at * at; }, x));
}

ALWAYS_INLINE Bundle gelu(const Bundle& x) {
  const Bundle size = size_of(x, kIsReduced ? 3.7f : 5.6f);
  if (kIsReduced) return ramp_less_tail(x, size, power<4>(polynomial(size, -0.232390376f, 0.86040643f)));
  const Bundle root =
      polynomial(size, -4.29617285e-05f, 0.00067676598f, -0.00136324798f, -0.0177973341f, -0.0477685072f, 0.957604408f);
  return ramp_less_tail(x, size, power<16>(root));
}

ALWAYS_INLINE Bundle silu(const Bundle& x) {
  if (!kIsReduced) return each([](Vec at, Vec tail) { return at / (1.0f + tail); }, x, decay(limited(x)));
  const Bundle size = size_of(x, 12.0f);
  const Bundle root = polynomial(size, -0.000123123077f, 0.00237017273f, -0.012119804f, -0.0600028666f, 0.918240391f);
  return ramp_less_tail(x, size, power<8>(root));
}

// The sigmoid, where only its absolute error matters.
ALWAYS_INLINE Bundle gate(const Bundle& x) { return sigmoid<kIsReduced>(x); }

#endif

using Activation = Bundle (*)(const Bundle&);

// In place, in whole bundles: `values` needs room for `count` rounded up.
template <Activation kActivation>
ALWAYS_INLINE void activate(Vec* values, int count) {
  for (Vec* at = values; at < values + count; at += kBundle) {
    const Bundle result = kActivation({{at[0], at[1], at[2], at[3]}});
    for (int part = 0; part < kBundle; ++part) at[part] = result.part[part];
  }
}

}  // namespace fressdet
