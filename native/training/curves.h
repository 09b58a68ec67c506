// The activations' slopes, and arithmetic on bundles.
#pragma once

#include "../activations.h"

namespace fressdet::training {

// Defines an operator for two bundles, and for a bundle with a vector or a number on either side.
#define BUNDLE_OPERATOR(op)                                             \
  ALWAYS_INLINE Bundle operator op(const Bundle& a, const Bundle& b) {  \
    return each([](Vec one, Vec other) { return one op other; }, a, b); \
  }                                                                     \
  template <class Shared>                                               \
  ALWAYS_INLINE Bundle operator op(const Bundle& a, Shared b) {         \
    return each([b](Vec one) { return one op b; }, a);                  \
  }                                                                     \
  template <class Shared>                                               \
  ALWAYS_INLINE Bundle operator op(Shared a, const Bundle& b) {         \
    return each([a](Vec other) { return a op other; }, b);              \
  }
BUNDLE_OPERATOR(+)
BUNDLE_OPERATOR(-)
BUNDLE_OPERATOR(*)
BUNDLE_OPERATOR(/)
#undef BUNDLE_OPERATOR

static_assert(kBundle == 4, "a bundle holds a vector of each slot, or of four pixels");

ALWAYS_INLINE Bundle load_four(const float* from, int64_t stride) {
  return bundle_of([=](int part) { return load(from + part * stride); });
}

ALWAYS_INLINE void store_four(float* to, int64_t stride, const Bundle& values) {
  for (int part = 0; part < kBundle; ++part) store(to + part * stride, values.part[part]);
}

ALWAYS_INLINE Vec sum_of(const Bundle& values) {
  return (values.part[0] + values.part[2]) + (values.part[1] + values.part[3]);
}

struct Point {
  Bundle value, slope;
};

ALWAYS_INLINE Point silu_with_slope(const Bundle& x) {
  const Bundle share = sigmoid(x), value = x * share;
  return {value, share + value * (1.0f - share)};
}

// x Phi(x), whose slope is Phi(x) + x phi(x). The tail of Phi is from Abramowitz and Stegun, 26.2.17.
ALWAYS_INLINE Point gelu_with_slope(const Bundle& x) {
  constexpr float kPeak = 0.398942280f;  // of phi
  const Bundle size = each([](Vec at) { return abs(at); }, x);
  const Bundle t = 1.0f / (1.0f + 0.2316419f * size);
  const Bundle density = kPeak * decay(limited(0.5f * (x * x)));
  const Bundle tail =
      density * t * polynomial(t, 1.330274429f, -1.821255978f, 1.781477937f, -0.356563782f, 0.319381530f);
  const Bundle share = each([](Vec at, Vec below) { return at < 0 ? below : 1.0f - below; }, x, tail);
  return {x * share, share + x * density};
}

}  // namespace fressdet::training
