// 3x3 depthwise filters inside fused chains. A chain works down a strip of the map and keeps only
// the last three rows of each wide intermediate, so those never leave the cache.
#pragma once

#include <vector>

#include "activations.h"
#include "pointwise.h"

namespace fressdet {

// One task's part of a map.
struct Strip {
  int image, top, bottom, left, right;
};

// Strips at most `widest` across, in a number that shares out evenly among the threads.
inline void for_each_strip(const Call& call, const Feature& map, int widest, const std::function<void(Strip)>& task) {
  constexpr int kFewestRows = 6, kMostRows = 64;  // each cut repeats a rim of work, but many strips balance better
  const int across = ceil_div(map.cols, widest);
  int down = ceil_div(map.rows, kMostRows);
  while (int64_t(map.batch) * across * down % call.threads() && map.rows / (down + 1) >= kFewestRows) ++down;
  const auto cut = [](int size, int index, int parts) { return int(int64_t(size) * index / parts); };
  call.for_each_task(map.batch * down * across, [&](int index) {
    const int row = index / across % down, col = index % across;
    task({index / across / down, cut(map.rows, row, down), cut(map.rows, row + 1, down), cut(map.cols, col, across),
          cut(map.cols, col + 1, across)});
  });
}

// The last three rows of a strip and its rim, with each vector of channels contiguous along the row.
// Everything outside the map reads as zero.
class RowRing {
 public:
  struct Row {
    Vec* cells;
    int left, pitch, vectors;
    ALWAYS_INLINE Vec& at(int x, int slot, int v) const { return cells[(slot * vectors + v) * pitch + x - left]; }
  };

  RowRing(Scratch& scratch, const Feature& map, Strip strip, int rim, int vectors)
      : map_rows_(map.rows),
        left_(strip.left - rim),
        pitch_((strip.right - strip.left + 2 * rim + kBundle - 1) |
               1),  // odd, so that the planes spread over the cache's sets
        vectors_(vectors),
        cells_(scratch.take(size_t(3) * kSlots * vectors * pitch_)) {
    for (const int x : {-1, map.cols})
      if (x >= left_ && x < left_ + pitch_)
        for (int plane = 0; plane < 3 * kSlots * vectors; ++plane) cells_[plane * pitch_ + x - left_] = Vec{};
  }

  Row row(int y) const { return {cells_ + size_t((y + 3) % 3) * kSlots * vectors_ * pitch_, left_, pitch_, vectors_}; }

  // Whether row y is in the map, and so is the caller's to fill.
  bool begin_row(int y) const {
    if (y == -1 || y == map_rows_) std::fill_n(row(y).cells, kSlots * vectors_ * pitch_, Vec{});
    return y >= 0 && y < map_rows_;
  }

 private:
  int map_rows_, left_, pitch_, vectors_;
  Vec* cells_;
};

// Up to kBlock pixels of a narrow-lived intermediate.
struct PixelBlock {
  Vec* cells;
  int vectors;

  PixelBlock(Scratch& scratch, int slot_vectors)
      : cells(scratch.take(size_t(kSlots) * slot_vectors * kPitch)), vectors(slot_vectors) {}
  ALWAYS_INLINE Vec& operator()(int pixel, int slot, int v) const {
    return cells[(slot * vectors + v) * kPitch + pixel];
  }

  static constexpr int kPitch = kBlock + 1;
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

class Depthwise {
 public:
  // The bias is the input after the kernel.
  Depthwise(const Constants& constants, int kernel, int width)
      : taps_(depthwise_taps(constants, kernel, width, 3)), bias_(to_vectors(constants(kernel + 1, {width}))) {}

  // Filters row y at the `count` columns `column(0)`, `column(1)`, ... into `out`.
  template <Activation kActivation, class Column>
  ALWAYS_INLINE void apply(const RowRing& ring, int y, int count, Column column, PixelBlock out,
                           Ahead ahead = {}) const {
    ahead.spread_over(kSlots * out.vectors);
    const RowRing::Row above = ring.row(y - 1), level = ring.row(y), below = ring.row(y + 1);
    const int left = level.left;
    for (int slot = 0; slot < kSlots; ++slot)
      for (int v = 0; v < out.vectors; ++v) {
        ahead.step();
        Vec w[9];
        std::copy_n(&taps_[(slot * out.vectors + v) * 9], 9, w);
        const Vec bias = bias_[v];
        const Vec* lines[] = {&above.at(left, slot, v), &level.at(left, slot, v), &below.at(left, slot, v)};
        Vec* to = &out(0, slot, v);
        for (int first = 0; first < count; first += kBundle) {
          const int x = column(first), last = std::min(kBundle, count - first) - 1;
          Bundle sums{{bias, bias, bias, bias}};
          // Neighbours share their loads. A short bundle reads on into the row's spare cells.
          if (column(first + last) == x + last)
            accumulate(sums, w, lines, [=](int part) { return int64_t(x - left) + part; });
          else
            accumulate(sums, w, lines, [=](int part) { return column(first + std::min(part, last)) - left; });
          sums = kActivation(sums);
          for (int part = 0; part < kBundle; ++part) to[first + part] = sums.part[part];
        }
      }
  }

 private:
  template <class Column>
  static ALWAYS_INLINE void accumulate(Bundle& sums, const Vec* w, const Vec* const* lines, Column column) {
#pragma GCC unroll 9
    for (int tap = 0; tap < 9; ++tap)
#pragma GCC unroll 4
      for (int part = 0; part < kBundle; ++part)
        sums.part[part] = multiply_add(lines[tap / 3][column(part) + tap % 3 - 1], w[tap], sums.part[part]);
  }

  std::vector<Vec> taps_, bias_;
};

}  // namespace fressdet
