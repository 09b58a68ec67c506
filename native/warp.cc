// SpeIW: the latent code, and the resampling of the channels that it steers.
#include "activations.h"
#include "pointwise.h"

namespace fressdet {
namespace {

constexpr int kRank = 8;

class WarpCode : public Kernel {
 public:
  explicit WarpCode(const Constants& constants)
      : latent_(constants, 3, kAny, kRank, true), norm_(constants, 1, latent_.in()) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, latent_.in()), normed = call.output_like(0, in);
    float* code = call.output(1, {in.batch, in.rows, in.cols, kSlots, kRank});
    call.for_each_range(in.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      auto* block = latent_.take_block(scratch);
      for_each_block(begin, end, [&](int64_t first, int count) {
        norm_.apply(in.pixel(first), normed.pixel(first), count);
        latent_.apply(
            block, count, {in.floats(kBlock), in.near(first + kBlock), normed.near(first + kBlock)},
            [=](int pixel, int slot, int v) { return normed.get(first + pixel, slot, v); },
            [=](int pixel, int slot, int v, Vec value) {
              std::memcpy(code + ((first + pixel) * kSlots + slot) * kRank + v * kLanes, &value,
                          std::min(kRank, kLanes) * sizeof(float));
            });
      });
    });
  }

 private:
  Pointwise latent_;
  LayerNorm norm_;
};

class SpectralWarp : public Kernel {
 public:
  explicit SpectralWarp(const Constants& constants)
      : width_(constants(2, {kRank, kAny}).size(1)), basis_(to_vectors(constants(2, {kRank, width_}))) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, width_), out = call.output_like(0, in);
    const float* code = call.input(1, {in.batch, in.rows, in.cols, kSlots, kRank}).data;
    call.for_each_range(in.pixels() * kSlots, kRows, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      Vec* steps = scratch.take(kRows * width_ / kLanes);
      // Three short loops keep more work in flight than one long one.
      for_each_block(
          begin, end,
          [&](int64_t first, int count) {
            find_steps(code + first * kRank, count, steps);
            find_positions(count, steps, {kRows * width_, in.near((first + kRows) / kSlots)});
            resample(in.data + first * width_, count, steps, out.data + first * width_);
          },
          kRows);
    });
  }

 private:
  static constexpr int kRows = 32;  // a row is one slot of one pixel
  static constexpr float kEpsilon = 1e-6f;

  void find_steps(const float* code, int count, Vec* steps) const {
    const int vectors = width_ / kLanes;
    for (int v = 0; v < vectors; ++v) {
      Vec basis[kRank];
      for (int r = 0; r < kRank; ++r) basis[r] = basis_[r * vectors + v];
      for (int row = 0; row < count; ++row) {
        Vec offset{};
        for (int r = 0; r < kRank; ++r) offset += code[row * kRank + r] * basis[r];
        steps[row * vectors + v] = offset;
      }
    }
    activate<softplus>(steps, count * vectors);
  }

  void find_positions(int count, Vec* steps, Ahead ahead) const {
    ahead.spread_over(count);
    const int vectors = width_ / kLanes;
    const float last = width_ - 1;
    for (int row = 0; row < count; ++row, steps += vectors) {
      ahead.step();
      Vec travelled{};
      for (int v = 0; v < vectors; ++v) {
        const Ints moves = lane_numbers() + v > 0;  // the first channel stays where it is
        steps[v] = travelled + running_total(Vec(Ints(steps[v] + kEpsilon) & moves));
        travelled = permute(steps[v], Ints{} + (kLanes - 1));
      }
      const Vec scale = last / (travelled + kEpsilon);
      for (int v = 0; v < vectors; ++v) steps[v] = min(max(steps[v] * scale, Vec{}), splat(last));  // NaN becomes 0
    }
  }

  // The results replace the positions first, since `to` may be `from`.
  void resample(const float* from, int count, Vec* positions, float* to) const {
    const int width = width_, vectors = width / kLanes;
    Vec* position = positions;
    for (int row = 0; row < count; ++row, from += width)
      for (int v = 0; v < vectors; ++v, ++position) {
        const Ints below = __builtin_convertvector(min(*position, splat(width - 2)), Ints);
        const Vec low = lookup(from, vectors, below), high = lookup(from, vectors, below + 1);
        *position = low + (*position - __builtin_convertvector(below, Vec)) * (high - low);
      }
    std::memcpy(to, positions, count * width * sizeof(float));
  }

  int width_;
  std::vector<Vec> basis_;
};

const bool kDefined = define_op<WarpCode>("WarpCode", 5, 2) && define_op<SpectralWarp>("SpectralWarp", 3, 1, true);

}  // namespace
}  // namespace fressdet
