// SpectralWarp: resamples each row of channels at rising positions. A row is one slot of one pixel.
//
// feature and warped are (rows, width), code is (rows, kRank), and basis is (kRank, width).
// A thread owns one element, so loads and stores are coalesced. `width` must be at least 2 and divide kThreads. A
// block then owns whole rows, and the running sum and the gather both stay in shared memory.
#include "element.cuh"

constexpr int kRank = 8;
constexpr float kEpsilon = 1e-6f;

__device__ inline float softplus(float value) { return fmaxf(value, 0.0f) + log1pf(expf(-fabsf(value))); }

extern "C" __global__ void __launch_bounds__(kThreads)
    spectral_warp(const Element* __restrict__ feature, const float* __restrict__ code, const float* __restrict__ basis,
                  int rows, int width, Element* __restrict__ warped) {
  __shared__ float values[kThreads];
  __shared__ float travelled[2][kThreads];

  const int rows_per_block = kThreads / width;
  const int thread = threadIdx.x, channel = thread % width, row_start = thread - channel;
  const long long row = (long long)blockIdx.x * rows_per_block + thread / width;
  const long long element = row * width + channel;
  const bool is_real = row < rows;  // the others must still reach every barrier

  float step = 0.0f;
  if (is_real && channel > 0) {
    const float* row_code = code + row * kRank;
    float offset = 0.0f;
#pragma unroll
    for (int r = 0; r < kRank; ++r) offset += row_code[r] * basis[r * width + channel];
    step = softplus(offset) + kEpsilon;
  }
  values[thread] = is_real ? float(feature[element]) : 0.0f;
  travelled[0][thread] = step;
  __syncthreads();

  // The running sum doubles its reach in each pass, from one buffer into the other.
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
