// SpeIW's resampling, from the latent codes to the warped channels, and its gradients.
//
// The feature is (samples, width), in whole vectors. The codes are (samples, 8) and the basis is (8, width), and their
// product is the offsets. A sample's first offset is unused, since channel 0 is read at 0.
#include "curves.h"
#include "parallel.h"

namespace fressdet::training {
namespace {

constexpr int kRank = 8;
constexpr int kBlockSamples = 16;
static_assert(kBlockSamples % kBundle == 0, "a block's buffer has room for whole bundles");

void find_offsets(const float* codes, const float* basis, int samples, int width, float* offsets) {
  for (int c = 0; c < width; c += kLanes)
    for (int sample = 0; sample < samples; ++sample) {
      Vec offset{};
      for (int r = 0; r < kRank; ++r) offset += codes[sample * kRank + r] * load(basis + r * width + c);
      store(offsets + sample * width + c, offset);
    }
}

// From the gradient at a block's offsets, writes the one at its codes and adds to the one at the basis.
void pass_back_offsets(const float* codes, const float* basis, const float* gradient, int samples, int width,
                       float* code_gradient, float* basis_gradient) {
  for (int first = 0; first < kRank; first += kBundle) {
    for (int sample = 0; sample < samples; ++sample) {
      Bundle sums{};
      for (int c = 0; c < width; c += kLanes)
        sums = sums + load_four(basis + first * width + c, width) * load(gradient + sample * width + c);
      const Quad at_code = totals(sums);
      std::memcpy(code_gradient + sample * kRank + first, &at_code, sizeof at_code);
    }
    for (int c = 0; c < width; c += kLanes) {
      Bundle sums = load_four(basis_gradient + first * width + c, width);
      for (int sample = 0; sample < samples; ++sample) {
        const Bundle code = bundle_of([&](int r) { return splat(codes[sample * kRank + first + r]); });
        sums = sums + code * load(gradient + sample * width + c);
      }
      store_four(basis_gradient + first * width + c, width, sums);
    }
  }
}

template <Activation kCurve>
void apply_curve(float* values, int floats) {
  activate<kCurve>(reinterpret_cast<Vec*>(values), floats / kLanes);
}

ALWAYS_INLINE Vec look_up(const float* sample, int width, Ints channel) {
  Vec found{};
  if (kLanes == 16 || width <= 2 * kLanes) {  // permutes are quicker while they are few
    for (int c = 0; c < width; c += kLanes) found = channel >= c ? permute(load(sample + c), channel) : found;
  } else {
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = sample[channel[lane]];
  }
  return found;
}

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
  const Vec low = look_up(sample, width, below), high = look_up(sample, width, below + 1);
  return {below, position - __builtin_convertvector(below, Vec), low, high - low};
}

}  // namespace

KERNEL warp_forward(const float* in, const float* codes, const float* basis, float* out, int64_t samples, int64_t width,
                    double epsilon) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    in_parts(samples, [=](Part part) {
      float* const steps = workspace(Use::kBuffers, kBlockSamples * width);
      for (int64_t first = part.begin; first < part.end; first += kBlockSamples) {
        const int count = std::min<int64_t>(kBlockSamples, part.end - first);
        const int64_t floats = count * width, block = first * width;
        find_offsets(codes + first * kRank, basis, count, width, steps);
        apply_curve<softplus>(steps, floats);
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

KERNEL warp_backward(const float* in, const float* codes, const float* basis, const float* out_gradient,
                     float* in_gradient, float* code_gradient, float* basis_gradient, int64_t samples, int64_t width,
                     double epsilon) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    PartSums sums(samples, kRank * width);
    in_parts(samples, [=, &sums](Part part) {
      float* const own_sums = workspace(Use::kBuffers, (kRank + 2 * kBlockSamples + 1) * width);
      std::fill_n(own_sums, kRank * width, 0.0f);
      float* const steps = own_sums + kRank * width;
      float* const slopes = steps + kBlockSamples * width;  // of the softplus; they become the offsets' gradient
      float* const pulls = slopes + kBlockSamples * width;  // the gradient at each position
      for (int64_t first = part.begin; first < part.end; first += kBlockSamples) {
        const int count = std::min<int64_t>(kBlockSamples, part.end - first);
        const int64_t floats = count * width, block = first * width;
        find_offsets(codes + first * kRank, basis, count, width, steps);
        std::copy_n(steps, floats, slopes);
        apply_curve<softplus>(steps, floats);
        apply_curve<sigmoid>(slopes, floats);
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
          Vec remaining = splat(lane_sum(all_pulls)) - splat(lane_sum(moment)) / whole;
          for (int c = 0; c < width; c += kLanes) {
            const Vec pull = load(pulls + c), passed = running_total(pull);
            const Vec gradient = (remaining - passed + pull) * scale * load(slopes + start + c);
            store(slopes + start + c, lane_numbers() + c > 0 ? gradient : Vec{});
            remaining -= last_lane(passed);
          }
        }
        pass_back_offsets(codes + first * kRank, basis, slopes, count, width, code_gradient + first * kRank, own_sums);
      }
      std::copy_n(own_sums, kRank * width, sums.of(part));
    });
    for (int at = 0; at < kRank * width; ++at) basis_gradient[at] = sums.total(at);
  });
}

}  // namespace fressdet::training
