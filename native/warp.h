// SpeIW: resamples each slot's channels, at positions that a latent code steers.
#pragma once

#include "pointwise.h"

namespace fressdet {

class SpectralWarp {
 public:
  // The node's inputs from `first` on are the latent taps, their bias and the basis.
  SpectralWarp(const Constants& constants, int first, int width)
      : latent_(constants, first, width, kRank, true), basis_(to_vectors(constants(first + 2, {kRank, width}))) {}

  size_t block_bytes() const { return latent_.block_bytes(); }

  // Warps the first `count` pixels of `in` into `out`, which holds the positions meanwhile. A row is one slot of one
  // pixel. Several short loops keep more rows in flight than one long one.
  void apply(void* block, const Feature in, int count, const Feature out) const {
    Code codes[kBlock * kSlots];
    latent_.apply(block, Pixels(in, 0, count), {}, [&codes](int pixel, int v, const Bundle& values) {
      for (int slot = 0; slot < kSlots; ++slot) store(codes[pixel * kSlots + slot] + v * kLanes, values.part[slot]);
    });
    Vec* positions = reinterpret_cast<Vec*>(out.data);
    find_steps(codes, count * kSlots, in.vectors(), positions);
    add_up_steps(count * kSlots, in.vectors(), positions);
    resample(in.data, count * kSlots, in.width, positions);
  }

 private:
  static constexpr int kRank = 8;
  static constexpr float kEpsilon = 1e-6f;
  using Code = float[std::max(kRank, kLanes)];

  NEVER_INLINE void find_steps(const Code* codes, int rows, int vectors, Vec* steps) const {
    for (int v = 0; v < vectors; ++v) {
      Vec basis[kRank];
      for (int r = 0; r < kRank; ++r) basis[r] = basis_[r * vectors + v];
      for (int row = 0; row < rows; ++row) {
        Vec offset = codes[row][0] * basis[0];
        for (int r = 1; r < kRank; ++r) offset = multiply_add(splat(codes[row][r]), basis[r], offset);
        steps[row * vectors + v] = offset;
      }
    }
    activate<softplus>(steps, rows * vectors);
  }

  NEVER_INLINE static void add_up_steps(int rows, int vectors, Vec* steps) {
    for (int row = 0; row < rows; row += kBundle, steps += kBundle * vectors) {
      Bundle travelled{};
      for (int v = 0; v < vectors; ++v) {
        const Ints moves = lane_numbers() + v > 0;  // the first channel stays where it is
        for (int part = 0; part < kBundle; ++part) {
          Vec& step = steps[part * vectors + v];
          step = travelled.part[part] + running_total(Vec(Ints(step + kEpsilon) & moves));
          travelled.part[part] = permute(step, Ints{} + (kLanes - 1));
        }
      }
    }
  }

  // Replaces each distance travelled by the value at that share of the row.
  NEVER_INLINE static void resample(const float* from, int rows, int width, Vec* travelled) {
    const int vectors = width / kLanes;
    const float last = width - 1;
    float scales[kBlock * kSlots];
    for (int row = 0; row < rows; ++row) scales[row] = travelled[(row + 1) * vectors - 1][kLanes - 1];
    for (int row = 0; row < rows; ++row) scales[row] = last / (scales[row] + kEpsilon);
    for (int row = 0; row < rows; ++row, from += width)
      for (int v = 0; v < vectors; ++v, ++travelled) {
        const Vec position = min(max(*travelled * scales[row], Vec{}), splat(last));  // NaN becomes 0
        const Ints below = __builtin_convertvector(min(position, splat(last - 1)), Ints);
        const auto [low, high] = neighbours(from, vectors, below);
        *travelled = multiply_add(position - __builtin_convertvector(below, Vec), high - low, low);
      }
  }

  // table[index] and table[index + 1] for each lane. The gather instructions are slower than any of these.
  static ALWAYS_INLINE TwoRows neighbours(const float* table, [[maybe_unused]] int vectors, Ints index) {
#if defined(__AVX512F__)
    const auto look_up = [=](Ints at) {
      Vec found = permute(load(table), at);
      for (int v = 1; v < vectors; ++v) found = at >= v * kLanes ? permute(load(table + v * kLanes), at) : found;
      return found;
    };
    return {look_up(index), look_up(index + 1)};
#elif defined(__AVX2__)
    const auto two_pairs = [=](int lane) {
      const __m128 first = __m128(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(table + index[lane])));
      return _mm_loadh_pi(first, reinterpret_cast<const __m64*>(table + index[lane + 1]));
    };
    const Vec front = _mm256_set_m128(two_pairs(4), two_pairs(0)), back = _mm256_set_m128(two_pairs(6), two_pairs(2));
    return {shuffle<0, 2, 0, 2>(front, back), shuffle<1, 3, 1, 3>(front, back)};
#else
    const float *a = table + index[0], *b = table + index[1], *c = table + index[2], *d = table + index[3];
    return {Vec{a[0], b[0], c[0], d[0]}, Vec{a[1], b[1], c[1], d[1]}};
#endif
  }

  ExactPointwise latent_;  // a trained warp is steep
  std::vector<Vec> basis_;
};

}  // namespace fressdet
