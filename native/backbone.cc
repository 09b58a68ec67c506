// The backbone's layers between the stages: the merges and the pyramid pool.
#include "pointwise.h"

namespace fressdet {
namespace {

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
    call.for_each_range(out.pixels(), kBlock, [&](int64_t begin, int64_t end) {
      Scratch scratch;
      const Feature pooled = scratch.take_feature(1, kBlock, in.width);
      void* block = take_block(scratch, pool_first_);
      for_each_block(begin, end, [&](int64_t first, int count) { merge(block, pooled, in, first, count, out); });
    });
  }

 private:
  void merge(void* block, const Feature pooled, const Feature in, int64_t first, int count, const Feature out) const {
    const int half = in.vectors(), offsets[] = {0, 1, in.cols, in.cols + 1};
    int64_t corners[kBlock];
    for (int pixel = 0; pixel < count; ++pixel) {
      corners[pixel] = top_left_of(first + pixel, out.cols);
      for (int at = 0; at < in.floats(1); at += kLanes) {
        const auto cell = [&](int number) { return load(in.pixel(corners[pixel] + offsets[number]) + at); };
        store(pooled.pixel(pixel) + at, 0.25f * ((cell(0) + cell(3)) + (cell(1) + cell(2))));
      }
    }
    pool_first_.apply(block, Pixels(pooled, 0, count), {out.floats(kBlock), out.near(first + kBlock)},
                      [=](int pixel, int v, const Bundle& values) {
                        out.set(first + pixel, v, silu(values));
                        out.set(first + pixel, half + v, Bundle{});
                      });
    const auto add_quarter = [=](int pixel, int v, const Bundle& values) {
      const Bundle quarter = bundle_of([](int) { return splat(0.25f); });
      out.set(first + pixel, half + v, multiply_add(silu(values), quarter, out.slots(first + pixel, half + v)));
    };
    const int64_t next = top_left_of(first + kBlock, out.cols);
    for (int cell = 0; cell < 4; ++cell) {
      const Ahead quarter_of_next(in.floats(kBlock), in.near(next + cell / 2 * in.cols + cell % 2 * kBlock));
      pool_last_.apply(block, Pixels(count, [&](int pixel) { return in.pixel(corners[pixel] + offsets[cell]); }),
                       quarter_of_next, add_quarter);
    }
  }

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
      void* block = take_block(scratch, project_);
      for_each_block(begin, end, [&](int64_t first, int count) {
        project_.apply(block, Pixels(out, first, count), {},
                       [=](int pixel, int v, const Bundle& values) { out.set(first + pixel, v, silu(values)); });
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

const bool kBackboneIsDefined = define_op<PatchMerge>("PatchMerge", 5) && define_op<PyramidPool>("PyramidPool", 3);

}  // namespace
}  // namespace fressdet
