// ReCoW's two routings within 4x4 windows, and their gradients. `network/routing.py` has the plain form.
//
// The feature and the spatial branch are (images, rows, cols, 4, width). The spectral branch has one slot.
// The width is a whole number of vectors. A name such as `at_tau` means the gradient at tau.
#include <cmath>
#include <utility>

#include "curves.h"
#include "parallel.h"

namespace fressdet::training {
namespace {

constexpr int kWindow = 4, kPixels = kWindow * kWindow;
constexpr int kCells = 4, kCellPixels = kPixels / kCells;  // the 2x2 grid of prototypes
constexpr int64_t kPadding = -1;
constexpr int kCellSide = 2, kCellsAcross = kWindow / kCellSide;
constexpr int kScalars = 3;  // tau, gamma and kappa

int cell_of(int pixel) {
  const int y = pixel / kWindow, x = pixel % kWindow;
  return y / kCellSide * kCellsAcross + x / kCellSide;
}

float sign(float value) { return float(value > 0) - float(value < 0); }

struct Scalars {
  float tau, gamma, kappa;
};

// A map is padded to whole windows, half before and half after.
struct Grid {
  int64_t images, rows, cols, width;

  int64_t down() const { return ceil_div(rows, kWindow); }
  int64_t across() const { return ceil_div(cols, kWindow); }
  int64_t windows() const { return images * down() * across(); }

  // The number of a window's pixel in the batch, or kPadding.
  int64_t locate(int64_t window, int pixel) const {
    const int64_t row_stride = across(), image_stride = down() * row_stride;  // in windows
    const int64_t image = window / image_stride;
    const int64_t window_row = window / row_stride % down(), window_col = window % row_stride;
    const int64_t padding_above = (down() * kWindow - rows) / 2, padding_left = (across() * kWindow - cols) / 2;
    const int64_t row = window_row * kWindow - padding_above + pixel / kWindow;
    const int64_t col = window_col * kWindow - padding_left + pixel % kWindow;
    return row >= 0 && row < rows && col >= 0 && col < cols ? (image * rows + row) * cols + col : kPadding;
  }
};

float dot(const float* first, const float* second, int length) {
  Vec sum{};
  for (int at = 0; at < length; at += kLanes) sum += load(first + at) * load(second + at);
  return lane_sum(sum);
}

void set_scaled(float* to, float factor, const float* from, int length) {
  for (int at = 0; at < length; at += kLanes) store(to + at, factor * load(from + at));
}

void add_scaled(float* to, float factor, const float* from, int length) {
  for (int at = 0; at < length; at += kLanes) add_to(to + at, factor * load(from + at));
}

// A vector of channels, with the reciprocal of its length, and the gradient at it.
struct Spectrum {
  float *values, *gradient;
  float scale;
};

// One pixel's soft routing.
struct Blend {
  float similarity[kCells], share[kCells];
  float certainty, cosine;

  float agreement() const { return (1 + cosine) / 2; }
};

// One pixel's hard routing. The distances are to its two nearest centres. With only one centre, `second` is infinite.
struct Choice {
  int cluster;
  float nearest, second;
};

class Window {
 public:
  Window(const Grid& grid, Scalars scalars, float epsilon)
      : grid_(grid), scalars_(scalars), epsilon_(epsilon), width_(grid.width), span_(kSlots * grid.width) {
    constexpr int kSpectra = kPixels + kCells + 1;       // the descriptors, the prototypes and the rebuilt one
    floats_ = 2 * (kSpectra * width_ + kCells * span_);  // each with its gradient
    memory_ = workspace(Use::kBuffers, floats_);
    float* next = memory_;
    const auto take = [&](int floats) { return std::exchange(next, next + floats); };
    for (Spectrum& descriptor : descriptors_) descriptor = {take(width_), take(width_), 0};
    for (Spectrum& prototype : prototypes_) prototype = {take(width_), take(width_), 0};
    rebuilt_ = {take(width_), take(width_), 0};
    for (int cluster = 0; cluster < kCells; ++cluster) {
      means_[cluster] = take(span_);
      mean_gradients_[cluster] = take(span_);
    }
    assert(next == memory_ + floats_);
  }

  // Finds the descriptors, prototypes and clusters of a window.
  void read(int64_t window, const float* feature) {
    std::fill_n(memory_, floats_, 0.0f);
    float scores[kPixels], centres[kCells] = {};
    bool is_candidate[kCells] = {};
    real_count_ = 0;
    for (int pixel = 0; pixel < kPixels; ++pixel) {
      places_[pixel] = grid_.locate(window, pixel);
      if (places_[pixel] == kPadding) continue;
      real_[real_count_++] = pixel;
      Vec score{};
      for (int c = 0; c < width_; c += kLanes) {
        const Vec mean = sum_of(load_four(feature + places_[pixel] * span_ + c, width_)) * (1.0f / kSlots);
        store(descriptors_[pixel].values + c, mean);
        add_to(prototypes_[cell_of(pixel)].values + c, mean * (1.0f / kCellPixels));
        score += mean;
      }
      measure(descriptors_[pixel]);
      scores[pixel] = lane_sum(score);
      centres[cell_of(pixel)] += scores[pixel];
      is_candidate[cell_of(pixel)] = true;
    }
    for (Spectrum& prototype : prototypes_) measure(prototype);
    std::fill_n(members_, kCells, 0);
    for_each_pixel([&](int pixel, int64_t) {
      choices_[pixel] = choose(scores[pixel], centres, is_candidate);
      ++members_[choices_[pixel].cluster];
    });
    for_each_pixel([&](int pixel, int64_t place) {
      const int cluster = choices_[pixel].cluster;
      add_scaled(means_[cluster], 1.0f / members_[cluster], feature + place * span_, span_);
    });
  }

  void route(float* spectral, float* spatial) {
    for_each_pixel([&](int pixel, int64_t place) {
      const Blend blend = rebuild(descriptors_[pixel]);
      set_scaled(spectral + place * width_, blend.certainty * blend.agreement(), rebuilt_.values, width_);
      set_scaled(spatial + place * span_, confidence(choices_[pixel]), means_[choices_[pixel].cluster], span_);
    });
  }

  // `scalar_gradients` has tau's, gamma's and kappa's.
  void pass_back(const float* spectral_gradient, const float* spatial_gradient, float* feature_gradient,
                 double* scalar_gradients) {
    for_each_pixel([&](int pixel, int64_t place) {
      scalar_gradients[0] += pass_back_soft(descriptors_[pixel], spectral_gradient + place * width_);
      pass_back_hard(choices_[pixel], spatial_gradient + place * span_, scalar_gradients[1], scalar_gradients[2]);
    });
    for_each_pixel([&](int pixel, int64_t place) {
      const float *own = descriptors_[pixel].gradient, *pooled = prototypes_[cell_of(pixel)].gradient;
      const float* const clustered = mean_gradients_[choices_[pixel].cluster];
      for (int c = 0; c < width_; c += kLanes) {
        const Vec shared = (load(own + c) + load(pooled + c) * (1.0f / kCellPixels)) * (1.0f / kSlots);
        store_four(feature_gradient + place * span_ + c, width_, load_four(clustered + c, width_) + shared);
      }
    });
  }

 private:
  // Calls `visit(pixel of the window, pixel of the batch)` for all but the padding.
  template <class Visit>
  void for_each_pixel(Visit visit) const {
    for (int index = 0; index < real_count_; ++index) visit(real_[index], places_[real_[index]]);
  }

  void measure(Spectrum& spectrum) const {
    spectrum.scale = 1 / std::max(std::sqrt(dot(spectrum.values, spectrum.values, width_)), epsilon_);
  }

  float cosine(const Spectrum& first, const Spectrum& second) const {
    return dot(first.values, second.values, width_) * first.scale * second.scale;
  }

  void pass_back_cosine(const Spectrum& first, const Spectrum& second, float cosine, float gradient) const {
    for (int c = 0; c < width_; c += kLanes) {
      const Vec one = load(first.values + c) * first.scale, other = load(second.values + c) * second.scale;
      add_to(first.gradient + c, gradient * first.scale * (other - cosine * one));
      add_to(second.gradient + c, gradient * second.scale * (one - cosine * other));
    }
  }

  // Leaves the blend of the prototypes in `rebuilt_`.
  Blend rebuild(const Spectrum& descriptor) {
    Blend blend;
    for (int k = 0; k < kCells; ++k) blend.similarity[k] = cosine(descriptor, prototypes_[k]);
    const float best = *std::max_element(blend.similarity, blend.similarity + kCells);
    float all_shares = 0, expected = 0;
    for (int k = 0; k < kCells; ++k) {
      blend.share[k] = std::exp(scalars_.tau * (blend.similarity[k] - best));
      all_shares += blend.share[k];
    }
    for (int k = 0; k < kCells; ++k) {
      blend.share[k] /= all_shares;
      expected += blend.share[k] * blend.similarity[k];
      (k == 0 ? set_scaled : add_scaled)(rebuilt_.values, blend.share[k], prototypes_[k].values, width_);
    }
    measure(rebuilt_);
    blend.certainty = (1 + expected) / 2;
    blend.cosine = cosine(rebuilt_, descriptor);
    return blend;
  }

  // Returns tau's gradient.
  float pass_back_soft(const Spectrum& descriptor, const float* gradient) {
    const Blend blend = rebuild(descriptor);
    const float at_factor = dot(gradient, rebuilt_.values, width_), at_expected = at_factor * blend.agreement() / 2;
    set_scaled(rebuilt_.gradient, blend.certainty * blend.agreement(), gradient, width_);
    pass_back_cosine(rebuilt_, descriptor, blend.cosine, at_factor * blend.certainty / 2);
    float at_share[kCells], mean_at_share = 0, at_tau = 0;
    for (int k = 0; k < kCells; ++k) {
      at_share[k] = dot(rebuilt_.gradient, prototypes_[k].values, width_) + at_expected * blend.similarity[k];
      mean_at_share += blend.share[k] * at_share[k];
      add_scaled(prototypes_[k].gradient, blend.share[k], rebuilt_.gradient, width_);
    }
    for (int k = 0; k < kCells; ++k) {
      const float at_logit = blend.share[k] * (at_share[k] - mean_at_share);
      const float at_similarity = scalars_.tau * at_logit + at_expected * blend.share[k];
      at_tau += at_logit * blend.similarity[k];
      pass_back_cosine(descriptor, prototypes_[k], blend.similarity[k], at_similarity);
    }
    return at_tau;
  }

  // Scores are compared once normalised, and a normalised scalar is just its sign. The first of the best centres wins.
  static Choice choose(float score, const float* centres, const bool* is_candidate) {
    Choice choice{0, INFINITY, INFINITY};
    for (int k = 0; k < kCells; ++k) {
      if (!is_candidate[k]) continue;
      const float apart = sign(centres[k]) - sign(score), distance = apart * apart;
      if (distance < choice.nearest) {
        choice = {k, distance, choice.nearest};
      } else {
        choice.second = std::min(choice.second, distance);
      }
    }
    return choice;
  }

  float affinity(float distance) const { return std::exp(-scalars_.gamma * distance); }
  float margin(const Choice& choice) const { return affinity(choice.nearest) - affinity(choice.second); }
  float confidence(const Choice& choice) const {
    return std::isinf(choice.second) ? 1 : 1 / (1 + std::exp(-scalars_.kappa * margin(choice)));
  }

  void pass_back_hard(const Choice& choice, const float* gradient, double& at_gamma, double& at_kappa) {
    const float sure = confidence(choice);
    add_scaled(mean_gradients_[choice.cluster], sure / members_[choice.cluster], gradient, span_);
    if (std::isinf(choice.second) || choice.second == choice.nearest) return;  // the confidence is then a constant
    const float at_logit = dot(gradient, means_[choice.cluster], span_) * sure * (1 - sure);
    const float margin_slope = choice.second * affinity(choice.second) - choice.nearest * affinity(choice.nearest);
    at_kappa += at_logit * margin(choice);
    at_gamma += at_logit * scalars_.kappa * margin_slope;
  }

  Grid grid_;
  Scalars scalars_;
  float epsilon_;
  int width_, span_, floats_;
  float* memory_;
  int64_t places_[kPixels];
  int real_[kPixels], real_count_;
  Spectrum descriptors_[kPixels], prototypes_[kCells], rebuilt_;
  Choice choices_[kPixels];
  int members_[kCells];
  float *means_[kCells], *mean_gradients_[kCells];  // of each cluster's feature
};

}  // namespace

KERNEL routing_forward(const float* feature, const Scalars& scalars, float* spectral, float* spatial, const Grid& grid,
                       double epsilon) {
  assert(is_whole_vectors(grid.width));
  return guarded([&] {
    in_parts(grid.windows(), [&](Part part) {
      Window window(grid, scalars, epsilon);
      for (int64_t index = part.begin; index < part.end; ++index) {
        window.read(index, feature);
        window.route(spectral, spatial);
      }
    });
  });
}

KERNEL routing_backward(const float* feature, const Scalars& scalars, const float* spectral_gradient,
                        const float* spatial_gradient, float* feature_gradient, Scalars& scalar_gradients,
                        const Grid& grid, double epsilon) {
  assert(is_whole_vectors(grid.width));
  return guarded([&] {
    PartSums sums(grid.windows(), kScalars);
    in_parts(grid.windows(), [&](Part part) {
      Window window(grid, scalars, epsilon);
      double own_sums[kScalars] = {};
      for (int64_t index = part.begin; index < part.end; ++index) {
        window.read(index, feature);
        window.pass_back(spectral_gradient, spatial_gradient, feature_gradient, own_sums);
      }
      std::copy_n(own_sums, kScalars, sums.of(part));
    });
    scalar_gradients = {float(sums.total(0)), float(sums.total(1)), float(sums.total(2))};
  });
}

}  // namespace fressdet::training
