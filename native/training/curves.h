// The activations and their slopes, each within about 1e-6 of the exact function.
//
// They work on four vectors at once, because one alone is a chain of steps that leaves the processor waiting.
#pragma once

#include "simd.h"

namespace fressdet::training {

struct Four {
  Vec of[4];
};

// Defines an arithmetic operator for two Fours, and for a Four and a vector or number on either side.
#define FOUR_OPERATOR(op)                                                                      \
  ALWAYS_INLINE Four operator op(const Four& a, const Four& b) {                               \
    return {{a.of[0] op b.of[0], a.of[1] op b.of[1], a.of[2] op b.of[2], a.of[3] op b.of[3]}}; \
  }                                                                                            \
  template <class Shared>                                                                      \
  ALWAYS_INLINE Four operator op(const Four& a, Shared b) {                                    \
    return {{a.of[0] op b, a.of[1] op b, a.of[2] op b, a.of[3] op b}};                         \
  }                                                                                            \
  template <class Shared>                                                                      \
  ALWAYS_INLINE Four operator op(Shared a, const Four& b) {                                    \
    return {{a op b.of[0], a op b.of[1], a op b.of[2], a op b.of[3]}};                         \
  }
FOUR_OPERATOR(+)
FOUR_OPERATOR(-)
FOUR_OPERATOR(*)
FOUR_OPERATOR(/)
#undef FOUR_OPERATOR

template <class Function, class... Fours>
ALWAYS_INLINE Four each(Function function, const Fours&... fours) {
  return {{function(fours.of[0]...), function(fours.of[1]...), function(fours.of[2]...), function(fours.of[3]...)}};
}

ALWAYS_INLINE Four load_four(const float* from, int64_t stride) {
  return {{load(from), load(from + stride), load(from + 2 * stride), load(from + 3 * stride)}};
}

ALWAYS_INLINE void store_four(float* to, int64_t stride, const Four& values) {
  for (int part = 0; part < 4; ++part) store(to + part * stride, values.of[part]);
}

ALWAYS_INLINE Vec sum_of(const Four& values) { return (values.of[0] + values.of[2]) + (values.of[1] + values.of[3]); }

// Coefficients run from the highest power down.
template <class... Lower>
ALWAYS_INLINE Four polynomial(const Four& x, float highest, float next, Lower... lower) {
  Four sum = x * highest + next;
  ((sum = sum * x + lower), ...);
  return sum;
}

constexpr float kLog2OfE = 1.44269504f;

// 2^x, for x in [-126, 126].
ALWAYS_INLINE Four power_of_two(const Four& x) {
  constexpr float kRounder = 12582912.0f;  // adding 1.5 * 2^23 leaves the nearest integer in the low bits
  typedef uint32_t Bits __attribute__((vector_size(sizeof(Vec))));
  const Four whole = x + kRounder, rest = x - (whole - kRounder);
  const Four near_one =
      polynomial(rest, 0.00132764872f, 0.00967554669f, 0.0555071328f, 0.240221196f, 0.693146967f, 1.0f);
  return each([](Vec fraction, Vec exponent) { return Vec(Bits(fraction) + (Bits(exponent) << 23)); }, near_one, whole);
}

// e^-x, kept finite and normal.
ALWAYS_INLINE Four decay(const Four& x) {
  return power_of_two(each([](Vec at) { return min(splat(60.0f), max(splat(-60.0f), at)); }, x * -kLog2OfE));
}

ALWAYS_INLINE Four sigmoid(const Four& x) { return 1.0f / (1.0f + decay(x)); }

// max(x, 0) + log(1 + e^-|x|).
ALWAYS_INLINE Four softplus(const Four& x) {
  const Four tail = decay(each([](Vec at) { return abs(at); }, x));
  const Four log_over_tail = polynomial(tail, 0.00538409351f, -0.0301111658f, 0.0792112054f, -0.137466757f, 0.1914515f,
                                        -0.248529574f, 0.333203456f, -0.499995528f, 1.0f);
  return each([](Vec at) { return max(Vec{}, at); }, x) + tail * log_over_tail;
}

struct Point {
  Four value, slope;
};

ALWAYS_INLINE Point silu(const Four& x) {
  const Four gate = sigmoid(x), value = x * gate;
  return {value, gate + value * (1.0f - gate)};
}

// x Phi(x), whose slope is Phi(x) + x phi(x). The tail of Phi is from Abramowitz and Stegun, 26.2.17.
ALWAYS_INLINE Point gelu(const Four& x) {
  constexpr float kLog2OfPeak = -1.32574806f;  // of phi
  const Four size = each([](Vec at) { return min(abs(at), splat(8.0f)); }, x);
  const Four t = 1.0f / (1.0f + 0.2316419f * size);
  const Four density = power_of_two(size * size * (-kLog2OfE / 2) + kLog2OfPeak);
  const Four tail = density * t * polynomial(t, 1.330274429f, -1.821255978f, 1.781477937f, -0.356563782f, 0.319381530f);
  const Four share = each([](Vec at, Vec below) { return at < 0 ? below : 1.0f - below; }, x, tail);
  return {x * share, share + x * density};
}

}  // namespace fressdet::training
