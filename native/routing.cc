// ReCoW: the two routings within 4x4 windows, and the gate that weighs their agreement.
#include <array>

#include "depthwise.h"

namespace fressdet {
namespace {

constexpr int kSide = 4, kArea = kSide * kSide, kCells = 4;
constexpr int64_t kPadding = -1;

// The map's index of each pixel of a window, or kPadding.
using Window = std::array<int64_t, kArea>;

constexpr int cell_of(int pixel) { return pixel / (2 * kSide) * 2 + pixel % kSide / 2; }

// Calls `task(scratch, window)`. A map is padded evenly to whole windows, with an odd pixel after.
template <class Task>
void for_each_window(const Call& call, const Feature& map, Task task) {
  const int down = ceil_div(map.rows, kSide), across = ceil_div(map.cols, kSide);
  const int top = (down * kSide - map.rows) / 2, left = (across * kSide - map.cols) / 2;
  call.for_each_range(int64_t(map.batch) * down * across, 1, [&](int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) {
      const int image = int(index / across / down), row = int(index / across % down), col = int(index % across);
      Window window;
      for (int pixel = 0; pixel < kArea; ++pixel) {
        const int y = row * kSide + pixel / kSide - top, x = col * kSide + pixel % kSide - left;
        window[pixel] = y < 0 || y >= map.rows || x < 0 || x >= map.cols ? kPadding : map.index(image, y, x);
      }
      Scratch scratch;
      task(scratch, window);
    }
  });
}

ALWAYS_INLINE float dot(const Vec* first, const Vec* second, int vectors) {
  Vec sum{};
  for (int v = 0; v < vectors; ++v) sum += first[v] * second[v];
  return total(sum)[0];
}

// A zero vector has cosine 0 with everything.
ALWAYS_INLINE float inverse_length(float squared) { return 1.0f / std::max(std::sqrt(squared), 1e-12f); }

class SoftRouting : public Kernel {
 public:
  explicit SoftRouting(const Constants& constants)
      : tau_(constants(1, {1}).data[0]),
        width_(constants(3, {kAny}).size(0)),
        project_(width_, width_,
                 [weights = constants(2, {width_, width_}).data, this](int, int k, int n) {
                   return weights[k * width_ + n];
                 }),
        bias_(to_vectors(constants(3, {width_}))) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, width_);
    float* spectral = call.output(0, {in.batch, in.rows, in.cols, width_});
    float* scores = call.output(1, {in.batch, in.rows, in.cols});
    const int width = width_, vectors = width / kLanes;
    for_each_window(call, in, [&](Scratch& scratch, const Window& window) {
      Vec *descriptors = scratch.take(kArea * vectors), *prototypes = scratch.take(kCells * vectors);
      auto* block = scratch.take<Precision::Operand>(project_.layer_operands());
      std::fill_n(prototypes, kCells * vectors, Vec{});
      for (int pixel = 0; pixel < kArea; ++pixel) {
        const int64_t at = window[pixel];
        Vec sum{};
        for (int v = 0; v < vectors; ++v) {
          const Vec mean =
              at == kPadding ? Vec{}
                             : 0.25f * ((in.get(at, 0, v) + in.get(at, 2, v)) + (in.get(at, 1, v) + in.get(at, 3, v)));
          descriptors[pixel * vectors + v] = mean;
          prototypes[cell_of(pixel) * vectors + v] += 0.25f * mean;
          sum += mean;
        }
        if (at != kPadding) scores[at] = total(sum)[0] / width;
      }
      float shares[kCells][kArea];
      find_shares(descriptors, prototypes, vectors, shares);

      // The projection is linear, so the four prototypes go through it in place of the sixteen pixels.
      for (int cell = 0; cell < kCells; ++cell)
        for (int v = 0; v < vectors; ++v) block[v * kBlock + cell] = Precision::pack(prototypes[cell * vectors + v]);
      project_.multiply(block, kCells, {},
                        [=](int cell, int v, const Vec* sum) { prototypes[cell * vectors + v] = *sum; });
      for (int first = 0; first < kArea; first += kBundle)
        for (int v = 0; v < vectors; ++v) {
          Bundle sums;
          for (int part = 0; part < kBundle; ++part) {
            sums.part[part] = bias_[v];
            for (int cell = 0; cell < kCells; ++cell)
              sums.part[part] += shares[cell][first + part] * prototypes[cell * vectors + v];
          }
          sums = silu(sums);
          for (int part = 0; part < kBundle; ++part) {
            const int64_t at = window[first + part];
            if (at == kPadding) continue;
            store(spectral + at * width + v * kLanes, sums.part[part]);
            prefetch(spectral, (at + kSide) * width + v * kLanes);  // for the next window
            for (int slot = 0; slot < kSlots; ++slot)
              prefetch(in.pixel(at), in.floats(kSide) + slot * width + v * kLanes);
          }
        }
    });
  }

 private:
  // Each prototype's part in each pixel, with both confidences multiplied in. Lanes hold pixels here.
  void find_shares(const Vec* descriptors, const Vec* prototypes, int vectors, float (&shares)[kCells][kArea]) const {
    float gram[kCells][kCells], dots[kCells][kArea], inverse[kArea];
    for (int cell = 0; cell < kCells; ++cell)
      for (int other = 0; other <= cell; ++other)
        gram[cell][other] = gram[other][cell] = dot(prototypes + cell * vectors, prototypes + other * vectors, vectors);
    for (int pixel = 0; pixel < kArea; ++pixel) {
      const Vec* own = descriptors + pixel * vectors;
      inverse[pixel] = inverse_length(dot(own, own, vectors));
      for (int cell = 0; cell < kCells; ++cell) dots[cell][pixel] = dot(own, prototypes + cell * vectors, vectors);
    }
    for (int first = 0; first < kArea; first += kLanes) {
      Bundle behind;
      Vec cosine[kCells], best = splat(-1.0f), sum{}, certainty{}, along{}, squared{};
      for (int cell = 0; cell < kCells; ++cell) {
        cosine[cell] = load(dots[cell] + first) * load(inverse + first) * inverse_length(gram[cell][cell]);
        best = max(cosine[cell], best);
      }
      for (int cell = 0; cell < kCells; ++cell) behind.part[cell] = cosine[cell] - best;
      auto [weight] = exp_of(tau_, behind);
      for (const Vec value : weight) sum += value;
      for (Vec& value : weight) value /= sum;
      for (int cell = 0; cell < kCells; ++cell) {
        certainty += weight[cell] * cosine[cell];
        along += weight[cell] * load(dots[cell] + first);
        for (int other = 0; other < kCells; ++other) squared += weight[cell] * weight[other] * gram[cell][other];
      }
      for (int lane = 0; lane < kLanes; ++lane) along[lane] *= inverse_length(std::max(squared[lane], 0.0f));
      const Vec confidence = 0.25f * (1.0f + certainty) * (1.0f + along * load(inverse + first));
      for (int cell = 0; cell < kCells; ++cell) store(shares[cell] + first, weight[cell] * confidence);
    }
  }

  float tau_;
  int width_;
  Matrix<1> project_;
  std::vector<Vec> bias_;
};

class HardRouting : public Kernel {
 public:
  explicit HardRouting(const Constants& constants) {
    const float* scalars = constants(2, {2}).data;
    const float gamma = scalars[0], kappa = scalars[1];
    for (int best = 0; best < kNoCentre; ++best) {
      for (int second = 0; second < kNoCentre; ++second) {
        const float margin = std::exp(-gamma * best * best) - std::exp(-gamma * second * second);
        confidence_[best][second] = 1.0f / (1.0f + std::exp(-kappa * margin));
      }
      confidence_[best][kNoCentre] = 1.0f;
    }
  }

  void run(const Call& call) const override {
    const Feature in = call.feature(0, kAny), out = call.output_like(0, in);
    const float* scores = call.input(1, {in.batch, in.rows, in.cols}).data;
    const int vectors = kSlots * in.width / kLanes;
    for_each_window(call, in, [&](Scratch& scratch, const Window& window) {
      int winner[kArea], members[kCells] = {};
      float confidence[kArea];
      choose_centres(scores, window, winner, confidence);
      Vec* sums = scratch.take(kCells * vectors);
      for (int pixel = 0; pixel < kArea; ++pixel) {
        if (window[pixel] == kPadding) continue;
        Vec* sum = sums + winner[pixel] * vectors;
        const float* from = in.pixel(window[pixel]);
        if (!members[winner[pixel]]++) std::fill_n(sum, vectors, Vec{});
        for (int v = 0; v < vectors; ++v) {
          sum[v] += load(from + v * kLanes);
          prefetch(from, in.floats(kSide) + v * kLanes);  // for the next window
        }
      }
      for (int pixel = 0; pixel < kArea; ++pixel) {
        if (window[pixel] == kPadding) continue;
        const Vec* sum = sums + winner[pixel] * vectors;
        const float share = confidence[pixel] / members[winner[pixel]];
        float* to = out.pixel(window[pixel]);
        for (int v = 0; v < vectors; ++v) {
          store(to + v * kLanes, sum[v] * share);
          prefetch(to, in.floats(kSide) + v * kLanes);
        }
      }
    });
  }

 private:
  static constexpr int kNoCentre = 3;  // two signs are at most 2 apart

  static int sign(float value) { return (value > 0) - (value < 0); }

  // Normalising a scalar leaves its sign. The first of the nearest centres wins.
  void choose_centres(const float* scores, const Window& window, int* winner, float* confidence) const {
    float centres[kCells] = {};
    bool is_candidate[kCells] = {};
    for (int pixel = 0; pixel < kArea; ++pixel)
      if (window[pixel] != kPadding) {
        centres[cell_of(pixel)] += scores[window[pixel]];
        is_candidate[cell_of(pixel)] = true;
      }
    for (int pixel = 0; pixel < kArea; ++pixel) {
      if (window[pixel] == kPadding) continue;
      int best = kNoCentre, second = kNoCentre;
      for (int cell = 0; cell < kCells; ++cell) {
        const int distance =
            is_candidate[cell] ? std::abs(sign(centres[cell]) - sign(scores[window[pixel]])) : kNoCentre;
        second = std::min(second, std::max(best, distance));
        if (distance < best) best = distance, winner[pixel] = cell;
      }
      confidence[pixel] = confidence_[best][second];
    }
  }

  float confidence_[kNoCentre][kNoCentre + 1];
};

class ConsistencyGate : public Kernel {
 public:
  explicit ConsistencyGate(const Constants& constants)
      : width_(constants(4, {kAny}).size(0)), filter_(constants, 3, width_) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, width_), clustered = call.feature(2, in, width_), out = call.output_like(0, in);
    const float* spectral = call.input(1, {in.batch, in.rows, in.cols, width_}).data;
    const int vectors = width_ / kLanes;
    for_each_strip(call, in, kWidest, [&](Strip strip) {
      Scratch scratch;
      const RowRing ring(scratch, in, strip, 1, vectors);
      const PixelBlock spatial(scratch, vectors);
      for (int y = strip.top - 1; y <= strip.bottom; ++y) {
        if (ring.begin_row(y)) {
          const RowRing::Row row = ring.row(y);
          for (int x = std::max(strip.left - 1, 0); x < std::min(strip.right + 1, in.cols); ++x)
            for (int slot = 0; slot < kSlots; ++slot)
              for (int v = 0; v < vectors; ++v)
                row.at(x, slot, v) = clustered.get(in.index(strip.image, y, x), slot, v);
        }
        if (y > strip.top)
          for_each_block(strip.left, strip.right, [&](int x, int count) {
            const int64_t first = in.index(strip.image, y - 1, x);
            filter_.apply<silu>(ring, y - 1, count, [=](int pixel) { return x + pixel; }, spatial,
                                {in.floats(count), in.pixel(first)});
            gate(in, spectral, spatial, out, first, count, clustered.near(first + 2 * in.cols));
          });
      }
    });
  }

 private:
  static constexpr int kWidest = 48;

  static void gate(const Feature in, const float* spectral, const PixelBlock spatial, const Feature out, int64_t first,
                   int count, const float* next_clustered) {
    float agreement[kBlock];
    for (int pixel = 0; pixel < count; ++pixel) {
      Vec both{}, spectral_squared{}, spatial_squared{};
      for (int v = 0; v < spatial.vectors; ++v) {
        const Vec s = load(spectral + (first + pixel) * in.width + v * kLanes);
        const Vec t =
            0.25f * ((spatial(pixel, 0, v) + spatial(pixel, 2, v)) + (spatial(pixel, 1, v) + spatial(pixel, 3, v)));
        both += s * t, spectral_squared += s * s, spatial_squared += t * t;
      }
      const float cosine =
          total(both)[0] * inverse_length(total(spectral_squared)[0]) * inverse_length(total(spatial_squared)[0]);
      agreement[pixel] = (1 + cosine) / 2;
    }
    for (int pixel = 0; pixel < count; ++pixel)
      for (int v = 0; v < spatial.vectors; ++v) {
        const Vec s = load(spectral + (first + pixel) * in.width + v * kLanes);
        Bundle sums;
        for (int slot = 0; slot < kSlots; ++slot) sums.part[slot] = s + spatial(pixel, slot, v);
        const Bundle gates = sigmoid(sums);
        prefetch(spectral, (first + in.cols + pixel) * in.width + v * kLanes);
        for (int slot = 0; slot < kSlots; ++slot) {
          const Vec value = in.get(first + pixel, slot, v);
          out.set(first + pixel, slot, v, value + value * (agreement[pixel] * gates.part[slot]));
          prefetch(next_clustered, in.floats(pixel) + slot * in.width + v * kLanes);
        }
      }
  }

  int width_;
  Depthwise filter_;
};

const bool kDefined = define_op<SoftRouting>("SoftRouting", 4, 2) && define_op<HardRouting>("HardRouting", 3, 1) &&
                      define_op<ConsistencyGate>("ConsistencyGate", 5, 1, true);

}  // namespace
}  // namespace fressdet
