// SpeIW's resampling, from the raw offsets to the warped channels, and its gradients.
//
// Features and offsets are (samples, width), in whole vectors. The first offset is unused: channel 0 is read at 0.
#include "curves.h"
#include "parallel.h"

namespace fressdet::training {
namespace {

constexpr int kBlockSamples = 16;

// Applies a curve to a block of offsets. `to` has room for kBlockSamples, so the last four vectors fit.
template <Four (*kCurve)(const Four&)>
void activate_block(const float* offsets, int64_t floats, float* to) {
  std::copy_n(offsets, floats, to);
  for (float* at = to; at < to + floats; at += 4 * kLanes) store_four(at, kLanes, kCurve(load_four(at, kLanes)));
}

ALWAYS_INLINE Vec last_lane(Vec values) { return permute(values, Ints{} + (kLanes - 1)); }

// Turns one sample's steps into the distances travelled, and returns the whole distance plus epsilon.
ALWAYS_INLINE Vec travel(float* steps, int width, float epsilon) {
  Vec before{};
  for (int c = 0; c < width; c += kLanes) {
    const Vec step = lane_numbers() + c > 0 ? load(steps + c) + epsilon : Vec{};
    const Vec travelled = before + running_total(step);
    store(steps + c, travelled);
    before = last_lane(travelled);
  }
  return before + epsilon;
}

struct Reading {
  Ints below;
  Vec fraction, low, rise;
};

ALWAYS_INLINE Reading read_at(const float* sample, int width, Vec position) {
  // In this order the limits also turn NaN into a channel that exists.
  const Ints below = __builtin_convertvector(min(max(position, Vec{}), splat(width - 2)), Ints);
  const Vec low = lookup(sample, width / kLanes, below), high = lookup(sample, width / kLanes, below + 1);
  return {below, position - __builtin_convertvector(below, Vec), low, high - low};
}

}  // namespace

KERNEL warp_forward(const float* in, const float* offsets, float* out, int64_t samples, int64_t width, double epsilon) {
  return guarded([=] {
    in_parts(samples, [=](Part part) {
      float* const steps = workspace(Use::kBuffers, kBlockSamples * width);
      for (int64_t first = part.begin; first < part.end; first += kBlockSamples) {
        const int64_t floats = std::min<int64_t>(kBlockSamples, part.end - first) * width, block = first * width;
        activate_block<softplus>(offsets + block, floats, steps);
        for (int64_t start = 0; start < floats; start += width) {
          const Vec scale = float(width - 1) / travel(steps + start, width, epsilon);
          for (int c = 0; c < width; c += kLanes) store(steps + start + c, load(steps + start + c) * scale);
        }
        for (int64_t start = 0; start < floats; start += width)
          for (int c = 0; c < width; c += kLanes) {
            const Reading reading = read_at(in + block + start, width, load(steps + start + c));
            store(out + block + start + c, reading.low + reading.fraction * reading.rise);
          }
      }
    });
  });
}

KERNEL warp_backward(const float* in, const float* offsets, const float* out_gradient, float* in_gradient,
                     float* offset_gradient, int64_t samples, int64_t width, double epsilon) {
  return guarded([=] {
    in_parts(samples, [=](Part part) {
      float* const steps = workspace(Use::kBuffers, (2 * kBlockSamples + 1) * width);
      float* const slopes = steps + kBlockSamples * width;
      float* const pulls = slopes + kBlockSamples * width;  // the gradient at each position
      for (int64_t first = part.begin; first < part.end; first += kBlockSamples) {
        const int64_t floats = std::min<int64_t>(kBlockSamples, part.end - first) * width, block = first * width;
        activate_block<softplus>(offsets + block, floats, steps);
        activate_block<sigmoid>(offsets + block, floats, slopes);
        std::fill_n(in_gradient + block, floats, 0.0f);
        for (int64_t start = 0; start < floats; start += width) {
          const Vec whole = travel(steps + start, width, epsilon), scale = float(width - 1) / whole;
          float* const channels = in_gradient + block + start;
          Vec all_pulls{}, moment{};
          for (int c = 0; c < width; c += kLanes) {
            const Vec travelled = load(steps + start + c), gradient = load(out_gradient + block + start + c);
            const Reading reading = read_at(in + block + start, width, travelled * scale);
            const Vec upper = gradient * reading.fraction, lower = gradient - upper, pull = gradient * reading.rise;
            for (int lane = 0; lane < kLanes; ++lane) channels[reading.below[lane]] += lower[lane];
            for (int lane = 0; lane < kLanes; ++lane) channels[reading.below[lane] + 1] += upper[lane];
            store(pulls + c, pull);
            all_pulls += pull;
            moment += pull * travelled;
          }
          // A longer step moves its own position and all later ones on, and shrinks the scale of every one.
          Vec remaining = total(all_pulls) - total(moment) / whole;
          for (int c = 0; c < width; c += kLanes) {
            const Vec pull = load(pulls + c), passed = running_total(pull);
            const Vec gradient = (remaining - passed + pull) * scale * load(slopes + start + c);
            store(offset_gradient + block + start + c, lane_numbers() + c > 0 ? gradient : Vec{});
            remaining -= last_lane(passed);
          }
        }
      }
    });
  });
}

}  // namespace fressdet::training
