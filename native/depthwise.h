// 3x3 depthwise filters, each followed by an activation.
#pragma once

#include <vector>

#include "activations.h"
#include "pointwise.h"
#include "strips.h"

namespace fressdet {

// Up to kBlock pixels of a short-lived intermediate. A gap after each spreads them over the cache's sets.
struct PixelBlock {
  Vec* cells;
  int64_t vectors, pixel_stride;

  PixelBlock(Scratch& scratch, int slot_vectors)
      : cells(scratch.take(size_t(kSlots * slot_vectors + 1) * (kBlock + kBundle))),
        vectors(slot_vectors),
        pixel_stride(kSlots * slot_vectors + 1) {}
  ALWAYS_INLINE Vec& operator()(int pixel, int slot, int v) const {
    return cells[pixel * pixel_stride + slot * vectors + v];
  }
  ALWAYS_INLINE Pixels first(int count) const {
    return Pixels(count, [this](int pixel) { return reinterpret_cast<const float*>(&(*this)(pixel, 0, 0)); });
  }
};

// Reads a depthwise kernel, stored as a convolution's (slot * width, 1, size, size), as [slot][vector][tap].
inline std::vector<Vec> depthwise_taps(const Constants& constants, int input, int width, int size) {
  const Tensor kernel = constants(input, {kSlots * width, 1, size, size});
  const int vectors = ceil_div(width, kLanes), taps = size * size;
  std::vector<Vec> packed(size_t(kSlots) * vectors * taps);
  for (int slot = 0; slot < kSlots; ++slot)
    for (int channel = 0; channel < width; ++channel)
      for (int tap = 0; tap < taps; ++tap)
        packed[(slot * vectors + channel / kLanes) * taps + tap][channel % kLanes] =
            kernel.data[(slot * width + channel) * taps + tap];
  return packed;
}

template <Activation kActivation>
class Depthwise {
 public:
  static constexpr int kTaps = 9;

  // The bias is the input after the kernel.
  Depthwise(const Constants& constants, int kernel, int width)
      : vectors_(ceil_div(width, kLanes)),
        taps_(depthwise_taps(constants, kernel, width, 3)),
        bias_(to_vectors(constants(kernel + 1, {width}))) {}

  const Vec* taps(int slot, int v) const { return &taps_[(slot * vectors_ + v) * kTaps]; }
  Vec bias(int v) const { return bias_[v]; }

  // Filters four neighbours in a row. `cell(line, column)` gives the 3 x 6 inputs around them.
  template <class Cell>
  static ALWAYS_INLINE Bundle filter(const Vec* taps, Vec bias, Cell cell) {
    Bundle sums{{bias, bias, bias, bias}};
#pragma GCC unroll 3
    for (int line = 0; line < 3; ++line)
#pragma GCC unroll 6
      for (int column = 0; column < kBundle + 2; ++column) {
        const Vec value = in_register(cell(line, column));
#pragma GCC unroll 3
        for (int tap = 0; tap < 3; ++tap)
          if (const int part = column - tap; part >= 0 && part < kBundle)
            sums.part[part] = multiply_add(value, taps[3 * line + tap], sums.part[part]);
      }
    return kActivation(sums);
  }

  // Filters `count` neighbours in row y, from column x on, into `out` from its pixel `first` on.
  // It works in whole bundles, so it may overwrite the next three pixels.
  NEVER_INLINE void apply(const RowRing& ring, int y, int x, int count, const PixelBlock out, int first = 0) const {
    const RowRing::Row above = ring.row(y - 1), level = ring.row(y), below = ring.row(y + 1);
    for (int slot = 0; slot < kSlots; ++slot)
      for (int v = 0; v < out.vectors; ++v) {
        Vec own_taps[kTaps];
        std::copy_n(taps(slot, v), kTaps, own_taps);
        const Vec own_bias = bias(v);
        const Vec* lines[] = {&above.at(x - 1, slot, v), &level.at(x - 1, slot, v), &below.at(x - 1, slot, v)};
        Vec* to = &out(first, slot, v);
        for (int done = 0; done < count; done += kBundle) {
          const Bundle results = filter(own_taps, own_bias, [&](int line, int column) { return lines[line][column]; });
          for (int part = 0; part < kBundle; ++part, to += out.pixel_stride) *to = results.part[part];
          for (const Vec*& line : lines) line += kBundle;
        }
      }
  }

 private:
  int vectors_;
  std::vector<Vec> taps_, bias_;
};

}  // namespace fressdet
