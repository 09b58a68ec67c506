// SpeIW: resamples each slot's channels, at positions that a latent code steers.
#pragma once

#include "lookup.h"
#include "pointwise.h"

namespace fressdet {

class SpectralWarp {
 public:
  // The node's inputs from `first` on are the latent taps, their bias and the basis.
  SpectralWarp(const Constants& constants, int first, int width)
      : latent_(constants, first, width, kRank, Bias::kNextInput),
        basis_(to_vectors(constants(first + 2, {kRank, width}))) {}

  size_t block_bytes() const { return latent_.block_bytes(); }

  // Warps the first `count` pixels of `in` into `out`, which holds the positions meanwhile. `in` needs one spare pixel.
  // Below, a row is one slot of one pixel. Several short loops let the processor overlap more rows than one long loop.
  void apply(void* block, const Feature in, int count, const Feature out) const {
    assert(count <= kBlock);
    assert(count < in.pixels() && count <= out.pixels());
    Code codes[kBlock * kSlots];
    latent_.apply(block, Pixels(in, 0, count), {}, [&codes](int pixel, int v, const Bundle& values) {
      for (int slot = 0; slot < kSlots; ++slot) store(codes[pixel * kSlots + slot] + v * kLanes, values.part[slot]);
    });
    Vec* positions = reinterpret_cast<Vec*>(out.data);
    const int rows = count * kSlots;
    find_steps(codes, rows, in.vectors(), positions);
    activate<softplus>(positions, rows * in.vectors());
    float scales[kBlock * kSlots];
    add_up_steps(rows, in.vectors(), positions, scales);
    resample(in.data, rows, in.vectors(), scales, positions);
  }

 private:
  static constexpr int kRank = 8;
  static constexpr float kEpsilon = 1e-6f;
  using Code = float[std::max(kRank, kLanes)];

  // The code times the basis. Two vectors of channels at a time share the loads of the code.
  NEVER_INLINE void find_steps(const Code* codes, int rows, int vectors, Vec* steps) const {
    int v = 0;
    for (; v + 1 < vectors; v += 2) find_some_steps<2>(codes, rows, vectors, &basis_[v], steps + v);
    if (v < vectors) find_some_steps<1>(codes, rows, vectors, &basis_[v], steps + v);
  }

  template <int kVectors>
  static ALWAYS_INLINE void find_some_steps(const Code* codes, int rows, int64_t stride, const Vec* basis, Vec* steps) {
    for (int row = 0; row < rows; row += kBundle, codes += kBundle, steps += kBundle * stride) {
      Vec sums[kBundle][kVectors] = {};
      for (int r = 0; r < kRank; ++r)
        for (int part = 0; part < kBundle; ++part)
          for (int v = 0; v < kVectors; ++v)
            sums[part][v] = Float32::accumulate(sums[part][v], splat(codes[part][r]), basis[r * stride + v]);
      for (int part = 0; part < kBundle; ++part)
        for (int v = 0; v < kVectors; ++v) steps[part * stride + v] = sums[part][v];
    }
  }

  // Turns steps into distances travelled, and gives the scale that takes each row's last one to its last channel.
  NEVER_INLINE static void add_up_steps(int rows, int64_t vectors, Vec* steps, float* scales) {
    const float last = vectors * kLanes - 1;
    const Ints moves = lane_numbers() > 0;  // the first channel stays where it is
    for (int row = 0; row < rows; row += kBundle, steps += kBundle * vectors) {
      Bundle travelled = bundle_of([&](int part) {
        Vec& step = steps[part * vectors];
        step = running_total(Vec(Ints(step + kEpsilon) & moves));
        return last_lane(step);
      });
      for (int v = 1; v < vectors; ++v)
        travelled = bundle_of([&](int part) {
          Vec& step = steps[part * vectors + v];
          step = travelled.part[part] + running_total(step + kEpsilon);
          return last_lane(step);
        });
      const Quad scale = last / (first_lanes(travelled) + kEpsilon);
      std::memcpy(scales + row, &scale, sizeof scale);
    }
  }

  // Replaces each distance travelled by the row's value at that position.
  static void resample(const float* from, int rows, int vectors, const float* scales, Vec* travelled) {
    if (kLanes > 4 && vectors == 1) return resample_by_permutes<1>(from, rows, scales, travelled);
    if (kLanes > 4 && vectors == 2) return resample_by_permutes<2>(from, rows, scales, travelled);
    if (kLanes > 4 && vectors == 4) return resample_by_permutes<4>(from, rows, scales, travelled);
    if (kLanes > 8 && vectors == 8) return resample_by_permutes<8>(from, rows, scales, travelled);
    resample_by_loads(from, rows, vectors, scales, travelled);
  }

  struct Position {
    Ints below;    // the channel on its left
    Vec fraction;  // of the way to the next

    ALWAYS_INLINE Position(Vec travelled, float scale, int width) {
      const Vec position = max(travelled * scale, Vec{});  // NaN becomes 0
      below = __builtin_convertvector(min(position, splat(width - 2)), Ints);
      fraction = position - __builtin_convertvector(below, Vec);
    }
  };

  template <int kVectors>
  NEVER_INLINE static void resample_by_permutes(const float* from, int rows, const float* scales, Vec* travelled) {
    for (int row = 0; row < rows; ++row, from += kVectors * kLanes) {
      Vec values[kVectors], rises[kVectors];
      for (int v = 0; v < kVectors; ++v) {
        values[v] = load(from + v * kLanes);
        rises[v] = load(from + v * kLanes + 1) - values[v];  // the row's last is never chosen
      }
      for (int v = 0; v < kVectors; ++v, ++travelled) {
        const Position at(*travelled, scales[row], kVectors * kLanes);
        *travelled = multiply_add(at.fraction, choose<kVectors>(rises, at.below), choose<kVectors>(values, at.below));
      }
    }
  }

  // The gather instructions are slower than these single loads.
  NEVER_INLINE static void resample_by_loads(const float* from, int rows, int vectors, const float* scales,
                                             Vec* travelled) {
    const int width = vectors * kLanes;
    for (int row = 0; row < rows; ++row, from += width)
      for (int v = 0; v < vectors; ++v, ++travelled) {
        const Position at(*travelled, scales[row], width);
        const auto [low, high] = load_neighbours(from, at.below);
        *travelled = multiply_add(at.fraction, high - low, low);
      }
  }

  Pointwise latent_;
  std::vector<Vec> basis_;
};

}  // namespace fressdet
