// Enlarges a plane with a separable filter of four taps. fressdet.raster.resize computes the taps.
#include <cstdint>

#include "simd.h"

namespace fressdet {
namespace {

constexpr int kTaps = 4;
static_assert(kLanes == kTaps, "an output's taps fill one vector, so this belongs in the portable build");

// For each output along one axis: the first of its four inputs, and their weights.
struct Taps {
  const int32_t* firsts;
  const float* weights;

  Vec products(const float* inputs, int64_t output) const {
    return load(inputs + firsts[output]) * load(weights + output * kTaps);
  }
};

// Lane i of the result is the sum of the lanes of the i-th argument.
ALWAYS_INLINE Vec sums_of(Vec first, Vec second, Vec third, Vec fourth) {
  const Vec left = shuffle<0, 2, 0, 2>(first, second) + shuffle<1, 3, 1, 3>(first, second);
  const Vec right = shuffle<0, 2, 0, 2>(third, fourth) + shuffle<1, 3, 1, 3>(third, fourth);
  return shuffle<0, 2, 0, 2>(left, right) + shuffle<1, 3, 1, 3>(left, right);
}

// Calls `action(col)` for vectors that cover a row. The last may overlap the one before it.
template <class Action>
ALWAYS_INLINE void for_each_vector(int64_t cols, Action action) {
  for (int64_t col = 0; col < cols - kLanes; col += kLanes) action(col);
  action(cols - kLanes);
}

void widen(const float* row, Taps across, int64_t cols, float* widened) {
  for_each_vector(cols, [=](int64_t col) {
    store(widened + col, sums_of(across.products(row, col), across.products(row, col + 1),
                                 across.products(row, col + 2), across.products(row, col + 3)));
  });
}

}  // namespace

// `ring` has room for four rows of `cols`. Strides count floats.
EXPORTED void fressdet_enlarge(const float* plane, int64_t plane_stride, const int32_t* first_rows,
                               const float* row_weights, const int32_t* first_cols, const float* col_weights,
                               float* ring, float* out, int64_t out_stride, int64_t rows, int64_t cols) {
  assert(cols >= kLanes);
  const auto widened = [=](int64_t row) { return ring + row % kTaps * cols; };
  int64_t next_row = first_rows[0];  // of the plane, the first that is not yet in the ring
  for (int64_t row = 0; row < rows; ++row) {
    const int64_t first = first_rows[row];
    assert(first <= next_row && next_row <= first + kTaps);
    for (; next_row < first + kTaps; ++next_row)
      widen(plane + next_row * plane_stride, {first_cols, col_weights}, cols, widened(next_row));

    const float* inputs[kTaps];
    Vec weights[kTaps];
    for (int tap = 0; tap < kTaps; ++tap) {
      inputs[tap] = widened(first + tap);
      weights[tap] = splat(row_weights[row * kTaps + tap]);
    }
    float* const outputs = out + row * out_stride;
    for_each_vector(cols, [&](int64_t col) {
      const auto product = [&](int tap) { return weights[tap] * load(inputs[tap] + col); };
      store(outputs + col, (product(0) + product(1)) + (product(2) + product(3)));
    });
  }
}

}  // namespace fressdet
