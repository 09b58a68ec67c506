// A constant matrix, packed so that a block of pixels multiplies it at the processor's peak.
#pragma once

#include <algorithm>
#include <vector>

#include "activations.h"
#include "prefetch.h"

namespace fressdet {

// Rows multiplied at a time. An operand block is laid out [depth / kLanes][kBlock].
constexpr int kBlock = 24;
constexpr int kPanelVectors = kRegisters == 32 ? 4 : 2;

// A precision says how operands are stored. A 32-bit word of an operand holds kDepthStep values.
struct Float32 {
  using Operand = Vec;
  static constexpr int kDepthStep = 1;
  static ALWAYS_INLINE Operand pack(Vec values) { return values; }
  static Vec pack_weights(const Vec* steps) { return steps[0]; }
  static ALWAYS_INLINE Vec multiply_add(Vec sum, Vec word, Vec weights) { return sum + word * weights; }
};

#if defined(__AVX512BF16__)
struct BFloat16 {
  using Operand = __m256bh;
  static constexpr int kDepthStep = 2;
  static ALWAYS_INLINE Operand pack(Vec values) { return _mm512_cvtneps_pbh(values); }
  static Vec pack_weights(const Vec* steps) {
    const auto widen = [](Vec values) { return _mm512_cvtepu16_epi32(__m256i(pack(values))); };
    return Vec(widen(steps[0]) | _mm512_slli_epi32(widen(steps[1]), 16));
  }
  static ALWAYS_INLINE Vec multiply_add(Vec sum, Vec word, Vec weights) {
    return _mm512_dpbf16_ps(sum, __m512bh(word), __m512bh(weights));
  }
};
using Precision = BFloat16;
#else
using Precision = Float32;
#endif

// kRows x kVectors sums, which all stay in registers.
template <class P, int kRows, int kVectors>
void multiply_tile(const typename P::Operand* rows, const Vec* weights, int depth_vectors, Vec* product) {
  constexpr int kWords = kLanes / P::kDepthStep;
  Vec sums[kRows][kVectors] = {};
  for (int d = 0; d < depth_vectors; ++d, rows += kBlock) {
    const float* words = reinterpret_cast<const float*>(rows);
#pragma GCC unroll 2
    for (int word = 0; word < kWords; ++word, weights += kVectors) {
#pragma GCC unroll 12
      for (int row = 0; row < kRows; ++row) {
        const Vec value = splat(words[row * kWords + word]);
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) sums[row][v] = P::multiply_add(sums[row][v], value, weights[v]);
      }
    }
  }
#pragma GCC unroll 12
  for (int row = 0; row < kRows; ++row) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) product[row * kVectors + v] = sums[row][v];
  }
}

// kLayers matrices of one shape, each with its own operand block. Sizes are padded with zeros to whole vectors.
template <int kLayers, class P = Precision>
class Matrix {
 public:
  using Operand = typename P::Operand;

  // `weight(layer, k, n)` is the entry for input k and output n.
  template <class Weight>
  Matrix(int depth, int width, Weight weight)
      : depth_vectors_(ceil_div(depth, kLanes)), width_vectors_(ceil_div(width, kLanes)) {
    weights_.reserve(size_t(kLayers) * words() * width_vectors_);
    for (int left = ceil_div(width_vectors_, kPanelVectors), first = 0; left > 0; --left) {
      const int vectors = ceil_div(width_vectors_ - first, left);
      panels_.push_back(make_panel<kPanelVectors>(first, vectors));
      for (int layer = 0; layer < kLayers; ++layer)
        for (int word = 0; word < words(); ++word)
          for (int v = first; v < first + vectors; ++v) {
            Vec steps[P::kDepthStep] = {};
            for (int step = 0, k = word * P::kDepthStep; step < P::kDepthStep && k < depth; ++step, ++k)
              for (int lane = 0; lane < kLanes && v * kLanes + lane < width; ++lane)
                steps[step][lane] = weight(layer, k, v * kLanes + lane);
            weights_.push_back(P::pack_weights(steps));
          }
      first += vectors;
    }
  }

  int depth_vectors() const { return depth_vectors_; }
  int width_vectors() const { return width_vectors_; }
  int layer_operands() const { return depth_vectors_ * kBlock; }

  // Calls `sink(row, vector, products)` with one product for each layer.
  template <class Sink>
  ALWAYS_INLINE void multiply(const Operand* block, int count, Ahead ahead, Sink sink) const {
    Vec products[kLayers][kMostSums];
    const Vec* weights = weights_.data();
    ahead.spread_over(int(panels_.size()) * ceil_div(count, panels_[0].rows) * kLayers);
    for (const Panel& panel : panels_) {
      const int layer_weights = words() * panel.vectors;
      for (int first = 0; first < count; first += panel.rows) {
        for (int layer = 0; layer < kLayers; ++layer) {
          ahead.step();
          panel.multiply(block + layer * layer_operands() + first, weights + layer * layer_weights, depth_vectors_,
                         products[layer]);
        }
        const int rows = std::min(panel.rows, count - first);
        for (int v = 0; v < panel.vectors; ++v)
          for (int row = 0; row < rows; ++row) {
            Vec own[kLayers];
            for (int layer = 0; layer < kLayers; ++layer) own[layer] = products[layer][row * panel.vectors + v];
            sink(first + row, panel.first + v, own);
          }
      }
      weights += kLayers * layer_weights;
    }
  }

 private:
  static constexpr int kMostSums = kRegisters * 3 / 4;

  struct Panel {
    int first, vectors, rows;
    void (*multiply)(const Operand*, const Vec*, int, Vec*);
  };

  template <int kVectors>
  static Panel make_panel(int first, int vectors) {
    if constexpr (kVectors > 1)
      if (vectors < kVectors) return make_panel<kVectors - 1>(first, vectors);
    constexpr int kRows = std::min(kMostSums / kVectors, 12);
    static_assert(kBlock % kRows == 0);
    return {first, kVectors, kRows, multiply_tile<P, kRows, kVectors>};
  }

  int words() const { return depth_vectors_ * kLanes / P::kDepthStep; }

  int depth_vectors_, width_vectors_;
  std::vector<Panel> panels_;
  std::vector<Vec> weights_;
};

}  // namespace fressdet
