// SpectralWarp: resamples each row of channels at rising positions. A row is one slot of one pixel.
//
// A thread owns one element, so loads and stores are coalesced. `width` divides kThreads, so a block
// owns whole rows, and the running sum and the gather both stay in shared memory.
#include "element.cuh"

constexpr int kRank = 8;
constexpr float kEpsilon = 1e-6f;

extern "C" __global__ void __launch_bounds__(kThreads)
    spectral_warp(const Element* __restrict__ feature, const float* __restrict__ code, const float* __restrict__ basis,
                  int rows, int width, Element* __restrict__ warped) {
  __shared__ float values[kThreads];
  __shared__ float travelled[2][kThreads];

  const int thread = threadIdx.x, channel = thread % width, row_start = thread - channel;
  const long long element = (long long)blockIdx.x * kThreads + thread;
  const long long row = (long long)blockIdx.x * (kThreads / width) + thread / width;
  const bool is_real = row < rows;  // the others must still reach every barrier

  float step = 0.0f;
  if (is_real && channel > 0) {
    float offset = 0.0f;
#pragma unroll
    for (int r = 0; r < kRank; ++r) offset += code[row * kRank + r] * basis[r * width + channel];
    step = fmaxf(offset, 0.0f) + log1pf(expf(-fabsf(offset))) + kEpsilon;
  }
  values[thread] = is_real ? float(feature[element]) : 0.0f;
  travelled[0][thread] = step;
  __syncthreads();

  int current = 0;
  for (int reach = 1; reach < width; reach *= 2, current ^= 1) {
    const float before = channel >= reach ? travelled[current][thread - reach] : 0.0f;
    travelled[current ^ 1][thread] = travelled[current][thread] + before;
    __syncthreads();
  }
  if (!is_real) return;

  const float last = width - 1, total = travelled[current][row_start + width - 1];
  // fmaxf turns NaN into 0, so the gather stays inside the row.
  const float position = fminf(fmaxf(travelled[current][thread] * (last / (total + kEpsilon)), 0.0f), last);
  const int below = int(fminf(position, last - 1.0f));
  const float low = values[row_start + below], high = values[row_start + below + 1];
  warped[element] = Element(low + (position - below) * (high - low));
}
