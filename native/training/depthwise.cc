// The group's 3x3 depthwise filter, whose kernel turns a quarter for each slot, and its gradients.
//
// The weight is (width, 3, 3). A line is one row of one image, and a pixel's span is a whole number of vectors.
#include "batch_norm.h"

namespace fressdet::training {
namespace {

constexpr int kSide = 3, kTaps = kSide * kSide;
constexpr int kRun = 16;  // columns done for one vector of channels before the next, while they are in cache

// Which tap of the stored kernel lands on `tap` after `turns` quarter turns counter-clockwise.
int source_tap(int tap, int turns) {
  for (; turns > 0; --turns) {
    const int y = tap / kSide, x = tap % kSide;
    tap = x * kSide + (kSide - 1 - y);
  }
  return tap;
}

// Calls `visit(place in a (taps, span) table, place in the weight)`. The backward pass mirrors the taps.
template <class Visit>
void for_each_tap(int width, bool mirrored, Visit visit) {
  for (int tap = 0; tap < kTaps; ++tap)
    for (int slot = 0; slot < kSlots; ++slot) {
      const int source = source_tap(mirrored ? kTaps - 1 - tap : tap, slot);
      for (int c = 0; c < width; ++c) visit((tap * kSlots + slot) * width + c, c * kTaps + source);
    }
}

const float* tap_table(const float* weight, int width, bool mirrored) {
  float* const taps = workspace(Use::kWeights, kTaps * kSlots * width);
  for_each_tap(width, mirrored, [=](int place, int source) { taps[place] = weight[source]; });
  return taps;
}

// The lines above, at and below the one being filtered. Each is read once, as a part moves down.
template <class Source>
class Lines {
 public:
  static constexpr int kBuffers = kSide + 1;  // the last one is the zero padding

  Lines(const Source& source, const Sizes& sizes, float* buffers, int64_t buffer_floats)
      : source_(source), sizes_(sizes), buffers_(buffers), buffer_floats_(buffer_floats) {
    std::fill_n(zeros(), buffer_floats, 0.0f);
  }

  // After the first call, `line` must be the one after the last.
  void move_to(int64_t line) {
    const int64_t row = line % sizes_.rows;
    const bool is_first_move = around[1] == nullptr;
    if (row == 0 || is_first_move) {
      around[0] = row == 0 ? zeros() : read(line - 1);
      around[1] = read(line);
    } else {
      around[0] = around[1];
      around[1] = around[2];
    }
    around[2] = row == sizes_.rows - 1 ? zeros() : read(line + 1);
  }

  const float* around[kSide] = {};

 private:
  float* zeros() const { return buffers_ + kSide * buffer_floats_; }
  const float* read(int64_t line) const {
    return source_.read({line * sizes_.cols, int(sizes_.cols)}, buffers_ + line % kSide * buffer_floats_);
  }

  const Source& source_;
  const Sizes& sizes_;
  float* buffers_;
  int64_t buffer_floats_;
};

// The stride between the buffers of two lines. Input::read rounds a line up to four pixels, and the gap spreads the
// buffers over the cache's sets.
int64_t line_floats(const Sizes& sizes) {
  constexpr int kSparePixels = kBundle - 1, kGap = 5 * kLine;
  return (sizes.cols + kSparePixels) * kSlots * sizes.width + kGap;
}

void assert_fits(const Sizes& sizes) {
  assert(sizes.slots == kSlots);
  assert(sizes.out_width == sizes.width);
  assert(is_whole_vectors(kSlots * sizes.width));
}

// In the backward pass the lines are the output's gradient. Their products with `partner`, the layer's input, are the
// taps' gradients.
template <bool kBackward>
void filter_line(const float* const* around, const float* taps, int64_t cols, int64_t span, float* out,
                 const float* partner, float* tap_sums) {
  const float* const lines[kSide] = {around[0], around[1], around[2]};
  for (int64_t first = 0; first < cols; first += kRun)
    for (int64_t place = 0; place < span; place += kLanes) {
      Vec weights[kTaps], sums[kTaps] = {};
      for (int tap = 0; tap < kTaps; ++tap) weights[tap] = load(taps + tap * span + place);
      // This loop jumps a whole pixel at each step, so it prefetches the next run of columns in the order of memory.
      int64_t ahead = (first + kRun) * span + place * kRun;
      for (int64_t col = first; col < std::min(first + kRun, cols); ++col, ahead += kLanes) {
        __builtin_prefetch(lines[2] + ahead);
        __builtin_prefetch(out + ahead);
        if (kBackward) __builtin_prefetch(partner + ahead);
        const int64_t at = col * span + place;
        const Vec factor = kBackward ? load(partner + at) : Vec{};
        Vec columns[kSide] = {};
#pragma GCC unroll 3
        for (int x = 0; x < kSide; ++x) {
          if ((x == 0 && col == 0) || (x == kSide - 1 && col == cols - 1)) continue;
#pragma GCC unroll 3
          for (int y = 0; y < kSide; ++y) {
            const Vec value = load(lines[y] + at + (x - 1) * span);
            columns[x] += value * weights[y * kSide + x];
            if (kBackward) sums[y * kSide + x] += value * factor;
          }
        }
        store(out + at, columns[0] + columns[1] + columns[2]);
      }
      if (kBackward)
        for (int tap = 0; tap < kTaps; ++tap) add_to(tap_sums + tap * span + place, sums[tap]);
    }
}

}  // namespace

KERNEL depthwise_forward(const Tensors& values, const Sizes& sizes, const Running& running, double momentum,
                         double epsilon) {
  assert_fits(sizes);
  return guarded([&] {
    const int64_t line_count = sizes.images * sizes.rows, floats = line_floats(sizes);
    const float* const taps = tap_table(values.weight, sizes.width, false);
    const Input input(values, sizes, line_count);
    Output output(values, sizes, line_count);
    in_parts(line_count, [&](Part part) {
      Lines lines(input, sizes, workspace(Use::kBuffers, Lines<Input>::kBuffers * floats), floats);
      for (int64_t line = part.begin; line < part.end; ++line) {
        const Block block{line * sizes.cols, int(sizes.cols)};
        lines.move_to(line);
        filter_line<false>(lines.around, taps, sizes.cols, input.span(), output.stored(block), nullptr, nullptr);
        output.note(part, block);
      }
    });
    output.write_statistics(running, momentum, epsilon);
  });
}

KERNEL depthwise_backward(const Tensors& values, const Tensors& gradients, const Sizes& sizes) {
  assert_fits(sizes);
  return guarded([&] {
    const int64_t line_count = sizes.images * sizes.rows, floats = line_floats(sizes);
    const float* const taps = tap_table(values.weight, sizes.width, true);
    Input input(values, sizes, line_count);
    const OutputGradient out_gradient(values, gradients, sizes);
    const int64_t span = input.span(), table = kTaps * span;
    PartSums sums(line_count, table);
    in_parts(line_count, [&](Part part) {
      float* const tap_sums = workspace(Use::kBuffers, table + (2 + Lines<OutputGradient>::kBuffers) * floats);
      float *const buffer = tap_sums + table, *const slopes = buffer + floats;
      Lines lines(out_gradient, sizes, slopes + floats, floats);
      std::fill_n(tap_sums, table, 0.0f);
      for (int64_t line = part.begin; line < part.end; ++line) {
        const Block block{line * sizes.cols, int(sizes.cols)};
        lines.move_to(line);
        const float* const in = input.read(block, buffer, slopes);
        filter_line<true>(lines.around, taps, sizes.cols, span, gradients.in + block.first * span, in, tap_sums);
        input.pass_back(part, block, slopes, gradients);
      }
      std::copy_n(tap_sums, table, sums.of(part));
    });
    std::fill_n(gradients.weight, sizes.width * kTaps, 0.0f);
    for_each_tap(sizes.width, true, [&](int place, int source) { gradients.weight[source] += sums.total(place); });
    input.write_norm_gradients(gradients);
  });
}

}  // namespace fressdet::training
