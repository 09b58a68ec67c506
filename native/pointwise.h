// The C4 pointwise layer, and the layer norm that often comes before it.
#pragma once

#include <cmath>
#include <vector>

#include "matrix.h"
#include "op.h"
#include "scratch.h"

namespace fressdet {

// A tensor's last axis as whole vectors, padded with zeros, for each index of the axes before it.
inline std::vector<Vec> to_vectors(const Tensor& tensor) {
  const int width = int(tensor.shape.back()), vectors = ceil_div(width, kLanes);
  size_t rows = 1;
  for (size_t axis = 0; axis + 1 < tensor.shape.size(); ++axis) rows *= tensor.shape[axis];
  std::vector<Vec> padded(rows * vectors);
  for (size_t row = 0; row < rows; ++row)
    std::memcpy(&padded[row * vectors], tensor.data + row * width, width * sizeof(float));
  return padded;
}

// Calls `action(first, count)` for each block of a range.
template <class Action>
ALWAYS_INLINE void for_each_block(int64_t begin, int64_t end, Action action, int block = kBlock) {
  for (int64_t first = begin; first < end; first += block) action(first, int(std::min<int64_t>(block, end - first)));
}

// out[g] = sum over o of in[g + o] * taps[o], with the slots counted modulo 4.
//
// That is a circular correlation, so a 4-point Fourier transform over the slots splits it into
// two real products and one complex one, which Gauss's trick does in three: 5 products for 16.
class Pointwise {
 public:
  using Operand = Precision::Operand;

  // Input `taps` is (offset, in, out). A bias is the next input.
  Pointwise(const Constants& constants, int taps, int64_t in, int64_t out, bool has_bias)
      : Pointwise(constants(taps, {kSlots, in, out})) {
    if (has_bias) bias_ = to_vectors(constants(taps + 1, {width_}));
  }

  int in() const { return in_; }
  int width() const { return width_; }
  int vectors() const { return matrix_.width_vectors(); }
  Operand* take_block(Scratch& scratch) const { return scratch.take<Operand>(kProducts * matrix_.layer_operands()); }

  // For up to kBlock pixels: reads `source(pixel, slot, vector)`, and calls `sink(pixel, slot, vector, value)`.
  template <Activation kActivation = identity, class Source, class Sink>
  ALWAYS_INLINE void apply(Operand* block, int count, Ahead ahead, Source source, Sink sink) const {
    const int layer = matrix_.layer_operands(), depth = matrix_.depth_vectors();
    for (int pixel = 0; pixel < count; ++pixel)
      for (int v = 0; v < depth; ++v) {
        const Vec a = source(pixel, 0, v), b = source(pixel, 1, v), c = source(pixel, 2, v), d = source(pixel, 3, v);
        const Vec even = a + c, odd = b + d, real = a - c, imaginary = b - d;
        Operand* to = block + v * kBlock + pixel;
        to[0] = Precision::pack(even + odd);
        to[layer] = Precision::pack(even - odd);
        to[2 * layer] = Precision::pack(real + imaginary);
        to[3 * layer] = Precision::pack(imaginary);
        to[4 * layer] = Precision::pack(real);
      }
    const Vec* bias = bias_.data();
    matrix_.multiply(block, count, ahead, [=](int pixel, int v, const Vec* product) __attribute__((always_inline)) {
      const Vec mean = product[0] + bias[v], even = mean + product[1], odd = mean - product[1];
      const Vec real = product[2] + product[3], imaginary = product[2] - product[4];
      const Bundle slots = kActivation({{even + real, odd + imaginary, even - real, odd - imaginary}});
#pragma GCC unroll 4
      for (int slot = 0; slot < kSlots; ++slot) sink(pixel, slot, v, slots.part[slot]);
    });
  }

 private:
  static constexpr int kProducts = 5;

  explicit Pointwise(const Tensor& taps)
      : in_(taps.size(1)),
        width_(taps.size(2)),
        matrix_(in_, width_, [&](int product, int k, int n) { return transformed(taps, product, k, n); }),
        bias_(vectors()) {}

  // The inverse transform's divisions are folded in.
  static float transformed(const Tensor& taps, int product, int k, int n) {
    const auto tap = [&](int offset) { return double(taps.data[(offset * taps.shape[1] + k) * taps.shape[2] + n]); };
    const double even = tap(0) + tap(2), odd = tap(1) + tap(3), real = tap(0) - tap(2), imaginary = tap(1) - tap(3);
    const double doubled[] = {(even + odd) / 2, (even - odd) / 2, real, imaginary - real, real + imaginary};
    return float(doubled[product] / 2);
  }

  int in_, width_;
  Matrix<kProducts> matrix_;
  std::vector<Vec> bias_;
};

class LayerNorm {
 public:
  // The gain is input `gain`, and the shift is the next.
  LayerNorm(const Constants& constants, int gain, int width)
      : width_(width), gain_(to_vectors(constants(gain, {width}))), shift_(to_vectors(constants(gain + 1, {width}))) {}

  // Normalises every slot of `count` pixels in a row.
  void apply(const float* from, float* to, int count) const {
    const int width = width_, vectors = width / kLanes;
    const float share = 1.0f / width;
    for (int pixel = 0; pixel < count; ++pixel, from += kSlots * width, to += kSlots * width) {
      // The slots go side by side, since each alone is one long chain of dependent steps.
      Vec mean[kSlots] = {}, spread[kSlots] = {};
      for (int v = 0; v < vectors; ++v)
        for (int slot = 0; slot < kSlots; ++slot) mean[slot] += load(from + slot * width + v * kLanes);
      for (Vec& sum : mean) sum = total(sum) * share;
      for (int v = 0; v < vectors; ++v)
        for (int slot = 0; slot < kSlots; ++slot) {
          const Vec centred = load(from + slot * width + v * kLanes) - mean[slot];
          spread[slot] += centred * centred;
        }
      for (Vec& sum : spread) sum = splat(1.0f / std::sqrt(total(sum)[0] * share + kEpsilon));
      for (int v = 0; v < vectors; ++v)
        for (int slot = 0; slot < kSlots; ++slot) {
          const int at = slot * width + v * kLanes;
          store(to + at, (load(from + at) - mean[slot]) * spread[slot] * gain_[v] + shift_[v]);
        }
    }
  }

 private:
  static constexpr float kEpsilon = 1e-6f;
  int width_;
  std::vector<Vec> gain_, shift_;
};

}  // namespace fressdet
