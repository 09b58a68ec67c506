// The group's pointwise layer, out[g, j] = sum over h, i of weight[j, i, (h - g) mod 4] * in[h, i], and its gradients.
//
// Over the slots this is a cyclic correlation. Its Fourier form has two real products and a complex one, which takes
// three more: five products of channel matrices, where the plain form has sixteen. With A, B and C the maps from four
// slots to those five planes,
//
//   out = C'(A in . B weight),   in's gradient = A'(C gradient . B weight),   weight's = B'(C gradient . A in).
#include <array>

#include "batch_norm.h"
#include "product.h"

namespace fressdet::training {
namespace {

constexpr int kPlanes = 5;

template <class T>
using Slots = std::array<T, kSlots>;
template <class T>
using Planes = std::array<T, kPlanes>;

struct InputSide {  // A and its transpose
  static ALWAYS_INLINE Planes<Vec> to_planes(const Slots<Vec>& s) {
    const Vec even = s[0] + s[2], odd = s[1] + s[3], real = s[0] - s[2], imaginary = s[1] - s[3];
    return {even + odd, even - odd, real + imaginary, imaginary, real};
  }
  static ALWAYS_INLINE Slots<Vec> to_slots(const Planes<Vec>& p) {
    const Vec even = p[0] + p[1], odd = p[0] - p[1], real = p[2] + p[4], imaginary = p[2] + p[3];
    return {even + real, odd + imaginary, even - real, odd - imaginary};
  }
};

struct OutputSide {  // C and its transpose
  static ALWAYS_INLINE Planes<Vec> to_planes(const Slots<Vec>& s) {
    const Vec even = s[0] + s[2], odd = s[1] + s[3], real = s[0] - s[2], imaginary = s[1] - s[3];
    return {even + odd, even - odd, real + imaginary, real, imaginary};
  }
  static ALWAYS_INLINE Slots<Vec> to_slots(const Planes<Vec>& p) {
    const Vec even = p[0] + p[1], odd = p[0] - p[1], real = p[2] + p[3], imaginary = p[2] + p[4];
    return {even + real, odd + imaginary, even - real, odd - imaginary};
  }
};

ALWAYS_INLINE Planes<float> weight_to_planes(const float* w) {  // B
  const float even = w[0] + w[2], odd = w[1] + w[3], real = w[0] - w[2], imaginary = w[1] - w[3];
  return {(even + odd) / 4, (even - odd) / 4, real / 2, (imaginary - real) / 2, -(imaginary + real) / 2};
}

ALWAYS_INLINE Slots<float> weight_to_slots(const Planes<float>& p) {  // its transpose
  const float even = (p[0] + p[1]) / 4, odd = (p[0] - p[1]) / 4;
  const float real = (p[2] - p[3] - p[4]) / 2, imaginary = (p[3] - p[4]) / 2;
  return {even + real, odd + imaginary, even - real, odd - imaginary};
}

// Five matrices of one shape. Strides are odd numbers of cache lines, so that a column spreads over the cache's sets.
struct Stack {
  int64_t stride, plane_stride;
  float* values = nullptr;

  Stack(int rows, int cols)
      : stride((ceil_div(cols, kLine) | 1) * kLine),
        plane_stride(ceil_div(rows, kTileRows) * kTileRows * stride + kLine) {}

  int64_t floats() const { return kPlanes * plane_stride; }
  float* at(int plane, int row, int col) const { return values + plane * plane_stride + row * stride + col; }
  Rows rows(int plane) const { return {at(plane, 0, 0), stride}; }
  Left left(int plane) const { return {at(plane, 0, 0), stride, 1}; }
  Left transposed(int plane) const { return {at(plane, 0, 0), 1, stride}; }
};

// Zeroed, since a product also reads the padding, where stale subnormal numbers would slow it.
void allocate(std::initializer_list<Stack*> stacks) {
  int64_t floats = 0;
  for (const Stack* stack : stacks) floats += stack->floats();
  float* memory = workspace(Use::kPlanes, floats);
  std::fill_n(memory, floats, 0.0f);
  for (Stack* stack : stacks) {
    stack->values = memory;
    memory += stack->floats();
  }
}

ALWAYS_INLINE Vec load_up_to(const float* from, int room) {
  if (room >= kLanes) return load(from);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1 << room) - 1, from);
#else
  Vec value{};
  for (int lane = 0; lane < room; ++lane) value[lane] = from[lane];
  return value;
#endif
}

// From the slots of a block's pixels to the planes.
template <class Side>
void spread(const float* feature, int pixels, int width, const Stack stack) {
  for (int pixel = 0; pixel < pixels; ++pixel, feature += kSlots * width)
    for (int c = 0; c < width; c += kLanes) {
      Slots<Vec> slots;
      for (int slot = 0; slot < kSlots; ++slot) slots[slot] = load_up_to(feature + slot * width + c, width - c);
      const Planes<Vec> planes = Side::to_planes(slots);
      for (int plane = 0; plane < kPlanes; ++plane) store(stack.at(plane, pixel, c), planes[plane]);
    }
}

// From the planes back to the slots.
template <class Side>
void collect(const Stack stack, int pixels, int width, float* feature) {
  for (int pixel = 0; pixel < pixels; ++pixel, feature += kSlots * width)
    for (int c = 0; c < width; c += kLanes) {
      Planes<Vec> planes;
      for (int plane = 0; plane < kPlanes; ++plane) planes[plane] = load(stack.at(plane, pixel, c));
      const Slots<Vec> slots = Side::to_slots(planes);
      for (int slot = 0; slot < kSlots; ++slot) store_some(feature + slot * width + c, slots[slot], width - c);
    }
}

// A square of the weight, as planes. It lets the weight be read in order, even when the planes are its transpose.
struct Square {
  float planes[kPlanes][kLine][kLine] = {};

  Square(const float* __restrict weight, int64_t row_stride, int rows, int cols) {
    for (int row = 0; row < rows; ++row)
      for (int col = 0; col < cols; ++col) {
        const Planes<float> found = weight_to_planes(weight + row * row_stride + col * kSlots);
        for (int plane = 0; plane < kPlanes; ++plane) planes[plane][row][col] = found[plane];
      }
  }
};

// The weight's planes, each (out_width, width) or its transpose, padded with zeros.
template <bool kTransposed>
Stack weight_planes(const float* weight, int width, int out_width) {
  const int padded = ceil_div(width, kLine) * kLine, out_padded = ceil_div(out_width, kLine) * kLine;
  Stack stack = kTransposed ? Stack(padded, out_padded) : Stack(out_padded, padded);
  stack.values = workspace(Use::kWeights, stack.floats());
  in_parts(out_padded / kLine, [=](Part part) {
    for (int top = part.begin * kLine; top < part.end * kLine; top += kLine)
      for (int left = 0; left < width; left += kLine) {
        const Square square(weight + (int64_t(top) * width + left) * kSlots, kSlots * width,
                            std::min(kLine, out_width - top), std::min(kLine, width - left));
        for (int plane = 0; plane < kPlanes; ++plane)
          for (int row = 0; row < kLine; ++row) {
            float* const to = kTransposed ? stack.at(plane, left + row, top) : stack.at(plane, top + row, left);
            for (int col = 0; col < kLine; ++col)
              to[col] = kTransposed ? square.planes[plane][col][row] : square.planes[plane][row][col];
          }
      }
  });
  return stack;
}

// Narrow layers keep a block in the first cache. Wide ones need more pixels for each pass over their weights.
int block_pixels(const Sizes& sizes) {
  constexpr int kNarrowWeights = 64 * 16, kNarrowBlock = 16, kWideBlock = 48;
  return sizes.width * sizes.out_width <= kNarrowWeights ? kNarrowBlock : kWideBlock;
}

void write_weight_gradient(const std::vector<Stack>& sums, int width, int out_width, float* gradient) {
  in_parts(out_width, [=, &sums](Part part) {
    const Stack all = sums[0];
    for (int row = part.begin; row < part.end; ++row) {
      for (size_t other = 1; other < sums.size(); ++other)
        for (int plane = 0; plane < kPlanes; ++plane)
          for (int col = 0; col < width; col += kLanes)
            add_to(all.at(plane, row, col), load(sums[other].at(plane, row, col)));
      float* __restrict const taps = gradient + int64_t(row) * width * kSlots;
      for (int col = 0; col < width; ++col) {
        Planes<float> planes;
        for (int plane = 0; plane < kPlanes; ++plane) planes[plane] = *all.at(plane, row, col);
        const Slots<float> slots = weight_to_slots(planes);
        for (int slot = 0; slot < kSlots; ++slot) taps[col * kSlots + slot] = slots[slot];
      }
    }
  });
}

}  // namespace

// The weight is (out_width, width, 4).
KERNEL pointwise_forward(const Tensors& values, const Sizes& sizes, const Running& running, double momentum,
                         double epsilon) {
  assert(sizes.slots == kSlots);
  return guarded([&] {
    const int width = sizes.width, out_width = sizes.out_width, most = block_pixels(sizes);
    const Stack weights = weight_planes<true>(values.weight, width, out_width);
    const Input input(values, sizes, sizes.pixels());
    Output output(values, sizes, sizes.pixels());
    in_parts(sizes.pixels(), [&](Part part) {
      Stack ins(most, width), outs(most, out_width);
      allocate({&ins, &outs});
      float* const buffer = workspace(Use::kBuffers, most * input.span());
      for (int64_t first = part.begin; first < part.end; first += most) {
        const Block block{first, int(std::min<int64_t>(most, part.end - first))};
        Upcoming upcoming;
        upcoming.add(input.stored(block) + most * input.span(), most * input.span());
        upcoming.add(output.stored(block), most * output.span());
        upcoming.spread_over(kPlanes * count_tiles(most, out_width));

        spread<InputSide>(input.read(block, buffer), block.pixels, width, ins);
        for (int plane = 0; plane < kPlanes; ++plane)
          multiply<Into::kReplace>(ins.left(plane), weights.rows(plane), block.pixels, width, out_width,
                                   outs.rows(plane), upcoming);
        collect<OutputSide>(outs, block.pixels, out_width, output.stored(block));
        output.note(part, block);
      }
    });
    output.write_statistics(running, momentum, epsilon);
  });
}

KERNEL pointwise_backward(const Tensors& values, const Tensors& gradients, const Sizes& sizes) {
  assert(sizes.slots == kSlots);
  return guarded([&] {
    const int width = sizes.width, out_width = sizes.out_width, most = block_pixels(sizes);
    const Stack weights = weight_planes<false>(values.weight, width, out_width);
    Input input(values, sizes, sizes.pixels());
    const OutputGradient out_gradient(values, gradients, sizes);
    const int64_t span = input.span(), out_span = out_gradient.span();
    std::vector<Stack> sums(count_parts(sizes.pixels()), Stack(out_width, width));
    float* const sum_memory = workspace(Use::kSums, sums.size() * sums[0].floats());
    in_parts(sizes.pixels(), [&](Part part) {
      Stack& sum = sums[part.index];
      sum.values = sum_memory + part.index * sum.floats();
      std::fill_n(sum.values, sum.floats(), 0.0f);
      Stack ins(most, width), outs(most, out_width);
      allocate({&ins, &outs});
      float* const slopes = workspace(Use::kBuffers, most * (span + std::max(span, out_span)));
      float* const buffer = slopes + most * span;
      for (int64_t first = part.begin; first < part.end; first += most) {
        const Block block{first, int(std::min<int64_t>(most, part.end - first))};
        Upcoming upcoming;
        upcoming.add(values.in + (first + most) * span, most * span);
        upcoming.add(gradients.out + (first + most) * out_span, most * out_span);
        if (values.out_statistics) upcoming.add(values.out + (first + most) * out_span, most * out_span);
        upcoming.add(gradients.in + first * span, most * span);
        upcoming.spread_over(kPlanes * (count_tiles(out_width, width) + count_tiles(most, width)));

        spread<InputSide>(input.read(block, buffer, slopes), block.pixels, width, ins);
        spread<OutputSide>(out_gradient.read(block, buffer), block.pixels, out_width, outs);
        for (int plane = 0; plane < kPlanes; ++plane) {
          multiply<Into::kAdd>(outs.transposed(plane), ins.rows(plane), out_width, block.pixels, width, sum.rows(plane),
                               upcoming);
          multiply<Into::kReplace>(outs.left(plane), weights.rows(plane), block.pixels, out_width, width,
                                   ins.rows(plane), upcoming);
        }
        collect<InputSide>(ins, block.pixels, width, gradients.in + first * span);
        input.pass_back(part, block, slopes, gradients);
      }
    });
    write_weight_gradient(sums, width, out_width, gradients.weight);
    input.write_norm_gradients(gradients);
  });
}

}  // namespace fressdet::training
