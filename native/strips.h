// A fused chain of layers works down a strip of the map. It keeps only the last three rows of each wide
// intermediate, so those never leave the cache.
#pragma once

#include <algorithm>
#include <functional>

#include "op.h"
#include "scratch.h"

namespace fressdet {

// A rectangle of one image's map. `bottom` and `right` lie just outside it.
struct Strip {
  int image, top, bottom, left, right;
};

// A task calls this before each row of its strip, from the top down, and stops when it returns false. That happens at
// the strip's end, or earlier if another thread has taken the remaining rows.
using ClaimRow = std::function<bool()>;

// Runs `task` on strips at most `widest` across, which together cover the map.
// Neighbouring strips both compute the pixels along their border, so we start with as few strips as we can.
// A thread that runs out of work takes half of the rows that another has left.
void for_each_strip(const Call& call, const Feature& map, int widest,
                    const std::function<void(Strip, const ClaimRow&)>& task);

// The last three rows of a strip and its rim, with each vector of channels contiguous along the row.
// Everything outside the map reads as zero.
class RowRing {
 public:
  struct Row {
    Vec* cells;
    int64_t left, pitch, slot_stride;
    ALWAYS_INLINE Vec& at(int x, int slot, int v) const { return cells[slot * slot_stride + v * pitch + x - left]; }
    ALWAYS_INLINE void set(int x, int v, const Bundle& slots) const {
      for (int slot = 0; slot < kSlots; ++slot) at(x, slot, v) = slots.part[slot];
    }
  };

  // The pitch has spare cells for a short last bundle, and is odd so that the planes spread over the cache's sets.
  RowRing(Scratch& scratch, const Feature& map, Strip strip, int rim, int vectors)
      : map_rows_(map.rows),
        left_(strip.left - rim),
        pitch_((strip.right - strip.left + 2 * rim + kBundle - 1) | 1),
        vectors_(vectors),
        cells_(scratch.take(kRows * row_cells())) {
    for (const int x : {-1, map.cols})
      if (x >= left_ && x < left_ + pitch_)
        for (int plane = 0; plane < kRows * kSlots * vectors; ++plane) cells_[plane * pitch_ + x - left_] = Vec{};
  }

  Row row(int y) const {
    assert(y >= -1 && y <= map_rows_);
    return {cells_ + (y + kRows) % kRows * row_cells(), left_, pitch_, vectors_ * pitch_};
  }

  // Returns whether row y is in the map, in which case the caller must fill it. A row of padding is zeroed here.
  bool begin_row(int y) const {
    if (y == -1 || y == map_rows_) std::fill_n(row(y).cells, row_cells(), Vec{});
    return y >= 0 && y < map_rows_;
  }

 private:
  static constexpr int kRows = 3;

  size_t row_cells() const { return size_t(kSlots) * vectors_ * pitch_; }

  int map_rows_, left_, pitch_, vectors_;
  Vec* cells_;
};

}  // namespace fressdet
