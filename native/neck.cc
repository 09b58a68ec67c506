// The pyramid's changes of scale. Each writes its result and the skip connection side by side.
#include "depthwise.h"

namespace fressdet {
namespace {

void append_skip(const Feature skip, const Feature out, int64_t first, int count) {
  const int vectors = skip.width / kLanes, start = (out.width - skip.width) / kLanes;
  for (int64_t index = first; index < first + count; ++index)
    for (int slot = 0; slot < kSlots; ++slot)
      for (int v = 0; v < vectors; ++v) {
        prefetch(skip.pixel(index), skip.floats(kBlock / 2) + slot * skip.width + v * kLanes);
        out.set(index, slot, start + v, skip.get(index, slot, v));
      }
}

class UpConcat : public Kernel {
 public:
  explicit UpConcat(const Constants& constants) : UpConcat(constants(2, {kAny, kTaps, kAny})) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, in_);
    const Feature skip = call.feature(1, {nullptr, in.batch, 2 * in.rows, 2 * in.cols, 0}, kAny);
    const Feature out = call.output_feature(0, skip.batch, skip.rows, skip.cols, width_ + skip.width);
    const int vectors = width_ / kLanes, depth = matrix_.depth_vectors();
    call.for_each_range(in.pixels(), kPixels, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      auto* block = scratch.take<Precision::Operand>(matrix_.layer_operands());
      const auto up = [&](int64_t first, int count) {
        float* targets[kBlock][kTaps];
        for (int row = 0; row < count * kSlots; ++row) {
          const int64_t pixel = first + row / kSlots, corner = top_left_of(pixel, in.cols);
          const int slot = row % kSlots;
          for (int v = 0; v < depth; ++v) block[v * kBlock + row] = Precision::pack(in.get(pixel, slot, v));
          for (int cell = 0; cell < kTaps; ++cell)
            targets[row][kTapOfCell[slot][cell]] =
                out.pixel(corner + cell / 2 * out.cols + cell % 2) + slot * out.width;
        }
        const int64_t next = top_left_of(first + kPixels, in.cols);
        matrix_.multiply(block, count * kSlots,
                         {out.floats(2 * kPixels), out.near(next), out.near(next + out.cols), in.near(first + kPixels)},
                         [&targets, vectors](int row, int v, const Vec* sum) {
                           store(targets[row][v / vectors] + v % vectors * kLanes, *sum);
                         });
        for (int64_t pixel = first; pixel < first + count; ++pixel)
          for (const int line : {0, out.cols}) append_skip(skip, out, top_left_of(pixel, in.cols) + line, 2);
      };
      for_each_block(begin, end, up, kPixels);
    });
  }

 private:
  static constexpr int kTaps = 4, kPixels = kBlock / kSlots;
  // Turning a 2x2 kernel only moves its taps, so one matrix serves every slot.
  static constexpr int kTapOfCell[kSlots][kTaps] = {{0, 1, 2, 3}, {1, 3, 0, 2}, {3, 2, 1, 0}, {2, 0, 3, 1}};

  explicit UpConcat(const Tensor& kernel)
      : in_(kernel.size(0)),
        width_(kernel.size(2)),
        matrix_(in_, kTaps * width_, [&](int, int k, int n) { return kernel.data[int64_t(k) * kTaps * width_ + n]; }) {}

  int in_, width_;
  Matrix<1> matrix_;
};

class DownConcat : public Kernel {
 public:
  explicit DownConcat(const Constants& constants)
      : project_(constants, 3, kAny, kAny, true), shrink_(depthwise_taps(constants, 2, project_.in(), 2)) {}

  void run(const Call& call) const override {
    const Feature skip = call.feature(1, kAny);
    const Feature in = call.feature(0, {nullptr, skip.batch, 2 * skip.rows, 2 * skip.cols, 0}, project_.in());
    const Feature out = call.output_feature(0, skip.batch, skip.rows, skip.cols, project_.width() + skip.width);
    call.for_each_range(out.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      auto* block = project_.take_block(scratch);
      for_each_block(begin, end, [&](int64_t first, int count) {
        int64_t corners[kBlock];
        for (int pixel = 0; pixel < count; ++pixel) corners[pixel] = top_left_of(first + pixel, out.cols);
        const int64_t next = top_left_of(first + kBlock, out.cols);
        project_.apply<silu>(
            block, count, {in.floats(2 * kBlock), in.near(next), in.near(next + in.cols), out.near(first)},
            [&corners, in, taps = shrink_.data()](int pixel, int slot, int v) {
              const Vec* w = taps + (slot * in.width / kLanes + v) * 4;
              const int64_t upper = corners[pixel], lower = upper + in.cols;
              return in.get(upper, slot, v) * w[0] + in.get(upper + 1, slot, v) * w[1] + in.get(lower, slot, v) * w[2] +
                     in.get(lower + 1, slot, v) * w[3];
            },
            [=](int pixel, int slot, int v, Vec value) { out.set(first + pixel, slot, v, value); });
        append_skip(skip, out, first, count);
      });
    });
  }

 private:
  Pointwise project_;
  std::vector<Vec> shrink_;
};

const bool kDefined = define_op<UpConcat>("UpConcat", 3, 1) && define_op<DownConcat>("DownConcat", 5, 1);

}  // namespace
}  // namespace fressdet
