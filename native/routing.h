// ReCoW's two routings within one window.
#pragma once

#include "activations.h"
#include "window.h"

namespace fressdet {

// Writes each pixel's mean over the slots to `descriptors`, and the mean of that to `scores`. Padding counts as zero.
inline void describe(const Joined& in, const Window& window, Vec* descriptors, float* scores) {
  const int vectors = in.vectors();
  for (int first = 0; first < kArea; first += kBundle) {
    const Bundle sums = bundle_of([&](int part) {
      const int64_t index = window[first + part];
      Vec* to = descriptors + (first + part) * vectors;
      Vec sum{};
      if (index == kPadding)
        std::fill_n(to, vectors, Vec{});
      else
        in.for_each_part([&](const Feature map, int offset) {
          for (int v = 0; v < map.vectors(); ++v) {
            const Vec mean = slot_mean(map.slots(index, v));
            to[offset + v] = mean;
            sum += mean;
          }
        });
      return sum;
    });
    const Quad means = totals(sums) / float(vectors * kLanes);
    std::memcpy(scores + first, &means, sizeof means);
  }
}

// The weight of each prototype in each rebuilt pixel, already multiplied by that pixel's confidence.
using Shares = float[kCells][kArea];

// Writes the window's four prototypes, and their shares.
inline void route_softly(const Vec* descriptors, int vectors, float tau, Vec* prototypes, Shares& shares) {
  static_assert(kCells == kBundle && kSide == kBundle && kArea % kLanes == 0);
  for (int cell = 0; cell < kCells; ++cell) {
    const Vec *upper = descriptors + first_pixel_of(cell) * vectors, *lower = upper + kSide * vectors;
    for (int v = 0; v < vectors; ++v)
      prototypes[cell * vectors + v] = 0.25f * ((upper[v] + lower[vectors + v]) + (upper[vectors + v] + lower[v]));
  }
  // The dot products of four neighbouring rows of `rows`, with `other(part, v)`.
  const auto dots_of = [vectors](const Vec* rows, auto other) {
    Bundle sums{};
    for (int v = 0; v < vectors; ++v)
      sums =
          bundle_of([&](int part) { return multiply_add(rows[part * vectors + v], other(part, v), sums.part[part]); });
    return totals(sums);
  };
  Quad gram[kCells], dots[kCells][kSide], inverse[kSide];
  for (int cell = 0; cell < kCells; ++cell) {
    const auto prototype = [own = prototypes + cell * vectors](int, int v) { return own[v]; };
    gram[cell] = dots_of(prototypes, prototype);
    for (int row = 0; row < kSide; ++row) dots[cell][row] = dots_of(descriptors + row * kSide * vectors, prototype);
  }
  for (int row = 0; row < kSide; ++row) {
    const Vec* own = descriptors + row * kSide * vectors;
    inverse[row] = inverse_length(dots_of(own, [=](int part, int v) { return own[part * vectors + v]; }));
  }
  const Quad prototype_inverse = inverse_length(Quad{gram[0][0], gram[1][1], gram[2][2], gram[3][3]});

  for (int first = 0; first < kArea; first += kLanes) {  // from here on, lanes hold pixels
    const auto lanes = [first](const Quad* rows) { return load(reinterpret_cast<const float*>(rows) + first); };
    const Bundle dot = bundle_of([&](int cell) { return lanes(dots[cell]); });
    const Bundle cosine =
        bundle_of([&](int cell) { return dot.part[cell] * lanes(inverse) * prototype_inverse[cell]; });
    Vec best = splat(-1.0f), sum{}, certainty{}, along{}, squared{};
    for (const Vec value : cosine.part) best = max(value, best);
    Bundle softmax = decay(limited(each([=](Vec value) { return tau * (best - value); }, cosine)));
    auto& weight = softmax.part;
    for (const Vec value : weight) sum += value;
    for (Vec& value : weight) value /= sum;
    for (int cell = 0; cell < kCells; ++cell) {
      certainty += weight[cell] * cosine.part[cell];
      along += weight[cell] * dot.part[cell];
      for (int other = 0; other < kCells; ++other) squared += weight[cell] * weight[other] * gram[cell][other];
    }
    Quad rebuilt_inverse[kSide];
    for_each_quad(max(squared, Vec{}),
                  [&](int row, Quad values) { rebuilt_inverse[first / kSide + row] = inverse_length(values); });
    const Vec confidence = 0.25f * (1.0f + certainty) * (1.0f + along * lanes(rebuilt_inverse) * lanes(inverse));
    for (int cell = 0; cell < kCells; ++cell) store(shares[cell] + first, weight[cell] * confidence);
  }
}

// Hard routing compares normalised scores, and a normalised scalar is just its sign. So all the pixels of a window
// whose scores share a sign get the same result, and there are at most three results to compute.
class HardRouting {
 public:
  static constexpr int kSigns = 3;

  HardRouting(float gamma, float kappa) {
    for (int best = 0; best < kNoCentre; ++best) {
      for (int second = 0; second < kNoCentre; ++second) {
        const float margin = std::exp(-gamma * best * best) - std::exp(-gamma * second * second);
        confidence_[best][second] = 1.0f / (1.0f + std::exp(-kappa * margin));
      }
      confidence_[best][kNoCentre] = 1.0f;
    }
  }

  // Writes the results to `room`, which holds kSigns pixels. Points `routed` at the result of each pixel but padding.
  void apply(const Joined& in, const Window& window, const float* scores, Vec* room, const Vec** routed) const {
    Choice choices[kSigns];
    choose_centres(window, scores, choices);
    const Vec* values[kSigns] = {};
    for (int pixel = 0; pixel < kArea; ++pixel) {
      if (window[pixel] == kPadding) continue;
      const int sign = sign_number(scores[pixel]);
      if (!values[sign]) {
        int64_t members[kArea];
        int count = 0;
        for (int other = 0; other < kArea; ++other)
          if (window[other] != kPadding && choices[sign_number(scores[other])].centre == choices[sign].centre)
            members[count++] = window[other];
        add_up(in, members, count, choices[sign].confidence / count, room);
        values[sign] = room;
        room += kSlots * in.vectors();
      }
      routed[pixel] = values[sign];
    }
  }

 private:
  static constexpr int kNoCentre = 3;  // stands for an infinite distance, since two signs are at most 2 apart

  struct Choice {
    int centre;
    float confidence;
  };

  // 0 for negative, 1 for zero and 2 for positive.
  static int sign_number(float value) { return 1 + (value > 0) - (value < 0); }

  // For each sign, the first of the nearest centres wins.
  void choose_centres(const Window& window, const float* scores, Choice* choices) const {
    float centres[kCells] = {};
    bool is_candidate[kCells] = {};
    for (int pixel = 0; pixel < kArea; ++pixel) {
      centres[cell_of(pixel)] += scores[pixel];
      is_candidate[cell_of(pixel)] |= window[pixel] != kPadding;
    }
    for (int sign = 0; sign < kSigns; ++sign) {
      int best = kNoCentre, second = kNoCentre;
      for (int cell = 0; cell < kCells; ++cell) {
        const int distance = is_candidate[cell] ? std::abs(sign_number(centres[cell]) - sign) : kNoCentre;
        second = std::min(second, std::max(best, distance));
        if (distance < best) best = distance, choices[sign].centre = cell;
      }
      assert(best < kNoCentre);  // a window has at least one pixel of the map
      choices[sign].confidence = confidence_[best][second];
    }
  }

  static void add_up(const Joined& in, const int64_t* members, int count, float share, Vec* to) {
    const int slot_stride = in.vectors();
    in.for_each_part([&](const Feature map, int offset) {
      for (int v = 0; v < map.vectors(); ++v) {
        Bundle sums{};
        for (int member = 0; member < count; ++member) sums = add(sums, map.slots(members[member], v));
        for (int slot = 0; slot < kSlots; ++slot) to[slot * slot_stride + offset + v] = sums.part[slot] * share;
      }
    });
  }

  float confidence_[kNoCentre][kNoCentre + 1];
};

}  // namespace fressdet
