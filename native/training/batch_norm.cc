#include "batch_norm.h"

#include <cmath>

#include "curves.h"

namespace fressdet::training {
namespace {

constexpr int kAhead = 1024;  // floats between a read and the line that it asks the cache for

double samples(const Sizes& sizes) { return double(sizes.pixels()) * sizes.slots; }

// One value for each place in a pixel, from a function of the channel.
template <class Function>
std::vector<float> over_slots(int64_t slots, int64_t width, Function of_channel) {
  std::vector<float> values(slots * width);
  for (int channel = 0; channel < width; ++channel) values[channel] = of_channel(channel);
  for (int slot = 1; slot < slots; ++slot) std::copy_n(values.begin(), width, values.begin() + slot * width);
  return values;
}

}  // namespace

double ChannelSums::total(int which, int channel) const {
  double sum = 0;
  for (int64_t place = channel; place < span_; place += width_) sum += sums_.total(which * span_ + place);
  return sum;
}

Input::Input(const Tensors& values, const Sizes& sizes, int64_t items)
    : values_(values), sizes_(sizes), span_(sizes.slots * sizes.width), sums_(items, span_, sizes.width) {
  if (!is_normed()) return;
  assert(is_whole_vectors(span_));
  const float* const reciprocals = values.in_statistics + sizes.width;
  means_ = over_slots(sizes.slots, sizes.width, [&](int c) { return values.in_statistics[c]; });
  scales_ = over_slots(sizes.slots, sizes.width, [&](int c) { return reciprocals[c] * values.norm_weight[c]; });
  biases_ = over_slots(sizes.slots, sizes.width, [&](int c) { return values.norm_bias[c]; });
}

template <bool kGelu, bool kSlopes>
void Input::activate(Block block, float* buffer, float* slopes) const {
  const float *in = stored(block), *means = means_.data(), *scales = scales_.data(), *biases = biases_.data();
  const int64_t span = span_, last = (block.pixels - 1) * span;
  for (int64_t start = 0; start <= last; start += kBundle * span) {
    // Past the block's end, its last pixel stands in.
    const float* const pixels[] = {in + start, in + std::min(start + span, last), in + std::min(start + 2 * span, last),
                                   in + std::min(start + 3 * span, last)};
    for (int64_t at = 0; at < span; at += kLanes) {
      // Each step reads four vectors, so it prefetches four, in the order in which the next four pixels are stored.
      const float* const upcoming = in + start + kBundle * (span + at) + kAhead;
      for (int part = 0; part < kBundle; ++part) __builtin_prefetch(upcoming + part * kLanes);
      const Bundle raw{{load(pixels[0] + at), load(pixels[1] + at), load(pixels[2] + at), load(pixels[3] + at)}};
      const Bundle normal = (raw - load(means + at)) * load(scales + at) + load(biases + at);
      if (kSlopes) {
        const Point point = kGelu ? gelu_with_slope(normal) : silu_with_slope(normal);
        store_four(buffer + start + at, span, point.value);
        store_four(slopes + start + at, span, point.slope);
      } else {
        store_four(buffer + start + at, span, kGelu ? gelu(normal) : silu(normal));
      }
    }
  }
}

const float* Input::read(Block block, float* buffer, float* slopes) const {
  if (!is_normed()) return stored(block);
  if (sizes_.is_gelu) {
    slopes ? activate<true, true>(block, buffer, slopes) : activate<true, false>(block, buffer, slopes);
  } else {
    slopes ? activate<false, true>(block, buffer, slopes) : activate<false, false>(block, buffer, slopes);
  }
  return buffer;
}

void Input::pass_back(const Part& part, Block block, const float* slopes, const Tensors& gradients) {
  if (!is_normed()) return;
  const int64_t span = span_, floats = block.pixels * span;
  const float* const in = stored(block);
  float* const gradient = gradients.in + block.first * span;
  for (int64_t place = 0; place < span; place += kLanes) {
    const Vec mean = load(&means_[place]), scale = load(&scales_[place]);
    Vec plain{}, weighted{};
    for (int64_t at = place; at < floats; at += span) {
      const Vec at_norm = load(gradient + at) * load(slopes + at);
      plain += at_norm;
      weighted += at_norm * (load(in + at) - mean);
      store(gradient + at, at_norm * scale);
    }
    add_lanes(sums_.of(part, 0) + place, plain);
    add_lanes(sums_.of(part, 1) + place, weighted);
  }
}

void Input::write_norm_gradients(const Tensors& gradients) const {
  if (!is_normed()) return;
  for (int c = 0, width = sizes_.width; c < width; ++c) {
    const double plain = sums_.total(0, c), weighted = sums_.total(1, c);
    gradients.norm_bias[c] = plain;
    gradients.norm_weight[c] = weighted * values_.in_statistics[width + c];
    gradients.in_statistics[c] = -plain * scales_[c];
    gradients.in_statistics[width + c] = weighted * values_.norm_weight[c];
  }
}

Output::Output(const Tensors& values, const Sizes& sizes, int64_t items)
    : values_(values), sizes_(sizes), span_(sizes.slots * sizes.out_width), sums_(items, span_, sizes.out_width) {
  assert(!values.out_statistics || is_whole_vectors(span_));
}

void Output::note(const Part& part, Block block) {
  if (!values_.out_statistics) return;
  const int64_t span = span_, floats = block.pixels * span;
  const float* const out = stored(block);
  double *const sums = sums_.of(part, 0), *const squares = sums_.of(part, 1);
  for (int64_t place = 0; place < span; place += kLanes) {
    // Taken about the block's first pixel, float squares keep their digits however far the mean is from zero.
    const Vec origin = load(out + place);
    Vec sum{}, square{};
    for (int64_t at = place + span; at < floats; at += span) {
      const Vec offset = load(out + at) - origin;
      sum += offset;
      square += offset * offset;
    }
    const Doubles wide_origin = widen(origin), wide_sum = widen(sum), shift = wide_origin * double(block.pixels);
    add_lanes(sums + place, wide_sum + shift);
    add_lanes(squares + place, widen(square) + wide_origin * (2 * wide_sum + shift));
  }
}

void Output::write_statistics(const Running& running, double momentum, double epsilon) const {
  if (!values_.out_statistics) return;
  const double count = samples(sizes_);
  for (int c = 0, width = sizes_.out_width; c < width; ++c) {
    const double mean = sums_.total(0, c) / count, variance = std::max(sums_.total(1, c) / count - mean * mean, 0.0);
    values_.out_statistics[c] = mean;
    values_.out_statistics[width + c] = 1 / std::sqrt(variance + epsilon);
    running.mean[c] += momentum * (mean - running.mean[c]);
    running.variance[c] += momentum * (variance * count / (count - 1) - running.variance[c]);
  }
}

OutputGradient::OutputGradient(const Tensors& values, const Tensors& gradients, const Sizes& sizes)
    : out_(values.out), direct_(gradients.out), span_(sizes.slots * sizes.out_width) {
  if (!values.out_statistics) return;
  const int64_t width = sizes.out_width;
  const double count = samples(sizes);
  means_ = over_slots(sizes.slots, width, [&](int c) { return values.out_statistics[c]; });
  levels_ = over_slots(sizes.slots, width, [&](int c) { return gradients.out_statistics[c] / count; });
  trends_ = over_slots(sizes.slots, width, [&](int c) {
    const double reciprocal = values.out_statistics[width + c];
    return -gradients.out_statistics[width + c] * reciprocal * reciprocal * reciprocal / count;
  });
}

const float* OutputGradient::read(Block block, float* buffer) const {
  const int64_t span = span_;
  const float* const direct = direct_ + block.first * span;
  if (means_.empty()) return direct;
  const float *out = out_ + block.first * span, *means = means_.data(), *levels = levels_.data(),
              *trends = trends_.data();
  for (int64_t start = 0; start < block.pixels * span; start += span)
    for (int64_t place = 0, at = start; place < span; place += kLanes, at += kLanes) {
      __builtin_prefetch(out + at + kAhead);
      __builtin_prefetch(direct + at + kAhead);
      const Vec centred = load(out + at) - load(means + place);
      store(buffer + at, load(direct + at) + load(levels + place) + centred * load(trends + place));
    }
  return buffer;
}

}  // namespace fressdet::training
