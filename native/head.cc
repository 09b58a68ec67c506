// The head's branches. The box and angle branches run only where a score passes the threshold, and
// on the two rings of cells that those depend on. When every score passes, that is the dense head.
#include "depthwise.h"

namespace fressdet {
namespace {

// The two blocks of pointwise, depthwise and SiLU that every branch starts with.
class Blocks {
 public:
  // Counted from the first of the node's inputs that belongs to the blocks.
  enum Input { kMix1, kFilter1, kFilter1Bias, kMix2, kFilter2, kFilter2Bias, kInputs };
  static constexpr int kRim = 2;  // cells around a wanted pixel that its two filters read

  Blocks(const Constants& constants, int first)
      : mix1_(constants, first + kMix1, kAny, kAny, Bias::kNone),
        filter1_(constants, first + kFilter1, mix1_.width()),
        mix2_(constants, first + kMix2, mix1_.width(), mix1_.width(), Bias::kNone),
        filter2_(constants, first + kFilter2, mix1_.width()) {}

  int in() const { return mix1_.in(); }
  int width() const { return mix1_.width(); }

  // Calls `readout(hidden, row_start, columns, count)` for the pixels whose index `is_wanted`.
  template <class Wanted, class Readout>
  void run(Scratch& scratch, const Feature in, const Strip strip, const ClaimRow& claim_row, Wanted is_wanted,
           Readout readout) const {
    const Distances distances(in, strip, is_wanted);
    const RowRing first(scratch, in, strip, 2, mix1_.vectors()), second(scratch, in, strip, 1, mix2_.vectors());
    const PixelBlock hidden(scratch, mix1_.vectors());
    void* block = take_block(scratch, mix1_, mix2_);
    const auto into = [](RowRing::Row row, const int* columns) {
      return [=](int pixel, int v, const Bundle& values) { row.set(columns[pixel], v, values); };
    };

    const auto first_row = [&](int y) {
      if (!first.begin_row(y)) return;
      distances.for_each_within(2, y, [&](const int* columns, int count) {
        const int64_t start = in.index(strip.image, y, 0);
        const bool is_run = columns[count - 1] - columns[0] < count;
        mix1_.apply(block, Pixels(count, [&](int pixel) { return in.pixel(start + columns[pixel]); }),
                    {is_run ? in.floats(count) : 0, in.near(start + in.cols + columns[0])},
                    into(first.row(y), columns));
      });
    };
    const auto second_row = [&](int y) {
      if (!second.begin_row(y)) return;
      distances.for_each_within(1, y, [&](const int* columns, int count) {
        filter_runs(filter1_, first, y, columns, count, hidden);
        mix2_.apply(block, hidden.first(count), {}, into(second.row(y), columns));
      });
    };

    // The first block runs two rows ahead of the readout, and the second one row ahead.
    for (int y = strip.top - 2; y < strip.top + 2; ++y) {
      first_row(y);
      if (y >= strip.top) second_row(y - 1);
    }
    for (int y = strip.top; claim_row(); ++y) {
      first_row(y + 2);
      second_row(y + 1);
      distances.for_each_within(0, y, [&](const int* columns, int count) {
        filter_runs(filter2_, second, y, columns, count, hidden);
        readout(hidden, in.index(strip.image, y, 0), columns, count);
      });
    }
  }

 private:
  // Filters each run of neighbours among the columns.
  static void filter_runs(const Depthwise<silu>& filter, const RowRing& ring, int y, const int* columns, int count,
                          PixelBlock out) {
    for (int start = 0, stop = 1; start < count; start = stop++) {
      while (stop < count && columns[stop] == columns[stop - 1] + 1) ++stop;
      filter.apply(ring, y, columns[start], stop - start, out, start);
    }
  }

  // How many cells each pixel of a strip and its rim lies from the strip's nearest wanted pixel.
  class Distances {
   public:
    template <class Wanted>
    Distances(const Feature& map, Strip strip, Wanted is_wanted)
        : top_(strip.top - kRim),
          left_(strip.left - kRim),
          pitch_(strip.right + kRim - left_),
          map_cols_(map.cols),
          cells_(size_t(strip.bottom + kRim - top_) * pitch_, kRim + 1) {
      for (int y = strip.top; y < strip.bottom; ++y)
        for (int x = strip.left; x < strip.right; ++x)
          if (is_wanted(map.index(strip.image, y, x)))
            for (int dy = -kRim; dy <= kRim; ++dy)
              for (int dx = -kRim; dx <= kRim; ++dx) {
                int& cell = cells_[place(y + dy, x + dx)];
                cell = std::min(cell, std::max(std::abs(dy), std::abs(dx)));
              }
    }

    // Calls `action(columns, count)` for row y's pixels within `reach` of a wanted one, at most kBlock at a time.
    template <class Action>
    ALWAYS_INLINE void for_each_within(int reach, int y, Action action) const {
      assert(y >= top_ && place(y, left_) < cells_.size());
      const int stop = std::min(left_ + pitch_, map_cols_);
      for (int x = std::max(left_, 0); x < stop;) {
        int columns[kBlock], count = 0;
        for (; x < stop && count < kBlock; ++x)
          if (cells_[place(y, x)] <= reach) columns[count++] = x;
        if (count) action(columns, count);
      }
    }

   private:
    size_t place(int y, int x) const { return (y - top_) * pitch_ + x - left_; }

    int top_, left_, pitch_, map_cols_;
    std::vector<int> cells_;
  };

  CoarsePointwise mix1_;
  Depthwise<silu> filter1_;
  CoarsePointwise mix2_;
  Depthwise<silu> filter2_;
};

constexpr int kWidest = 4 * kBlock - 2 * Blocks::kRim;  // a strip and its rim fill whole blocks

// Gives each pixel's score for each class, from the mean over its slots.
class ClassBranch : public Kernel {
 public:
  enum Input { kFeature, kBlocks, kReadout = kBlocks + Blocks::kInputs, kReadoutBias, kInputs };

  explicit ClassBranch(const Constants& constants)
      : blocks_(constants, kBlocks),
        classes_(constants(kReadoutBias, {kAny}).size(0)),
        readout_({constants(kReadout, {blocks_.width(), classes_}).data, {1, blocks_.width(), classes_}},
                 to_vectors(constants(kReadoutBias, {classes_}))) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(kFeature, blocks_.in());
    float* scores = call.output(0, {in.batch, in.rows * in.cols, classes_});
    for_each_strip(call, in, kWidest, [&](Strip strip, const ClaimRow& claim_row) {
      Scratch scratch;
      void* block = take_block(scratch, readout_);
      Vec* logits = scratch.take(readout_.vectors() * kBlock);
      const auto readout = [&](const PixelBlock hidden, int64_t start, const int* columns, int count) {
        for (int pixel = 0; pixel < count; ++pixel)  // the mean replaces the first slot
          for (int v = 0; v < hidden.vectors; ++v)
            hidden(pixel, 0, v) = slot_mean(bundle_of([&](int slot) { return hidden(pixel, slot, v); }));
        readout_.apply(block, hidden.first(count), {},
                       [=](int pixel, int v, Vec logit) { logits[v * kBlock + pixel] = logit; });
        for (int v = 0; v < readout_.vectors(); ++v) {
          activate<sigmoid<>>(logits + v * kBlock, count);
          for (int pixel = 0; pixel < count; ++pixel)
            store_some(scores + (start + columns[pixel]) * classes_ + v * kLanes, logits[v * kBlock + pixel],
                       classes_ - v * kLanes);
        }
      };
      blocks_.run(scratch, in, strip, claim_row, [](int64_t) { return true; }, readout);
    });
  }

 private:
  Blocks blocks_;
  int classes_;
  ExactLinear readout_;
};

// Gives one number a slot: the expectation over the bins, or the logit itself when there is one bin.
template <int kBins>
class SlotBranch : public Kernel {
 public:
  enum Input { kFeature, kScores, kThreshold, kBlocks, kReadout = kBlocks + Blocks::kInputs, kReadoutBias, kInputs };

  explicit SlotBranch(const Constants& constants)
      : blocks_(constants, kBlocks), readout_(constants, kReadout, blocks_.width(), kBins, Bias::kNextInput) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(kFeature, blocks_.in());
    const Tensor scores = call.input(kScores, {in.batch, in.rows * in.cols, kAny});
    const float threshold = call.input(kThreshold, {}).data[0];
    float* out = call.output(0, {in.batch, in.rows * in.cols, kSlots});
    std::fill_n(out, in.pixels() * kSlots, 0.0f);
    const auto passes = [&, classes = scores.size(2)](int64_t index) {
      const float* own = scores.data + index * classes;
      return std::any_of(own, own + classes, [=](float score) { return score >= threshold; });
    };
    for_each_strip(call, in, kWidest, [&](Strip strip, const ClaimRow& claim_row) {
      Scratch scratch;
      void* block = take_block(scratch, readout_);
      blocks_.run(scratch, in, strip, claim_row, passes,
                  [&](const PixelBlock hidden, int64_t start, const int* columns, int count) {
                    Bundle logits[kBlock][kVectors];
                    readout_.apply(block, hidden.first(count), {},
                                   [&logits](int pixel, int v, const Bundle& values) { logits[pixel][v] = values; });
                    for (int pixel = 0; pixel < count; ++pixel) {
                      const Quad values = read_out(logits[pixel]);
                      std::memcpy(out + (start + columns[pixel]) * kSlots, &values, sizeof values);
                    }
                  });
    });
  }

 private:
  static constexpr int kVectors = ceil_div(kBins, kLanes);
  static_assert(kBins == 1 || kBins % kLanes == 0, "a lane of padding would count as a bin");

  static ALWAYS_INLINE Quad read_out(const Bundle* logits) {
    if (kBins == 1) return first_lanes(*logits);
    Bundle best = logits[0], mass{}, moment{};
    for (int v = 1; v < kVectors; ++v) best = each(max, best, logits[v]);
    for (int step = kLanes / 2; step > 0; step /= 2)  // spreads the largest logit to every lane
      best = each([=](Vec high) { return max(high, permute(high, lane_numbers() ^ step)); }, best);
    for (int v = 0; v < kVectors; ++v) {
      const Bundle weight = decay(limited(each(std::minus(), best, logits[v])));
      const Vec bins = __builtin_convertvector(lane_numbers() + v * kLanes, Vec);
      mass = add(mass, weight);
      moment = each([=](Vec sum, Vec share) { return sum + share * bins; }, moment, weight);
    }
    return totals(moment) / totals(mass);
  }

  Blocks blocks_;
  Pointwise readout_;
};

using BoxBranch = SlotBranch<16>;
using AngleBranch = SlotBranch<1>;

const bool kHeadIsDefined = define_op<ClassBranch>("ClassBranch", ClassBranch::kInputs) &&
                            define_op<BoxBranch>("BoxBranch", BoxBranch::kInputs) &&
                            define_op<AngleBranch>("AngleBranch", AngleBranch::kInputs);

}  // namespace
}  // namespace fressdet
