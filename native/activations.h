// Activations from minimax polynomials. Each is within about 1e-6 of the exact function.
//
// One is a long chain of dependent steps, longer than the processor looks ahead. So they work on a
// Bundle of vectors, whose chains advance side by side.
#pragma once

#include "simd.h"

namespace fressdet {

constexpr float kLog2E = 1.44269504f;
constexpr int kBundle = 4;

struct Bundle {
  Vec part[kBundle];
};

template <class Function, class... Bundles>
ALWAYS_INLINE Bundle each(Function function, const Bundles&... bundles) {
  return {{function(bundles.part[0]...), function(bundles.part[1]...), function(bundles.part[2]...),
           function(bundles.part[3]...)}};
}

// Coefficients run from the highest power down.
template <class... Rest>
ALWAYS_INLINE Bundle polynomial(const Bundle& x, float highest, Rest... rest) {
  Bundle sum = each([=](Vec) { return splat(highest); }, x);
  const auto add_term = [&](float term) { sum = each([=](Vec high, Vec at) { return high * at + term; }, sum, x); };
  (add_term(rest), ...);
  return sum;
}

// 2^x for x in [-126, 126]. The rough form is within 3e-6 of it, relatively.
template <bool kRough = false>
ALWAYS_INLINE Bundle exp2(const Bundle& x) {
  typedef uint32_t Bits __attribute__((vector_size(sizeof(Vec))));
  constexpr float kRounder = 12582912.0f;  // adding 1.5 * 2^23 leaves the nearest integer in the low bits
  const Bundle rounded = each([](Vec at) { return at + kRounder; }, x);
  const Bundle rest = each([](Vec at, Vec whole) { return at - (whole - kRounder); }, x, rounded);
  const Bundle power =
      kRough ? polynomial(rest, 0.00957011894f, 0.0559179158f, 0.240247449f, 0.693121808f, 0.999999261f)
             : polynomial(rest, 0.00132764872f, 0.00967554669f, 0.0555071328f, 0.240221196f, 0.693146967f, 1.0f);
  return each([](Vec fraction, Vec whole) { return Vec(Bits(fraction) + (Bits(whole) << 23)); }, power, rounded);
}

// e^(scale * x). The limits keep it finite, and its reciprocal out of the slow subnormal range.
ALWAYS_INLINE Bundle exp_of(float scale, const Bundle& x) {
  return exp2(each([=](Vec at) { return min(splat(60.0f), max(splat(-60.0f), at * (scale * kLog2E))); }, x));
}

ALWAYS_INLINE Bundle identity(const Bundle& x) { return x; }

ALWAYS_INLINE Bundle sigmoid(const Bundle& x) {
  return each([](Vec tail) { return 1.0f / (1.0f + tail); }, exp_of(-1, x));
}

ALWAYS_INLINE Bundle silu(const Bundle& x) {
  return each([](Vec at, Vec tail) { return at / (1.0f + tail); }, x, exp_of(-1, x));
}

// x Phi(x) = max(x, 0) - |x| Phi(-|x|), and the logarithm of that tail is nearly a parabola.
ALWAYS_INLINE Bundle gelu(const Bundle& x) {
  const Bundle size = each([](Vec at) { return min(abs(at), splat(8.0f)); }, x);
  const Bundle log_tail =
      polynomial(size, -0.000476966203f, 0.00711324564f, -0.051909328f, -0.459887683f, -1.15084639f, -1.00002658f);
  return each([](Vec at, Vec by, Vec tail) { return max(Vec{}, at) - by * tail; }, x, size, exp2<true>(log_tail));
}

ALWAYS_INLINE Bundle softplus(const Bundle& x) {
  const Bundle small = exp_of(-1, each([](Vec at) { return abs(at); }, x));
  const Bundle log1p_ratio = polynomial(small, 0.00538409351f, -0.0301111658f, 0.0792112054f, -0.137466757f, 0.1914515f,
                                        -0.248529574f, 0.333203456f, -0.499995528f, 1.0f);
  return each([](Vec at, Vec by, Vec ratio) { return max(Vec{}, at) + by * ratio; }, x, small, log1p_ratio);
}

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
