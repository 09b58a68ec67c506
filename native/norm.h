// Layer norm over the channels, separately in each slot of each pixel.
#pragma once

#include <vector>

#include "matrix.h"
#include "op.h"

namespace fressdet {

class LayerNorm {
 public:
  // The gain is input `gain`, and the shift is the next.
  LayerNorm(const Constants& constants, int gain, int width)
      : gain_(to_vectors(constants(gain, {width}))), shift_(to_vectors(constants(gain + 1, {width}))) {}

  // Normalises `count` pixels of `in`, from `first` on, into the start of `out`.
  // Three short loops let the processor overlap more pixels than one long loop would.
  NEVER_INLINE void apply(const Feature in, int64_t first, int count, const Feature out) const {
    assert(count <= kBlock);
    assert(in.width == out.width);
    const int vectors = in.vectors();
    const float share = 1.0f / in.width;
    const Vec *gain = gain_.data(), *shift = shift_.data();
    Quad means[kBlock], scales[kBlock];
    const auto centred = [&](int pixel, int v) {
      return bundle_of([&](int slot) { return in.get(first + pixel, slot, v) - means[pixel][slot]; });
    };
    for (int pixel = 0; pixel < count; ++pixel) {
      Bundle sums = in.slots(first + pixel, 0);
      for (int v = 1; v < vectors; ++v) sums = add(sums, in.slots(first + pixel, v));
      means[pixel] = totals(sums) * share;
    }
    for (int pixel = 0; pixel < count; ++pixel) {
      Bundle squares{};
      for (int v = 0; v < vectors; ++v) {
        const Bundle values = centred(pixel, v);
        squares = multiply_add(values, values, squares);
      }
      scales[pixel] = 1 / square_root(totals(squares) * share + kEpsilon);
    }
    for (int pixel = 0; pixel < count; ++pixel)
      for (int v = 0; v < vectors; ++v) {
        const Bundle values = centred(pixel, v);
        out.set(pixel, v, bundle_of([&](int slot) {
                  return multiply_add(values.part[slot] * scales[pixel][slot], gain[v], shift[v]);
                }));
      }
  }

 private:
  static constexpr float kEpsilon = 1e-6f;
  std::vector<Vec> gain_, shift_;
};

}  // namespace fressdet
