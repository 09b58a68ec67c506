// The product of two small matrices that are in cache.
#pragma once

#include "parallel.h"

namespace fressdet::training {

constexpr int kTileRows = kRegisters / 4;
constexpr int kTileVectors = 3;

// The left operand is read one number at a time, so swapping its strides transposes it at no cost.
struct Left {
  const float* values;
  int64_t row_stride, depth_stride;
};

struct Rows {
  float* values;
  int64_t stride;
};

// Memory that the next block will need. Each tile asks the cache for a little, so the wait hides behind the arithmetic.
class Upcoming {
 public:
  void add(const float* start, int64_t floats) {
    assert(count_ < kMostRanges);
    ranges_[count_++] = {start, start + floats};
    lines_ += floats / kLine;
  }
  void spread_over(int64_t tiles) { lines_per_tile_ = lines_ / tiles + 1; }

  ALWAYS_INLINE void fetch_some() {
    for (int line = 0; line < lines_per_tile_ && count_ > 0; ++line) {
      Range& range = ranges_[count_ - 1];
      __builtin_prefetch(range.next, 0, 2);
      range.next += kLine;
      if (range.next >= range.end) --count_;
    }
  }

 private:
  static constexpr int kMostRanges = 4;

  struct Range {
    const float *next, *end;
  } ranges_[kMostRanges];
  int count_ = 0;
  int64_t lines_ = 0, lines_per_tile_ = 0;
};

inline int count_tiles(int rows, int cols) { return ceil_div(rows, kTileRows) * ceil_div(cols, kTileVectors * kLanes); }

enum class Into { kReplace, kAdd };

// kTileRows x kVectors sums, which all stay in registers.
template <int kVectors, Into kInto>
void multiply_tile(Left left, Rows right, int depth, Rows out) {
  Vec sums[kTileRows][kVectors] = {};
  for (int step = 0; step < depth; ++step, left.values += left.depth_stride, right.values += right.stride) {
    Vec factors[kVectors];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) factors[v] = load(right.values + v * kLanes);
#pragma GCC unroll 8
    for (int row = 0; row < kTileRows; ++row) {
      const Vec value = splat(left.values[row * left.row_stride]);
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) sums[row][v] = multiply_add(value, factors[v], sums[row][v]);
    }
  }
#pragma GCC unroll 8
  for (int row = 0; row < kTileRows; ++row) {
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) {
      float* to = out.values + row * out.stride + v * kLanes;
      store(to, kInto == Into::kAdd ? load(to) + sums[row][v] : sums[row][v]);
    }
  }
}

// out[rows, cols] from left[rows, depth] and right[depth, cols]. It rounds rows up to a tile, and cols to a vector.
template <Into kInto>
void multiply(Left left, Rows right, int rows, int depth, int cols, Rows out, Upcoming& upcoming) {
  constexpr decltype(&multiply_tile<1, kInto>) kTiles[] = {multiply_tile<1, kInto>, multiply_tile<2, kInto>,
                                                           multiply_tile<3, kInto>};
  const int vectors = ceil_div(cols, kLanes);
  for (int panels = ceil_div(vectors, kTileVectors), done = 0; panels > 0; --panels) {
    const int panel_vectors = ceil_div(vectors - done, panels), col = done * kLanes;
    for (int row = 0; row < rows; row += kTileRows) {
      upcoming.fetch_some();
      kTiles[panel_vectors - 1]({left.values + row * left.row_stride, left.row_stride, left.depth_stride},
                                {right.values + col, right.stride}, depth,
                                {out.values + row * out.stride + col, out.stride});
    }
    done += panel_vectors;
  }
}

}  // namespace fressdet::training
