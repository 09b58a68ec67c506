// Layer norm over the channels, and its gradients. A feature is (samples, width), in whole vectors.
#include <cmath>

#include "parallel.h"

namespace fressdet::training {
namespace {

struct Moments {
  Vec mean, scale;  // each the same in every lane; the scale is the reciprocal of the deviation
};

ALWAYS_INLINE Moments moments(const float* sample, int width, float epsilon) {
  const float share = 1.0f / width;
  Vec sum{}, squares{};
  for (int c = 0; c < width; c += kLanes) sum += load(sample + c);
  const Vec mean = splat(lane_sum(sum)) * share;
  for (int c = 0; c < width; c += kLanes) squares += (load(sample + c) - mean) * (load(sample + c) - mean);
  return {mean, splat(1 / std::sqrt(lane_sum(squares) * share + epsilon))};
}

}  // namespace

// statistics: (samples, 2), each sample's mean and scale.
KERNEL layer_norm_forward(const float* in, const float* weight, const float* bias, float* out, float* statistics,
                          int64_t samples, int64_t width, double epsilon) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    in_parts(samples, [=](Part part) {
      for (int64_t sample = part.begin; sample < part.end; ++sample) {
        const int64_t start = sample * width;
        const auto [mean, scale] = moments(in + start, width, epsilon);
        statistics[2 * sample] = mean[0];
        statistics[2 * sample + 1] = scale[0];
        for (int c = 0; c < width; c += kLanes)
          store(out + start + c, (load(in + start + c) - mean) * scale * load(weight + c) + load(bias + c));
      }
    });
  });
}

KERNEL layer_norm_backward(const float* in, const float* weight, const float* statistics, const float* out_gradient,
                           float* in_gradient, float* weight_gradient, float* bias_gradient, int64_t samples,
                           int64_t width) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    PartSums sums(samples, 2 * width);
    in_parts(samples, [=, &sums](Part part) {
      float* const own_sums = workspace(Use::kBuffers, 2 * width);
      std::fill_n(own_sums, 2 * width, 0.0f);
      const float share = 1.0f / width;
      for (int64_t sample = part.begin; sample < part.end; ++sample) {
        const int64_t start = sample * width;
        const float mean = statistics[2 * sample], scale = statistics[2 * sample + 1];
        Vec level{}, trend{};
        for (int c = 0; c < width; c += kLanes) {
          const Vec normal = (load(in + start + c) - mean) * scale, gradient = load(out_gradient + start + c);
          add_to(own_sums + c, gradient * normal);
          add_to(own_sums + width + c, gradient);
          level += gradient * load(weight + c);
          trend += gradient * load(weight + c) * normal;
        }
        level = splat(lane_sum(level)) * share;
        trend = splat(lane_sum(trend)) * share;
        for (int c = 0; c < width; c += kLanes) {
          const Vec normal = (load(in + start + c) - mean) * scale, gradient = load(out_gradient + start + c);
          store(in_gradient + start + c, (gradient * load(weight + c) - level - normal * trend) * scale);
        }
      }
      std::copy_n(own_sums, 2 * width, sums.of(part));
    });
    for (int c = 0; c < width; ++c) {
      weight_gradient[c] = sums.total(c);
      bias_gradient[c] = sums.total(width + c);
    }
  });
}

}  // namespace fressdet::training
