// The pyramid's changes of scale.
#include "depthwise.h"

namespace fressdet {
namespace {

constexpr int kTaps = 4;  // of a 2x2 kernel

// Doubles a map's sides, by a 2x2 transposed convolution within each slot.
class Up : public Kernel {
 public:
  enum Input { kFeature, kKernel, kInputs };

  explicit Up(const Constants& constants) : Up(constants(kKernel, {kAny, kTaps, kAny})) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(kFeature, project_.in());
    const Feature out = call.output_feature(0, in.batch, 2 * in.rows, 2 * in.cols, project_.width() / kTaps);
    call.for_each_range(in.pixels(), kPixels, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      void* block = take_block(scratch, project_);
      for_each_block(begin, end, [&](int64_t first, int count) { run_block(block, in, first, count, out); }, kPixels);
    });
  }

 private:
  static constexpr int kPixels = kBlock / kSlots;
  // Turning a 2x2 kernel only moves its taps, so one matrix serves every slot.
  static constexpr int kTapOfCell[kSlots][kTaps] = {{0, 1, 2, 3}, {1, 3, 0, 2}, {3, 2, 1, 0}, {2, 0, 3, 1}};

  explicit Up(const Tensor& kernel) : project_({kernel.data, {1, kernel.size(0), kTaps * kernel.shape[2]}}) {
    for (int v = 0, tap_vectors = ceil_div(project_.vectors(), kTaps); v < project_.vectors(); ++v)
      places_.push_back({v / tap_vectors, v % tap_vectors * kLanes});
  }

  // Each slot of each pixel is one row of the product.
  void run_block(void* block, const Feature in, int64_t first, int count, const Feature out) const {
    assert(count <= kPixels);
    const int row_stride = out.cols, offsets[kTaps] = {0, 1, row_stride, row_stride + 1};
    float* targets[kBlock][kTaps];
    for (int pixel = 0; pixel < count; ++pixel) {
      const int64_t corner = top_left_of(first + pixel, in.cols);
      for (int slot = 0; slot < kSlots; ++slot)
        for (int cell = 0; cell < kTaps; ++cell)
          targets[pixel * kSlots + slot][kTapOfCell[slot][cell]] = out.pixel(corner + offsets[cell]) + slot * out.width;
    }
    const int64_t next = top_left_of(first + kPixels, in.cols);
    project_.apply(block, Pixels(count * kSlots, [&](int row) { return in.pixel(first) + row * in.width; }),
                   {out.floats(2 * kPixels), out.near(next), out.near(next + row_stride), in.near(first + kPixels)},
                   [&targets, places = places_.data()](int row, int v, Vec value) {
                     store(targets[row][places[v].tap] + places[v].channel, value);
                   });
  }

  struct Place {
    int tap, channel;
  };

  CoarseLinear project_;
  std::vector<Place> places_;  // of each vector of the product
};

// Halves a map's sides, by a 2x2 depthwise filter and then a projection.
class Down : public Kernel {
 public:
  enum Input { kFeature, kShrinkKernel, kProjectTaps, kProjectBias, kInputs };

  explicit Down(const Constants& constants)
      : project_(constants, kProjectTaps, kAny, kAny, Bias::kNextInput),
        shrink_(depthwise_taps(constants, kShrinkKernel, project_.in(), 2)) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(kFeature, project_.in());
    require(in.rows % 2 == 0 && in.cols % 2 == 0, "a map of even size");
    const Feature out = call.output_feature(0, in.batch, in.rows / 2, in.cols / 2, project_.width());
    call.for_each_range(out.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      const Feature shrunk = scratch.take_feature(1, kBlock, in.width);
      void* block = take_block(scratch, project_);
      for_each_block(begin, end, [&](int64_t first, int count) {
        for (int pixel = 0; pixel < count; ++pixel)
          shrink(in, top_left_of(first + pixel, out.cols), shrunk.pixel(pixel));
        const int64_t next = top_left_of(first + kBlock, out.cols);
        project_.apply(block, Pixels(shrunk, 0, count), {in.floats(2 * kBlock), in.near(next), in.near(next + in.cols)},
                       [=](int pixel, int v, const Bundle& values) { out.set(first + pixel, v, silu(values)); });
      });
    });
  }

 private:
  void shrink(const Feature in, int64_t corner, float* to) const {
    const float* cells[] = {in.pixel(corner), in.pixel(corner + 1), in.pixel(corner + in.cols),
                            in.pixel(corner + in.cols + 1)};
    const Vec* taps = shrink_.data();
    for (int at = 0; at < in.floats(1); at += kLanes, taps += kTaps) {
      Vec sum = load(cells[0] + at) * taps[0];
      for (int tap = 1; tap < kTaps; ++tap) sum = multiply_add(load(cells[tap] + at), taps[tap], sum);
      store(to + at, sum);
    }
  }

  CoarsePointwise project_;
  std::vector<Vec> shrink_;
};

const bool kNeckIsDefined = define_op<Up>("Up", Up::kInputs) && define_op<Down>("Down", Down::kInputs);

}  // namespace
}  // namespace fressdet
