// The rest of a stage after the warp: its projection, both residuals, and the MLP.
#include "depthwise.h"

namespace fressdet {
namespace {

class StageMlp : public Kernel {
 public:
  explicit StageMlp(const Constants& constants)
      : project_(constants, 2, kAny, kAny, false),
        norm_(constants, 3, project_.width()),
        expand_(constants, 5, project_.width(), kAny, true),
        filter_(constants, 7, expand_.width()),
        reduce_(constants, 9, expand_.width(), project_.width(), true) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, project_.width()), warped = call.feature(1, in, project_.in());
    const Feature out = call.output_like(0, in);
    for_each_strip(call, in, kWidest, [&](Strip strip) { run_strip(in, warped, out, strip); });
  }

 private:
  static constexpr int kWidest = 94;

  void run_strip(const Feature in, const Feature warped, const Feature out, const Strip strip) const {
    Scratch scratch;
    const int left = std::max(strip.left - 1, 0), right = std::min(strip.right + 1, in.cols), cols = right - left;
    const RowRing ring(scratch, in, strip, 1, expand_.vectors());
    const PixelBlock filtered(scratch, expand_.vectors());
    // The first residual sum of the last two rows, which the second one adds to a row later.
    const Feature sums{scratch.take<float>(size_t(2) * cols * kSlots * in.width), 1, 2, cols, in.width};
    const Feature normed{scratch.take<float>(size_t(kBlock) * kSlots * in.width), 1, 1, kBlock, in.width};
    auto *project_block = project_.take_block(scratch), *expand_block = expand_.take_block(scratch);
    auto* reduce_block = reduce_.take_block(scratch);

    for (int y = strip.top - 1; y <= strip.bottom; ++y) {
      if (ring.begin_row(y))
        for_each_block(left, right, [&](int x, int count) {
          const int64_t first = in.index(strip.image, y, x), sum = sums.index(0, y % 2, x - left);
          project_.apply(
              project_block, count, {}, [=](int pixel, int slot, int v) { return warped.get(first + pixel, slot, v); },
              [=](int pixel, int slot, int v, Vec value) {
                sums.set(sum + pixel, slot, v, in.get(first + pixel, slot, v) + value);
              });
          norm_.apply(sums.pixel(sum), normed.data, count);
          expand_.apply<gelu>(
              expand_block, count,
              {in.floats(count), in.near(first + in.cols), warped.near(first + in.cols), out.near(first)},
              [=](int pixel, int slot, int v) { return normed.get(pixel, slot, v); },
              [x, row = ring.row(y)](int pixel, int slot, int v, Vec value) { row.at(x + pixel, slot, v) = value; });
        });
      if (y > strip.top)
        for_each_block(strip.left, strip.right, [&](int x, int count) {
          const int64_t first = in.index(strip.image, y - 1, x), sum = sums.index(0, (y - 1) % 2, x - left);
          filter_.apply<gelu>(ring, y - 1, count, [=](int pixel) { return x + pixel; }, filtered);
          reduce_.apply<gelu>(reduce_block, count, {}, filtered, [=](int pixel, int slot, int v, Vec value) {
            out.set(first + pixel, slot, v, sums.get(sum + pixel, slot, v) + value);
          });
        });
    }
  }

  Pointwise project_;
  LayerNorm norm_;
  Pointwise expand_;
  Depthwise filter_;
  Pointwise reduce_;
};

const bool kDefined = define_op<StageMlp>("StageMlp", 11, 1);

}  // namespace
}  // namespace fressdet
