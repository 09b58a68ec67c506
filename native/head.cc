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
  void run(Scratch& scratch, const Feature in, const Strip strip, Wanted is_wanted, Readout readout) const {
    const Distances distances(in, strip, is_wanted);
    const RowRing first(scratch, in, strip, 2, mix1_.vectors()), second(scratch, in, strip, 1, mix2_.vectors());
    const PixelBlock hidden(scratch, mix1_.vectors());
    auto *block1 = mix1_.take_block(scratch), *block2 = mix2_.take_block(scratch);
    const auto into = [](RowRing::Row row, const int* columns) {
      return [=](int pixel, int slot, int v, Vec value) { row.at(columns[pixel], slot, v) = value; };
    };
    const auto listed = [](const int* columns) { return [=](int pixel) { return columns[pixel]; }; };

    for (int y = strip.top - 2; y < strip.bottom + 2; ++y) {
      if (first.begin_row(y))
        distances.for_each_within(2, y, [&](const int* columns, int count) {
          const int64_t start = in.index(strip.image, y, 0);
          const bool is_run = columns[count - 1] - columns[0] < count;
          mix1_.apply(
              block1, count, {is_run ? in.floats(count) : 0, in.near(start + in.cols + columns[0])},
              [=](int pixel, int slot, int v) { return in.get(start + columns[pixel], slot, v); },
              into(first.row(y), columns));
        });
      if (y >= strip.top && second.begin_row(y - 1))
        distances.for_each_within(1, y - 1, [&](const int* columns, int count) {
          filter1_.apply<silu>(first, y - 1, count, listed(columns), hidden);
          mix2_.apply(block2, count, {}, hidden, into(second.row(y - 1), columns));
        });
      if (y >= strip.top + 2)
        distances.for_each_within(0, y - 2, [&](const int* columns, int count) {
          filter2_.apply<silu>(second, y - 2, count, listed(columns), hidden);
          readout(hidden, in.index(strip.image, y - 2, 0), columns, count);
        });
    }
  }

 private:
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

  Pointwise mix1_;
  Depthwise filter1_;
  Pointwise mix2_;
  Depthwise filter2_;
};

constexpr int kWidest = 92;

class ClassBranch : public Kernel {
 public:
  explicit ClassBranch(const Constants& constants)
      : blocks_(constants, 1),
        classes_(constants(kReadout + 1, {kAny}).size(0)),
        readout_(blocks_.width(), classes_,
                 [weights = constants(kReadout, {blocks_.width(), classes_}).data, this](int, int k, int n) {
                   return weights[int64_t(k) * classes_ + n] / kSlots;
                 }),
        bias_(to_vectors(constants(kReadout + 1, {classes_}))) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, blocks_.in());
    float* scores = call.output(0, {in.batch, in.rows * in.cols, classes_});
    for_each_strip(call, in, kWidest, [&](Strip strip) {
      Scratch scratch;
      Vec *block = scratch.take(readout_.layer_operands()), *logits = scratch.take(readout_.width_vectors() * kBlock);
      const auto readout = [&](const PixelBlock hidden, int64_t start, const int* columns, int count) {
        for (int v = 0; v < hidden.vectors; ++v)
          for (int pixel = 0; pixel < count; ++pixel)
            block[v * kBlock + pixel] =
                (hidden(pixel, 0, v) + hidden(pixel, 2, v)) + (hidden(pixel, 1, v) + hidden(pixel, 3, v));
        readout_.multiply(block, count, {},
                          [&](int pixel, int v, const Vec* sum) { logits[v * kBlock + pixel] = *sum + bias_[v]; });
        for (int v = 0; v < readout_.width_vectors(); ++v) {
          activate<sigmoid>(logits + v * kBlock, count);
          for (int pixel = 0; pixel < count; ++pixel)
            store_some(scores + (start + columns[pixel]) * classes_ + v * kLanes, logits[v * kBlock + pixel],
                       classes_ - v * kLanes);
        }
      };
      blocks_.run(scratch, in, strip, [](int64_t) { return true; }, readout);
    });
  }

 private:
  static constexpr int kReadout = 1 + Blocks::kInputs;
  Blocks blocks_;
  int classes_;
  Matrix<1, Float32> readout_;
  std::vector<Vec> bias_;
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
    for_each_strip(call, in, kWidest, [&](Strip strip) {
      Scratch scratch;
      auto* block = readout_.take_block(scratch);
      blocks_.run(scratch, in, strip, passes,
                  [&](const PixelBlock hidden, int64_t start, const int* columns, int count) {
                    Bundle logits[kBlock][kVectors];
                    readout_.apply(block, count, {}, hidden,
                                   [&](int pixel, int slot, int v, Vec value) { logits[pixel][v].part[slot] = value; });
                    for (int pixel = 0; pixel < count; ++pixel) {
                      const Bundle values = kBins == 1 ? logits[pixel][0] : expectation(logits[pixel]);
                      for (int slot = 0; slot < kSlots; ++slot)
                        out[(start + columns[pixel]) * kSlots + slot] = values.part[slot][0];
                    }
                  });
    });
  }

 private:
  static constexpr int kVectors = ceil_div(kBins, kLanes);

  static ALWAYS_INLINE Bundle expectation(const Bundle* logits) {
    Bundle best = logits[0], mass{}, moment{};
    for (int v = 1; v < kVectors; ++v) best = each(max, best, logits[v]);
    for (int step = kLanes / 2; step > 0; step /= 2)
      best = each([=](Vec high) { return max(high, permute(high, lane_numbers() ^ step)); }, best);
    for (int v = 0; v < kVectors; ++v) {
      const Bundle weight = exp_of(1, each(std::minus(), logits[v], best));
      const Vec bins = __builtin_convertvector(lane_numbers() + v * kLanes, Vec);
      mass = each(std::plus(), mass, weight);
      moment = each([=](Vec sum, Vec share) { return sum + share * bins; }, moment, weight);
    }
    return each([](Vec above, Vec below) { return total(above) / total(below); }, moment, mass);
  }

  Blocks blocks_;
  Pointwise readout_;
};

const bool kDefined = define_op<ClassBranch>("ClassBranch", 9, 1) && define_op<SlotBranch<16>>("BoxBranch", 11, 1) &&
                      define_op<SlotBranch<1>>("AngleBranch", 11, 1);

}  // namespace
}  // namespace fressdet
