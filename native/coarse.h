// Projections in 8-bit integers, for the wide layers of the integer builds. In other builds they are the plain ones.
#pragma once

#include "pointwise.h"

#if defined(FRESSDET_INTEGER)
#include "int8.h"
#endif

namespace fressdet {

#if defined(FRESSDET_INTEGER)

// Works as Projection does. With so few bits, each Fourier term of each pixel needs a scale of its own, which its
// largest value sets.
template <int kParts>
class CoarseProjection {
 public:
  explicit CoarseProjection(const Tensor& taps) : CoarseProjection(FourierTaps<kParts>(taps)) {}

  CoarseProjection(const Constants& constants, int taps, int64_t in, int64_t out, Bias bias)
      : CoarseProjection(constants(taps, {kParts, in, out})) {
    if (bias == Bias::kNextInput) {
      const std::vector<Vec> values = to_vectors(constants(taps + 1, {width_}));
      for (int v = 0; v < vectors(); ++v) columns_[v].bias = values[v];
    }
  }

  int in() const { return in_; }
  int width() const { return width_; }
  int vectors() const { return matrix_.width_vectors(); }
  size_t block_bytes() const { return kProducts * matrix_.layer_operands() * sizeof(Int8::Operand); }

  template <class Sink>
  NEVER_INLINE void apply(void* block, const Pixels& pixels, Ahead ahead, Sink sink) const {
    Quad steps[kBlock], gains[kBlock];
    measure(pixels, steps, gains);
    transform(pixels, gains, static_cast<Int8::Operand*>(block));
    const auto finish = [=, &steps, columns = columns_.data()](int pixel, int v,
                                                               const Ints* sums) __attribute__((always_inline)) {
      const Column& column = columns[v];
      const auto product = [&](int term) {
        return __builtin_convertvector(sums[term] - column.offsets[term], Vec) * steps[pixel][kScaleOf[term]];
      };
      const auto to_result = [&](Vec sum) { return multiply_add(sum, column.step, column.bias); };
      if constexpr (kParts == 1)
        sink(pixel, v, to_result(product(0)));
      else
        sink(pixel, v,
             bundle_of([&, slots = from_fourier(product(0), product(1), product(2), product(3), product(4))](int slot) {
               return to_result(slots[slot]);
             }));
    };
    matrix_.multiply(static_cast<Int8::Operand*>(block), pixels.count, ahead, finish);
  }

 private:
  static constexpr int kProducts = FourierTaps<kParts>::kTerms;
  static constexpr int kScaleOf[] = {0, 1, 2, 3, 3};  // the real and imaginary terms share one
  static constexpr float kTiny = 1e-20f;

  struct Column {
    Ints offsets[kProducts];  // what kZero adds to each product
    Vec step, bias;
  };

  explicit CoarseProjection(const FourierTaps<kParts>& taps)
      : in_(taps.in),
        width_(taps.width),
        columns_(describe_columns(taps)),
        matrix_(in_, width_, [&](int term, int k, int v) { return taps(term, k, v) / columns_[v].step; }) {}

  static std::vector<Column> describe_columns(const FourierTaps<kParts>& taps) {
    std::vector<Column> columns(taps.vectors);
    for (int v = 0; v < taps.vectors; ++v) {
      columns[v].step = largest_group(taps, v) / Int8::kLargestWeight;
      for (int term = 0; term < kProducts; ++term)
        for (int k = 0; k < taps.in; ++k)
          columns[v].offsets[term] += Int8::kZero * Int16::nearest(taps(term, k, v) / columns[v].step);
    }
    return columns;
  }

  // For each output, the largest sum of one group's weights that share a sign.
  static Vec largest_group(const FourierTaps<kParts>& taps, int v) {
    Vec largest = splat(kTiny);
    for (int term = 0; term < kProducts; ++term) {
      std::vector<Vec> positive(taps.in), negative(taps.in);
      for (int k = 0; k < taps.in; ++k) {
        const Vec weight = taps(term, k, v);
        largest = max(positive[Int8::group_of(k)] += max(weight, Vec{}), largest);
        largest = max(negative[Int8::group_of(k)] -= min(weight, Vec{}), largest);
      }
    }
    return largest;
  }

  // Calls `take(term, value)`. `slot(number)` loads a vector, or one of each of two pixels.
  template <class Slot, class Take>
  static ALWAYS_INLINE void for_each_term(Slot slot, Take take) {
    if constexpr (kParts == 1)
      take(0, slot(0));
    else
      to_fourier(slot(0), slot(1), slot(2), slot(3), take);
  }

  NEVER_INLINE void measure(const Pixels& pixels, Quad* steps, Quad* gains) const {
    const int slot_stride = matrix_.depth_vectors() * kLanes;
    const int in_whole_pairs = pixels.count + pixels.count % 2;
    for (int pixel = 0; pixel < in_whole_pairs; ++pixel) {
      Bundle largest{};
      for (int channel = 0; channel < slot_stride; channel += kLanes)
        for_each_term([&](int slot) { return load(pixels.at[pixel] + slot * slot_stride + channel); },
                      [&](int term, Vec value) {
                        Vec& own = largest.part[kScaleOf[term]];
                        own = larger_size(own, value);
                      });
      const float zero_or_nan = 0 * pixels.at[pixel][0];  // an overflow upstream must still show in the results
      steps[pixel] = (maxima(largest) + (kTiny + zero_or_nan)) * (1 / Int8::kLargestOperand);
      gains[pixel] = 1 / steps[pixel];
    }
  }

  NEVER_INLINE void transform(const Pixels& pixels, const Quad* gains, Int8::Operand* block) const {
    const int layer_stride = matrix_.layer_operands(), slot_stride = matrix_.depth_vectors() * kLanes;
    const Vec zero = splat(Int8::kZero);
    for (int pixel = 0; pixel < pixels.count; pixel += 2) {
      const Bundle first_gain = bundle_of([&](int scale) { return splat(gains[pixel][scale]); });
      const Bundle second_gain = bundle_of([&](int scale) { return splat(gains[pixel + 1][scale]); });
      const float *first_pixel = pixels.at[pixel], *second_pixel = pixels.at[pixel + 1];
      Int8::Operand* to = block + pixel / 2;
      for (int channel = 0; channel < slot_stride; channel += kLanes, to += kBlockPairs) {
        const auto both = [&](int slot) {
          const int at = slot * slot_stride + channel;
          return TwoRows{load(first_pixel + at), load(second_pixel + at)};
        };
        for_each_term(both, [&](int term, const TwoRows& values) {
          to[term * layer_stride] = Int8::pack(multiply_add(values.first, first_gain.part[kScaleOf[term]], zero),
                                               multiply_add(values.second, second_gain.part[kScaleOf[term]], zero));
        });
      }
    }
  }

  int in_, width_;
  std::vector<Column> columns_;
  Matrix<kProducts, Int8> matrix_;
};

using CoarsePointwise = CoarseProjection<kSlots>;
using CoarseLinear = CoarseProjection<1>;

#else

using CoarsePointwise = Pointwise;
using CoarseLinear = Linear;

#endif

}  // namespace fressdet
