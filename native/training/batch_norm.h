// A layer of a chain, and the two halves of batch norm that surround its linear map.
//
// Memory is slower than the arithmetic here, so no norm or activation has a pass of its own. A layer gathers the
// statistics of its output as it writes each block, and the next layer normalises and activates each block as it reads
// it:
//
//   in -> norm and activation, by in_statistics -> linear map -> out, out_statistics
//
// The statistics are tensors in autograd's graph like any other, so their gradient comes back to the layer that made
// them.
#pragma once

#include "parallel.h"

namespace fressdet::training {

// A layer's tensors, or the gradient at each. Statistics are (2, width): the means, then the deviations' reciprocals.
struct Tensors {
  float* in;
  float* in_statistics;  // with the next two, null if the input is to be taken as it is
  float* norm_weight;
  float* norm_bias;
  float* weight;
  float* out;
  float* out_statistics;  // null if no norm follows
};

// A feature is (images, rows, cols, slots, width). Next to a norm, slots * width is a whole number of vectors.
struct Sizes {
  int64_t images, rows, cols, slots, width, out_width;
  int64_t is_gelu;  // else the input's activation is SiLU

  int64_t pixels() const { return images * rows * cols; }
};

// The running statistics of the norm that follows, which a forward pass updates.
struct Running {
  float* mean;
  float* variance;
};

// Consecutive pixels, counted through the batch.
struct Block {
  int64_t first;
  int pixels;
};

// Two sums for each place in a pixel, kept apart for each thread's part.
class ChannelSums {
 public:
  ChannelSums(int64_t items, int64_t span, int64_t width) : sums_(items, 2 * span), span_(span), width_(width) {}

  double* of(const Part& part, int which) { return sums_.of(part) + which * span_; }
  double total(int which, int channel) const;

 private:
  PartSums sums_;
  int64_t span_, width_;
};

// A layer's input. A span is the floats of one pixel, and so the stride between pixels. Buffers must hold a block,
// rounded up to four pixels. `items` is what the kernel gives to `in_parts`.
class Input {
 public:
  Input(const Tensors& values, const Sizes& sizes, int64_t items);

  int64_t span() const { return span_; }
  bool is_normed() const { return values_.in_statistics; }
  const float* stored(Block block) const { return values_.in + block.first * span_; }

  // Returns the block, activated. For the backward pass, also writes the activation's derivative to `slopes`.
  const float* read(Block block, float* buffer, float* slopes = nullptr) const;

  // Turns the gradient at an activated block, which is in `gradients.in`, into the one at the stored block.
  void pass_back(const Part& part, Block block, const float* slopes, const Tensors& gradients);

  void write_norm_gradients(const Tensors& gradients) const;

 private:
  template <bool kGelu, bool kSlopes>
  void activate(Block block, float* buffer, float* slopes) const;

  Tensors values_;
  Sizes sizes_;
  int64_t span_;
  std::vector<float> means_, scales_, biases_;  // for each place in a pixel
  ChannelSums sums_;
};

// A layer's output, in the forward pass.
class Output {
 public:
  Output(const Tensors& values, const Sizes& sizes, int64_t items);

  int64_t span() const { return span_; }
  float* stored(Block block) const { return values_.out + block.first * span_; }

  // Adds a block that was just written to the statistics.
  void note(const Part& part, Block block);

  void write_statistics(const Running& running, double momentum, double epsilon) const;

 private:
  Tensors values_;
  Sizes sizes_;
  int64_t span_;
  ChannelSums sums_;
};

// The gradient at a layer's output: what reaches it directly, and what reaches it through its statistics.
class OutputGradient {
 public:
  OutputGradient(const Tensors& values, const Tensors& gradients, const Sizes& sizes);

  int64_t span() const { return span_; }
  const float* read(Block block, float* buffer) const;

 private:
  const float *out_, *direct_;
  int64_t span_;
  std::vector<float> means_, levels_, trends_;  // for each place in a pixel
};

}  // namespace fressdet::training
