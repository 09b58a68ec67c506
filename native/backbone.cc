// The backbone's layers between the stages: the lift, the merges and the pyramid pool.
#include "depthwise.h"

namespace fressdet {
namespace {

class Lift : public Kernel {
 public:
  explicit Lift(const Constants& constants) : Lift(constants, constants(1, {kAny, kAny, kPatch, kPatch})) {}

  void run(const Call& call) const override {
    const Tensor image = call.input(0, {kAny, bands_, kAny, kAny});
    require(image.size(2) % 32 == 0 && image.size(3) % 32 == 0, "an image whose sides are multiples of 32");
    const Feature out = call.output_feature(0, image.size(0), image.size(2) / kPatch, image.size(3) / kPatch, width_);
    const int64_t pitch = image.size(3), plane = image.size(2) * pitch;
    call.for_each_range(int64_t(out.batch) * out.rows, 1, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      Vec *block = scratch.take(matrix_.layer_operands()), *results = scratch.take(out.floats(kBlock) / kLanes);
      for (int64_t line = begin; line < end; ++line)
        for_each_block(0, out.cols, [&](int x, int count) {
          const float* corner = image.data + line / out.rows * bands_ * plane + (line % out.rows * pitch + x) * kPatch;
          for (int k = 0; k < bands_ * kPatch * kPatch; k += kPatch) {
            const float* from = corner + k / (kPatch * kPatch) * plane + k / kPatch % kPatch * pitch;
            float* to = reinterpret_cast<float*>(block + k / kLanes * kBlock) + k % kLanes;
            for (int pixel = 0; pixel < count; ++pixel)
              std::memcpy(to + pixel * kLanes, from + pixel * kPatch, kPatch * sizeof(float));
          }
          float* to = out.pixel(line * out.cols + x);
          const int size = kSlots * width_, runs = bands_ * kPatch;
          matrix_.multiply(block, count, {out.floats(kBlock), out.near(line * out.cols + x + kBlock)},
                           [=, bias = bias_.data()](int pixel, int v, const Vec* sum) {
                             results[pixel * size / kLanes + v] = *sum + bias[v];
                           });
          for (int run = 0; run < runs; ++run)
            for (int at = 0; at < kBlock * kPatch; at += kLineFloats)
              prefetch(corner, run / kPatch * plane + run % kPatch * pitch + kBlock * kPatch + at);
          activate<silu>(results, count * size / kLanes);
          std::memcpy(to, results, out.floats(count) * sizeof(float));
        });
    });
  }

 private:
  static constexpr int kPatch = 4;

  Lift(const Constants& constants, const Tensor& kernel)
      : bands_(kernel.size(1)),
        width_(kernel.size(0) / kSlots),
        matrix_(bands_ * kPatch * kPatch, kSlots * width_,
                [&](int, int k, int n) { return kernel.data[int64_t(n) * bands_ * kPatch * kPatch + k]; }),
        bias_(to_vectors(constants(2, {kSlots * width_}))) {}

  int bands_, width_;
  Matrix<1, Float32> matrix_;  // raw pixels need more digits than bfloat16 has
  std::vector<Vec> bias_;
};

class PatchMerge : public Kernel {
 public:
  explicit PatchMerge(const Constants& constants)
      : pool_first_(constants, 1, kAny, kAny, true),
        pool_last_(constants, 3, pool_first_.in(), pool_first_.in(), true) {
    require(pool_first_.width() == pool_first_.in(), "a square projection");
  }

  void run(const Call& call) const override {
    const Feature in = call.feature(0, pool_first_.in());
    require(in.rows % 2 == 0 && in.cols % 2 == 0, "a map of even size");
    const Feature out = call.output_feature(0, in.batch, in.rows / 2, in.cols / 2, 2 * in.width);
    const int vectors = pool_first_.vectors();
    call.for_each_range(out.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      auto* block = pool_first_.take_block(scratch);
      for_each_block(begin, end, [&](int64_t first, int count) {
        int64_t corners[kBlock];
        for (int pixel = 0; pixel < count; ++pixel) corners[pixel] = top_left_of(first + pixel, out.cols);
        const int64_t* corner = corners;
        pool_first_.apply<silu>(
            block, count, {},
            [=](int pixel, int slot, int v) {
              const int64_t upper = corner[pixel], lower = upper + in.cols;
              return 0.25f * ((in.get(upper, slot, v) + in.get(upper + 1, slot, v)) +
                              (in.get(lower, slot, v) + in.get(lower + 1, slot, v)));
            },
            [=](int pixel, int slot, int v, Vec value) {
              out.set(first + pixel, slot, v, value);
              out.set(first + pixel, slot, vectors + v, Vec{});
            });
        const int64_t next = top_left_of(first + kBlock, out.cols);
        for (const int offset : {0, 1, in.cols, in.cols + 1})
          pool_last_.apply<silu>(
              block, count,
              {in.floats(kBlock), in.near(next + offset + offset % 2 * (kBlock - 1)),
               offset ? nullptr : out.near(first + kBlock)},
              [=](int pixel, int slot, int v) { return in.get(corner[pixel] + offset, slot, v); },
              [=](int pixel, int slot, int v, Vec value) {
                out.set(first + pixel, slot, vectors + v, out.get(first + pixel, slot, vectors + v) + 0.25f * value);
              });
      });
    });
  }

 private:
  Pointwise pool_first_, pool_last_;
};

class PyramidPool : public Kernel {
 public:
  explicit PyramidPool(const Constants& constants) : project_(constants, 1, kAny, kAny, true) {
    require(project_.in() % 64 == 0, "a width that splits into four whole vectors");
  }

  void run(const Call& call) const override {
    const Feature in = call.feature(0, project_.in());
    const Feature out = call.output_feature(0, in.batch, in.rows, in.cols, project_.width());
    const int quarter = in.width / 4 / kLanes, area = in.rows * in.cols;
    // The output's memory can hold the pooled channels, as a pixel is read whole before it is written.
    require(out.width == in.width, "a square projection");
    call.for_each_task(in.batch * kSlots * quarter, [&](int task) {
      const int v = task % quarter, slot = task / quarter % kSlots;
      const int64_t first = in.index(task / quarter / kSlots, 0, 0);
      Scratch scratch;
      Vec *plane = scratch.take(area), *across = scratch.take(area);
      for (int part = 0; part < 4; ++part) {
        for (int at = 0; at < area; ++at)
          plane[at] = in.get(first + at, slot, part * quarter + v) + (part > 1 ? plane[at] : Vec{});
        if (part > 0) {
          for (int y = 0; y < in.rows; ++y) slide_maximum(plane + y * in.cols, across + y * in.cols, in.cols, 1);
          for (int x = 0; x < in.cols; ++x) slide_maximum(across + x, plane + x, in.rows, in.cols);
        }
        for (int at = 0; at < area; ++at) out.set(first + at, slot, part * quarter + v, plane[at]);
      }
    });
    call.for_each_range(in.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      auto* block = project_.take_block(scratch);
      for_each_block(begin, end, [&](int64_t first, int count) {
        project_.apply<silu>(
            block, count, {}, [=](int pixel, int slot, int v) { return out.get(first + pixel, slot, v); },
            [=](int pixel, int slot, int v, Vec value) { out.set(first + pixel, slot, v, value); });
      });
    });
  }

 private:
  static constexpr int kReach = 2;

  static void slide_maximum(const Vec* from, Vec* to, int count, int step) {
    for (int index = 0; index < count; ++index) {
      Vec best = from[index * step];
      for (int near = std::max(index - kReach, 0); near <= std::min(index + kReach, count - 1); ++near)
        best = max(best, from[near * step]);
      to[index * step] = best;
    }
  }

  Pointwise project_;
};

const bool kDefined = define_op<Lift>("Lift", 3, 1) && define_op<PatchMerge>("PatchMerge", 5, 1) &&
                      define_op<PyramidPool>("PyramidPool", 3, 1);

}  // namespace
}  // namespace fressdet
