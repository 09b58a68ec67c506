// ReCoW's output, feature * (1 + agreement * sigmoid(spectral + spatial)), and its gradients.
//
// The feature and the spatial branch are (pixels, 4, width). The spectral branch is the same in every slot, and is
// (pixels, width). The width is a whole number of vectors. A name such as `at_cosine` means the gradient at the cosine.
#include <cmath>

#include "curves.h"
#include "parallel.h"

namespace fressdet::training {
namespace {

// One pixel's two branches, and the cosine between the spectral one and the spatial one's mean.
struct Branches {
  const float *spectral, *spatial;
  int width;
  float spectral_scale, spatial_scale, cosine;  // the scales are the reciprocals of the lengths

  ALWAYS_INLINE Branches(const float* spectral, const float* spatial, int width, float epsilon)
      : spectral(spectral), spatial(spatial), width(width) {
    Vec spectral_square{}, spatial_square{}, product{};
    for (int c = 0; c < width; c += kLanes) {
      const Vec first = load(spectral + c), second = spatial_mean(c);
      spectral_square += first * first;
      spatial_square += second * second;
      product += first * second;
    }
    spectral_scale = 1 / std::max(std::sqrt(lane_sum(spectral_square)), epsilon);
    spatial_scale = 1 / std::max(std::sqrt(lane_sum(spatial_square)), epsilon);
    cosine = lane_sum(product) * spectral_scale * spatial_scale;
  }

  float agreement() const { return (1 + cosine) / 2; }
  ALWAYS_INLINE Vec spatial_mean(int c) const { return sum_of(load_four(spatial + c, width)) * (1.0f / kSlots); }
  ALWAYS_INLINE Bundle gate(int c) const { return sigmoid(load_four(spatial + c, width) + load(spectral + c)); }
};

}  // namespace

KERNEL gate_forward(const float* feature, const float* spectral, const float* spatial, float* out, int64_t pixels,
                    int64_t width, double epsilon) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    in_parts(pixels, [=](Part part) {
      for (int64_t pixel = part.begin; pixel < part.end; ++pixel) {
        const int64_t start = pixel * kSlots * width;
        const Branches branches(spectral + pixel * width, spatial + start, width, epsilon);
        for (int64_t c = 0, at = start; c < width; c += kLanes, at += kLanes)
          store_four(out + at, width,
                     load_four(feature + at, width) * (1.0f + branches.agreement() * branches.gate(c)));
      }
    });
  });
}

KERNEL gate_backward(const float* feature, const float* spectral, const float* spatial, const float* out_gradient,
                     float* feature_gradient, float* spectral_gradient, float* spatial_gradient, int64_t pixels,
                     int64_t width, double epsilon) {
  assert(is_whole_vectors(width));
  return guarded([=] {
    in_parts(pixels, [=](Part part) {
      for (int64_t pixel = part.begin; pixel < part.end; ++pixel) {
        const int64_t start = pixel * kSlots * width;
        const Branches branches(spectral + pixel * width, spatial + start, width, epsilon);
        const float agreement = branches.agreement();
        Vec at_agreement{};
        for (int64_t c = 0, at = start; c < width; c += kLanes, at += kLanes) {
          const Bundle gate = branches.gate(c), gradient = load_four(out_gradient + at, width);
          const Bundle gated = gradient * load_four(feature + at, width) * gate;
          at_agreement += sum_of(gated);
          store_four(feature_gradient + at, width, gradient * (1.0f + agreement * gate));
          store_four(spatial_gradient + at, width, gated * agreement * (1.0f - gate));
        }
        const Vec at_cosine = splat(lane_sum(at_agreement)) / 2;
        for (int64_t c = 0, at = start; c < width; c += kLanes, at += kLanes) {
          const Vec first = load(branches.spectral + c) * branches.spectral_scale;
          const Vec second = branches.spatial_mean(c) * branches.spatial_scale;
          const Vec at_spectral = at_cosine * branches.spectral_scale * (second - branches.cosine * first);
          const Vec at_slot = at_cosine * (branches.spatial_scale / kSlots) * (first - branches.cosine * second);
          const Bundle at_logits = load_four(spatial_gradient + at, width);
          store(spectral_gradient + pixel * width + c, sum_of(at_logits) + at_spectral);
          store_four(spatial_gradient + at, width, at_logits + at_slot);
        }
      }
    });
  });
}

}  // namespace fressdet::training
