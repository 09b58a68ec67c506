// A whole stage: x += project(warp(norm(x))), then x += reduce(filter(expand(norm(x)))).
#include "depthwise.h"
#include "norm.h"
#include "warp.h"

namespace fressdet {
namespace {

template <class MlpLayer>
class Stage : public Kernel {
 public:
  explicit Stage(const Constants& constants)
      : width_(constants(1, {kAny}).size(0)),
        warp_norm_(constants, 1, width_),
        warp_(constants, 3, width_),
        project_(constants, 6, width_, width_, false),
        mlp_norm_(constants, 7, width_),
        expand_(constants, 9, width_, kAny, true),
        filter_(constants, 11, expand_.width()),
        reduce_(constants, 13, expand_.width(), width_, true) {}

  void run(const Call& call) const override {
    const Feature in = call.feature(0, width_), out = call.output_like(0, in);
    for_each_strip(call, in, kWidest, [&](Strip strip, const ClaimRow& claim) { run_strip(in, out, strip, claim); });
  }

 private:
  static constexpr int kWidest = 94;

  void run_strip(const Feature in, const Feature out, const Strip strip, const ClaimRow& claim_row) const {
    Scratch scratch;
    const int left = std::max(strip.left - 1, 0), right = std::min(strip.right + 1, in.cols);
    const RowRing ring(scratch, in, strip, 1, expand_.vectors());
    const PixelBlock filtered(scratch, expand_.vectors());
    const Feature normed = scratch.take_feature(1, kBlock + 1, width_),
                  warped = scratch.take_feature(1, kBlock, width_);
    // The first residual sum of the last two rows, which the second one adds to a row later.
    const Feature sums = scratch.take_feature(2, right - left, width_);
    void* block = take_block(scratch, warp_, project_, expand_, reduce_);

    const auto expand_row = [&](int y) {
      if (!ring.begin_row(y)) return;
      for_each_block(left, right, [&](int x, int count) {
        const int64_t first = in.index(strip.image, y, x), sum = sums.index(0, y % 2, x - left);
        warp_norm_.apply(in, first, count, normed);
        warp_.apply(block, normed, count, warped);
        project_.apply(block, Pixels(warped, 0, count), {}, [=](int pixel, int v, const Bundle& values) {
          sums.set(sum + pixel, v, add(in.slots(first + pixel, v), values));
        });
        mlp_norm_.apply(sums, sum, count, normed);
        expand_.apply(
            block, Pixels(normed, 0, count), {in.floats(count), in.near(first + in.cols), out.near(first)},
            [x, row = ring.row(y)](int pixel, int v, const Bundle& values) { row.set(x + pixel, v, gelu(values)); });
      });
    };
    const auto reduce_row = [&](int y) {
      for_each_block(strip.left, strip.right, [&](int x, int count) {
        const int64_t first = in.index(strip.image, y, x), sum = sums.index(0, y % 2, x - left);
        filter_.apply(ring, y, x, count, filtered);
        reduce_.apply(block, filtered.first(count), {}, [=](int pixel, int v, const Bundle& values) {
          out.set(first + pixel, v, add(sums.slots(sum + pixel, v), gelu(values)));
        });
      });
    };

    expand_row(strip.top - 1);
    expand_row(strip.top);
    for (int y = strip.top; claim_row(); ++y) {
      expand_row(y + 1);
      reduce_row(y);
    }
  }

  int width_;
  LayerNorm warp_norm_;
  SpectralWarp warp_;
  Pointwise project_;
  LayerNorm mlp_norm_;
  MlpLayer expand_;
  Depthwise<gelu> filter_;
  MlpLayer reduce_;
};

// Eight bits save a narrow stage little time, and its rounding would pass through every later warp.
Kernel* create_stage(const Constants& constants) {
  constexpr int kNarrow = 16;
  if (constants(1, {kAny}).size(0) <= kNarrow) return new Stage<Pointwise>(constants);
  return new Stage<CoarsePointwise>(constants);
}

const bool kStageIsDefined = define_op("Stage", 15, create_stage);

}  // namespace
}  // namespace fressdet
