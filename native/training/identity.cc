// A layer with no linear map. It ends a chain by applying the last norm, or starts one by gathering statistics.
#include "batch_norm.h"

namespace fressdet::training {
namespace {

constexpr int kBlockPixels = 16;
static_assert(kBlockPixels % 4 == 0, "Input::read writes four pixels at a time");

}  // namespace

KERNEL identity_forward(const Tensors& values, const Sizes& sizes, const Running& running, double momentum,
                        double epsilon) {
  assert(sizes.out_width == sizes.width);
  return guarded([&] {
    const Input input(values, sizes, sizes.pixels());
    Output output(values, sizes, sizes.pixels());
    in_parts(sizes.pixels(), [&](Part part) {
      float* const buffer = workspace(Use::kBuffers, kBlockPixels * input.span());
      for (int64_t first = part.begin; first < part.end; first += kBlockPixels) {
        const Block block{first, int(std::min<int64_t>(kBlockPixels, part.end - first))};
        float* const out = output.stored(block);
        const float* const activated = input.read(block, block.pixels == kBlockPixels ? out : buffer);
        if (activated != out) std::copy_n(activated, block.pixels * input.span(), out);
        output.note(part, block);
      }
    });
    output.write_statistics(running, momentum, epsilon);
  });
}

KERNEL identity_backward(const Tensors& values, const Tensors& gradients, const Sizes& sizes) {
  assert(sizes.out_width == sizes.width);
  return guarded([&] {
    Input input(values, sizes, sizes.pixels());
    const OutputGradient out_gradient(values, gradients, sizes);
    in_parts(sizes.pixels(), [&](Part part) {
      const int64_t span = input.span();
      float* const buffer = workspace(Use::kBuffers, 2 * kBlockPixels * span);
      float* const slopes = buffer + kBlockPixels * span;
      for (int64_t first = part.begin; first < part.end; first += kBlockPixels) {
        const Block block{first, int(std::min<int64_t>(kBlockPixels, part.end - first))};
        input.read(block, buffer, slopes);
        std::copy_n(out_gradient.read(block, buffer), block.pixels * span, gradients.in + first * span);
        input.pass_back(part, block, slopes, gradients);
      }
    });
    input.write_norm_gradients(gradients);
  });
}

}  // namespace fressdet::training
