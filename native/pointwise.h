// The layers that mix channels: the C4 pointwise layer, and a plain linear map.
#pragma once

#include <vector>

#include "activations.h"
#include "fourier.h"
#include "matrix.h"
#include "op.h"
#include "scratch.h"

namespace fressdet {

// Calls `action(first, count)` for each block of a range.
template <class Action>
ALWAYS_INLINE void for_each_block(int64_t begin, int64_t end, Action action, int block = kBlock) {
  for (int64_t first = begin; first < end; first += block) action(first, int(std::min<int64_t>(block, end - first)));
}

// The addresses of up to kBlock pixels. The last one is repeated, so that loops may work in whole bundles.
struct Pixels {
  const float* at[kBlock];
  int count;

  template <class Address>
  ALWAYS_INLINE Pixels(int count, Address address) : count(count) {
    static_assert(kBlock % kBundle == 0);
    assert(count > 0 && count <= kBlock);
    for (int pixel = 0; pixel < count; ++pixel) at[pixel] = address(pixel);
    for (int pixel = count; pixel % kBundle; ++pixel) at[pixel] = at[count - 1];
  }

  // Neighbours, from the pixel `first` on.
  ALWAYS_INLINE Pixels(const Feature& map, int64_t first, int count)
      : Pixels(count, [&](int pixel) { return map.pixel(first + pixel); }) {}
};

// Whether the node's input after a layer's taps is its bias.
enum class Bias { kNone, kNextInput };

// Multiplies pixels of kParts slots by constant taps: as fourier.h describes if there are four, and plainly if one.
template <int kParts, class P>
class Projection {
 public:
  using Operand = typename P::Operand;
  using Sum = typename P::Sum;

  // `taps` is (kParts, in, out). With no bias, it is zero.
  explicit Projection(const Tensor& taps, const std::vector<Vec>& bias = {})
      : Projection(FourierTaps<kParts>(taps), bias) {}

  // From the node's input number `taps`, which must have the shape (kParts, in, out).
  Projection(const Constants& constants, int taps, int64_t in, int64_t out, Bias bias)
      : Projection(constants(taps, {kParts, in, out})) {
    if (bias == Bias::kNextInput) bias_ = to_vectors(constants(taps + 1, {width_}));
  }

  int in() const { return in_; }
  int width() const { return width_; }
  int vectors() const { return matrix_.width_vectors(); }
  size_t block_bytes() const { return kProducts * matrix_.layer_operands() * sizeof(Operand); }

  // Calls `sink(pixel, vector, values)` with a Bundle of the four slots, or with a Vec where there is one.
  // A pixel's slots lie whole vectors apart. `block` is room for block_bytes(), and the sink may overwrite the pixels.
  template <class Sink>
  NEVER_INLINE void apply(void* block, const Pixels& pixels, Ahead ahead, Sink sink) const {
    Scales scales;
    if constexpr (P::kIsScaled) measure(pixels, scales);
    transform(pixels, scales, static_cast<Operand*>(block));
    const auto finish = [=, &scales, bias = bias_.data(), column_step = column_steps_.data()](
                            int pixel, int v, const Sum* product) __attribute__((always_inline)) {
      const auto to_float = [&](Sum sum) {
        if constexpr (P::kIsScaled)
          return multiply_add(__builtin_convertvector(Ints(sum), Vec), column_step[v] * scales.step[pixel], bias[v]);
        else
          return sum;
      };
      Sum mean = product[0];
      if constexpr (!P::kIsScaled) mean += bias[v];
      if constexpr (kParts == 1) {
        sink(pixel, v, to_float(mean));
      } else {
        const auto slots = from_fourier(mean, product[1], product[2], product[3], product[4]);
        sink(pixel, v, bundle_of([&](int slot) { return to_float(slots[slot]); }));
      }
    };
    matrix_.multiply(static_cast<Operand*>(block), pixels.count, ahead, finish);
  }

 private:
  static constexpr int kProducts = FourierTaps<kParts>::kTerms;
  // The lengths that integers are scaled to. The transform can double a pixel's values, but not a column's.
  static constexpr float kPixelLength = 16000, kColumnLength = 32000, kTiny = 1e-20f;

  // A pixel is multiplied by its `gain` before it is rounded to integers, and `step` is the reciprocal.
  struct Scales {
    float gain[kBlock], step[kBlock];
  };

  Projection(const FourierTaps<kParts>& taps, const std::vector<Vec>& bias)
      : in_(taps.in),
        width_(taps.width),
        column_steps_(find_column_steps(taps)),
        matrix_(in_, width_, [&](int term, int k, int v) { return taps(term, k, v) / column_steps_[v]; }),
        bias_(bias) {
    bias_.resize(vectors());
  }

  static std::vector<Vec> find_column_steps(const FourierTaps<kParts>& taps) {
    std::vector<Vec> steps(taps.vectors, splat(1));
    for (int v = 0; P::kIsScaled && v < taps.vectors; ++v) {
      Vec squares{};
      for (int offset = 0; offset < kParts; ++offset)
        for (int k = 0; k < taps.in; ++k) squares += taps.tap(offset, k, v) * taps.tap(offset, k, v);
      for (int lane = 0; lane < kLanes; ++lane) steps[v][lane] = (std::sqrt(squares[lane]) + kTiny) / kColumnLength;
    }
    return steps;
  }

  NEVER_INLINE void measure(const Pixels& pixels, Scales& scales) const {
    const int pixel_floats = kParts * matrix_.depth_vectors() * kLanes;
    for (int first = 0; first < pixels.count; first += kBundle) {
      Bundle squares{};
      for (int at = 0; at < pixel_floats; at += kLanes) {
        const Bundle values = bundle_of([&](int part) { return load(pixels.at[first + part] + at); });
        squares = multiply_add(values, values, squares);
      }
      const Quad step = (square_root(totals(squares)) + kTiny) * (1 / kPixelLength), gain = 1 / step;
      std::memcpy(scales.step + first, &step, sizeof step);
      std::memcpy(scales.gain + first, &gain, sizeof gain);
    }
  }

  NEVER_INLINE void transform(const Pixels& pixels, const Scales& scales, Operand* block) const {
    const int layer_stride = matrix_.layer_operands(), slot_stride = matrix_.depth_vectors() * kLanes;
    for (int pixel = 0; pixel < pixels.count; pixel += 2) {
      const float *first = pixels.at[pixel], *second = pixels.at[pixel + 1];
      const Vec first_gain = splat(P::kIsScaled ? scales.gain[pixel] : 1);
      const Vec second_gain = splat(P::kIsScaled ? scales.gain[pixel + 1] : 1);
      Operand* to = block + pixel / 2;
      for (int channel = 0; channel < slot_stride; channel += kLanes, to += kBlockPairs) {
        const auto enter = [&](int slot) {
          const int at = slot * slot_stride + channel;
          return P::enter(load(first + at) * first_gain, load(second + at) * second_gain);
        };
        if constexpr (kParts == 1) {
          P::put(*to, enter(0));
        } else {
          to_fourier(enter(0), enter(1), enter(2), enter(3),
                     [=](int term, const auto& pair) { P::put(to[term * layer_stride], pair); });
        }
      }
    }
  }

  int in_, width_;
  std::vector<Vec> column_steps_;
  Matrix<kProducts, P> matrix_;
  std::vector<Vec> bias_;
};

using Pointwise = Projection<kSlots, Precision>;
using Linear = Projection<1, Precision>;
using ExactLinear = Projection<1, Float32>;

// Room for the operands of any one of these layers. They take turns in it, so that it stays in the cache.
template <class... Layers>
void* take_block(Scratch& scratch, const Layers&... layers) {
  return scratch.take<char>(std::max({layers.block_bytes()...}));
}

}  // namespace fressdet
