// ReCoW's 4x4 windows, over two maps whose channels follow one another.
#pragma once

#include <array>

#include "op.h"

namespace fressdet {

constexpr int kSide = 4, kArea = kSide * kSide, kCells = 4;
constexpr int64_t kPadding = -1;

// The map's index of each pixel of a window, or kPadding.
using Window = std::array<int64_t, kArea>;

// A window is a 2x2 grid of cells, each of 2x2 pixels. Both are counted row by row.
constexpr int kCellSide = 2, kCellsAcross = kSide / kCellSide;

constexpr int cell_of(int pixel) {
  const int y = pixel / kSide, x = pixel % kSide;
  return y / kCellSide * kCellsAcross + x / kCellSide;
}

constexpr int first_pixel_of(int cell) {
  const int y = cell / kCellsAcross * kCellSide, x = cell % kCellsAcross * kCellSide;
  return y * kSide + x;
}

// A map is padded to whole windows, half before and half after. An odd pixel of padding goes after.
inline Window window_at(const Feature& map, int image, int row, int col) {
  const auto padding_before = [](int size) { return (ceil_div(size, kSide) * kSide - size) / 2; };
  const int top = row * kSide - padding_before(map.rows), left = col * kSide - padding_before(map.cols);
  Window window;
  for (int pixel = 0; pixel < kArea; ++pixel) {
    const int y = top + pixel / kSide, x = left + pixel % kSide;
    window[pixel] = y < 0 || y >= map.rows || x < 0 || x >= map.cols ? kPadding : map.index(image, y, x);
  }
  return window;
}

// The concatenation of two maps, which is never written out.
struct Joined {
  Feature lead, skip;

  int vectors() const { return lead.vectors() + skip.vectors(); }

  // Calls `action(map, offset)` for both, where `offset` counts the vectors of a slot that come before the map's.
  template <class Action>
  ALWAYS_INLINE void for_each_part(Action action) const {
    action(lead, 0);
    action(skip, lead.vectors());
  }
};

// A zero vector has cosine 0 with everything.
ALWAYS_INLINE Quad inverse_length(Quad squared) {
  const Quad least = Quad{} + 1e-12f, length = square_root(squared);
  return 1 / (length > least ? length : least);
}

}  // namespace fressdet
