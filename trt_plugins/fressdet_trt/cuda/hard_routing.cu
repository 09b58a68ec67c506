// HardRouting: gives each pixel the mean of its cluster in a 4x4 window, times its confidence.
//
// feature and routed are (images, rows, cols, depth), and score is (images, rows, cols).
// A block owns one window. Sixteen threads route its pixels. Then the threads spread along the
// channels, so loads and stores are coalesced, and each element is read once.
#include "element.cuh"

constexpr int kSide = 4, kArea = kSide * kSide;  // of a window
constexpr int kGrid = 2, kCells = kGrid * kGrid, kCellSide = kSide / kGrid;
constexpr int kPadding = -1;
constexpr int kNoCentre = 3;  // two signs are at most 2 apart
static_assert(kThreads >= kArea, "each pixel of a window needs a thread");

// Normalising a scalar leaves its sign. NaN has none.
__device__ inline int sign_of(float value) { return (value > 0.0f) - (value < 0.0f); }

struct Route {
  int cell;
  float confidence;
};

// The first of the nearest centres wins. A cell of nothing but padding has no centre.
__device__ inline Route route(float score, const float* scores, const int* pixels, float gamma, float kappa) {
  int winner = 0, best = kNoCentre, second = kNoCentre;
#pragma unroll
  for (int cell = 0; cell < kCells; ++cell) {
    float centre = 0.0f;
    bool is_candidate = false;
    const int top = cell / kGrid * kCellSide, left = cell % kGrid * kCellSide;
#pragma unroll
    for (int part = 0; part < kCellSide * kCellSide; ++part) {
      const int pixel = (top + part / kCellSide) * kSide + left + part % kCellSide;
      centre += scores[pixel];
      is_candidate |= pixels[pixel] != kPadding;
    }
    const int distance = is_candidate ? abs(sign_of(centre) - sign_of(score)) : kNoCentre;
    second = min(second, max(best, distance));
    if (distance < best) {
      best = distance;
      winner = cell;
    }
  }
  const float margin = expf(-gamma * best * best) - expf(-gamma * second * second);
  return {winner, second == kNoCentre ? 1.0f : 1.0f / (1.0f + expf(-kappa * margin))};
}

// Returns the index in the score map of a window's pixel, or kPadding.
// A map is padded evenly to whole windows, with an odd pixel after.
__device__ inline int locate(int window, int pixel, int rows, int cols) {
  const int windows_down = (rows + kSide - 1) / kSide, windows_across = (cols + kSide - 1) / kSide;
  const int windows_per_image = windows_down * windows_across;
  const int padding_above = (windows_down * kSide - rows) / 2, padding_left = (windows_across * kSide - cols) / 2;
  const int image = window / windows_per_image, in_image = window % windows_per_image;
  const int top = in_image / windows_across * kSide - padding_above;
  const int left = in_image % windows_across * kSide - padding_left;
  const int y = top + pixel / kSide, x = left + pixel % kSide;
  const int image_stride = rows * cols, row_stride = cols;
  const bool is_real = y >= 0 && y < rows && x >= 0 && x < cols;
  return is_real ? image * image_stride + y * row_stride + x : kPadding;
}

// `depth` is slots times channels. `scalars` holds gamma and kappa, as a plugin can pass no float.
extern "C" __global__ void __launch_bounds__(kThreads)
    hard_routing(const Element* __restrict__ feature, const float* __restrict__ score,
                 const float* __restrict__ scalars, int rows, int cols, int depth, Element* __restrict__ routed) {
  __shared__ int pixels[kArea], cells[kArea];
  __shared__ float scores[kArea], shares[kArea];

  const int thread = threadIdx.x;
  if (thread < kArea) {
    pixels[thread] = locate(blockIdx.x, thread, rows, cols);
    scores[thread] = pixels[thread] == kPadding ? 0.0f : score[pixels[thread]];
  }
  __syncthreads();
  if (thread < kArea) {
    const Route own = route(scores[thread], scores, pixels, scalars[0], scalars[1]);
    cells[thread] = pixels[thread] == kPadding ? kPadding : own.cell;
    shares[thread] = own.confidence;
  }
  __syncthreads();
  if (thread < kArea) {
    int members = 0;
    for (int pixel = 0; pixel < kArea; ++pixel) members += cells[pixel] == cells[thread];
    shares[thread] /= members;
  }
  __syncthreads();

  const long long pixel_stride = depth;
  for (int channel = thread; channel < depth; channel += kThreads) {
    // Indexed only by unrolled loops, so that the sums stay in registers.
    float sums[kCells] = {};
#pragma unroll 4
    for (int pixel = 0; pixel < kArea; ++pixel) {
      const float value = pixels[pixel] == kPadding ? 0.0f : float(feature[pixels[pixel] * pixel_stride + channel]);
#pragma unroll
      for (int cell = 0; cell < kCells; ++cell) sums[cell] += cells[pixel] == cell ? value : 0.0f;
    }
#pragma unroll 4
    for (int pixel = 0; pixel < kArea; ++pixel) {
      float sum = 0.0f;
#pragma unroll
      for (int cell = 0; cell < kCells; ++cell) sum = cells[pixel] == cell ? sums[cell] : sum;
      if (pixels[pixel] != kPadding) routed[pixels[pixel] * pixel_stride + channel] = Element(sum * shares[pixel]);
    }
  }
}
