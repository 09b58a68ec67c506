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

// Coefficients run from the highest power down.
template <class... Rest>
ALWAYS_INLINE Bundle polynomial(const Bundle& x, float highest, Rest... rest) {
  Bundle sum = each([=](Vec) { return splat(highest); }, x);
  ((sum = multiply_add(sum, x, each([=](Vec) { return splat(rest); }, x))), ...);
  return sum;
}

// e^(scale * x). The limits keep it finite, and its reciprocal out of the slow subnormal range.
// Relatively, degree 5 is within 2e-7, degree 4 within 3e-6, and degree 2 within 2e-3.
template <int kDegree = 5>
ALWAYS_INLINE Bundle exp_of(float scale, const Bundle& x) {
  const Bundle exponent = each([=](Vec at) { return min(splat(60.0f), max(splat(-60.0f), at * (scale * kLog2E))); }, x);
  const Bundle rounded = each([](Vec at) { return at + kRounder; }, exponent);
  const Bundle rest = each([](Vec at, Vec whole) { return at - (whole - kRounder); }, exponent, rounded);
  const Bundle power =
      kDegree == 2 ? polynomial(rest, 0.238428936f, 0.703448006f, 1.00044314f)
      : kDegree == 4
          ? polynomial(rest, 0.00957011894f, 0.0559179158f, 0.240247449f, 0.693121808f, 0.999999261f)
          : polynomial(rest, 0.00132764872f, 0.00967554669f, 0.0555071328f, 0.240221196f, 0.693146967f, 1.0f);
  return each([](Vec fraction, Vec whole) { return Vec(Bits(fraction) + (Bits(whole) << 23)); }, power, rounded);
}

ALWAYS_INLINE Bundle identity(const Bundle& x) { return x; }

// Keeps its relative accuracy far into the tail, where low scores are ranked.
template <int kDegree = 5>
ALWAYS_INLINE Bundle sigmoid(const Bundle& x) {
  return each([](Vec tail) { return 1.0f / (1.0f + tail); }, exp_of<kDegree>(-1, x));
}

ALWAYS_INLINE Bundle softplus(const Bundle& x) {
  const Bundle small = exp_of(-1, each([](Vec at) { return abs(at); }, x));
  const Bundle log1p_ratio = polynomial(small, 0.00538409351f, -0.0301111658f, 0.0792112054f, -0.137466757f, 0.1914515f,
                                        -0.248529574f, 0.333203456f, -0.499995528f, 1.0f);
  return multiply_add(small, log1p_ratio, each([](Vec at) { return max(Vec{}, at); }, x));
}

// GELU and SiLU are x F(x) for a symmetric distribution F, which is max(x, 0) - |x| F(-|x|).
ALWAYS_INLINE Bundle ramp_less_tail(const Bundle& x, const Bundle& size, const Bundle& tail) {
  return each([](Vec at, Vec by, Vec share) { return subtract_product(max(Vec{}, at), by, share); }, x, size, tail);
}

#if defined(__AVX512F__)

inline const Piecewise<kIsReduced ? 1 : 3> kNormalTail([](double x) { return std::erfc(x * M_SQRT1_2) / 2; },
                                                       kIsReduced ? 4.2f : 5.6f);
inline const Piecewise<kIsReduced ? 1 : 4> kLogisticTail([](double x) { return 1 / (1 + std::exp(x)); },
                                                         kIsReduced ? 10.0f : 18.0f);

ALWAYS_INLINE Bundle gelu(const Bundle& x) {
  const Bundle size = kNormalTail.size_of(x);
  return ramp_less_tail(x, size, kNormalTail(size));
}

ALWAYS_INLINE Bundle silu(const Bundle& x) {
  const Bundle size = kLogisticTail.size_of(x);
  return ramp_less_tail(x, size, kLogisticTail(size));
}

// The sigmoid, where only its absolute error matters.
ALWAYS_INLINE Bundle gate(const Bundle& x) {
  return each([](Vec at, Vec tail) { return at > 0 ? 1.0f - tail : tail; }, x, kLogisticTail(kLogisticTail.size_of(x)));
}

#else

// A high root of a tail is so nearly straight that a short polynomial fits it, and a few squarings undo the root.
template <int kExponent>
ALWAYS_INLINE Bundle power(const Bundle& x) {
  if constexpr (kExponent == 1)
    return x;
  else
    return power<kExponent / 2>(each([](Vec at) { return at * at; }, x));
}

ALWAYS_INLINE Bundle size_of(const Bundle& x, float limit) {
  return each([=](Vec at) { return min(abs(at), splat(limit)); }, x);
}

ALWAYS_INLINE Bundle gelu(const Bundle& x) {
  const Bundle size = size_of(x, kIsReduced ? 3.7f : 5.6f);
  if (kIsReduced) return ramp_less_tail(x, size, power<4>(polynomial(size, -0.232390376f, 0.86040643f)));
  const Bundle root =
      polynomial(size, -4.29617285e-05f, 0.00067676598f, -0.00136324798f, -0.0177973341f, -0.0477685072f, 0.957604408f);
  return ramp_less_tail(x, size, power<16>(root));
}

ALWAYS_INLINE Bundle silu(const Bundle& x) {
  if (!kIsReduced) return each([](Vec at, Vec tail) { return at / (1.0f + tail); }, x, exp_of(-1, x));
  const Bundle size = size_of(x, 12.0f);
  const Bundle root = polynomial(size, -0.000123123077f, 0.00237017273f, -0.012119804f, -0.0600028666f, 0.918240391f);
  return ramp_less_tail(x, size, power<8>(root));
}

// The sigmoid, where only its absolute error matters.
ALWAYS_INLINE Bundle gate(const Bundle& x) { return sigmoid<kIsReduced ? 2 : 4>(x); }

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
