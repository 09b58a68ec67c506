// The head's branches. The box and angle branches run only where a score passes the threshold, and
// on the two rings of cells that those depend on. When every score passes, that is the dense head.
#include "depthwise.h"

namespace fressdet {
namespace {

// The two blocks of pointwise, depthwise and SiLU that every branch starts with.
class Blocks {
 public:
  static constexpr int kInputs = 6;

  Blocks(const Constants& constants, int first)
      : mix1_(constants, first, kAny, kAny, false),
        filter1_(constants, first + 1, mix1_.width()),
        mix2_(constants, first + 3, mix1_.width(), mix1_.width(), false),
        filter2_(constants, first + 4, mix1_.width()) {}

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
                int& cell = cells_[(y + dy - top_) * pitch_ + x + dx - left_];
                cell = std::min(cell, std::max(std::abs(dy), std::abs(dx)));
              }
    }

    template <class Action>
    ALWAYS_INLINE void for_each_within(int reach, int y, Action action) const {
      const int stop = std::min(left_ + pitch_, map_cols_);
      for (int x = std::max(left_, 0); x < stop;) {
        int columns[kBlock], count = 0;
        for (; x < stop && count < kBlock; ++x)
          if (cells_[(y - top_) * pitch_ + x - left_] <= reach) columns[count++] = x;
        if (count) action(columns, count);
      }
    }

   private:
    static constexpr int kRim = 2;
    int top_, left_, pitch_, map_cols_;
    std::vector<int> cells_;
  };

  CoarsePointwise mix1_;
  Depthwise<silu> filter1_;
  CoarsePointwise mix2_;
  Depthwise<silu> filter2_;
};

constexpr int kWidest = 92;

class ClassBranch : public Kernel {
 public:
  explicit ClassBranch(const Constants& constants)
      : blocks_(constants, 1),
        classes_(constants(kReadout + 1, {kAny}).size(0)),
        readout_({constants(kReadout, {blocks_.width(), classes_}).data, {1, blocks_.width(), classes_}},
                 to_vectors(constants(kReadout + 1, {classes_}))) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, blocks_.in());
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
  static constexpr int kReadout = 1 + Blocks::kInputs;
  Blocks blocks_;
  int classes_;
  ExactLinear readout_;
};

// Gives one number a slot: the expectation over the bins, or the logit itself when there is one bin.
template <int kBins>
class SlotBranch : public Kernel {
 public:
  explicit SlotBranch(const Constants& constants)
      : blocks_(constants, 3), readout_(constants, 3 + Blocks::kInputs, blocks_.width(), kBins, true) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, blocks_.in());
    const Tensor scores = call.input(1, {in.batch, in.rows * in.cols, kAny});
    const float threshold = call.input(2, {}).data[0];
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

  static ALWAYS_INLINE Quad read_out(const Bundle* logits) {
    if (kBins == 1) return first_lanes(*logits);
    Bundle best = logits[0], mass{}, moment{};
    for (int v = 1; v < kVectors; ++v) best = each(max, best, logits[v]);
    for (int step = kLanes / 2; step > 0; step /= 2)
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

const bool kHeadIsDefined = define_op<ClassBranch>("ClassBranch", 9) && define_op<SlotBranch<16>>("BoxBranch", 11) &&
                            define_op<SlotBranch<1>>("AngleBranch", 11);

}  // namespace
}  // namespace fressdet
