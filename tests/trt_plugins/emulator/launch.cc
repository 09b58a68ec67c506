// Runs an unchanged kernel on the CPU, with a real thread for each of a block's.
// Usage: launch BLOCKS INPUT INPUT INPUT SCALAR... OUTPUT, in the order that a plugin passes them.
#include <algorithm>
#include <barrier>
#include <cmath>
#include <filesystem>
#include <fstream>
#include <thread>
#include <utility>
#include <vector>

struct Index {
  unsigned x;
};
thread_local Index threadIdx, blockIdx;
std::barrier<> block_barrier(FRESSDET_THREADS);

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)
#define __syncthreads() block_barrier.arrive_and_wait()
using std::abs, std::max, std::min;

#include KERNEL_SOURCE

// Converts to whichever pointer the kernel takes. Its size is exact, so that the sanitizer sees any overrun.
struct Buffer {
  std::vector<char> bytes;
  explicit Buffer(const char* path) : bytes(std::filesystem::file_size(path)) {
    std::ifstream(path, std::ios::binary).read(bytes.data(), bytes.size());
  }
  template <class T>
  operator T*() {
    return reinterpret_cast<T*>(bytes.data());
  }
};

template <class... Parameters>
constexpr size_t scalar_count(void (*)(Parameters...)) {
  return sizeof...(Parameters) - 4;
}

template <size_t... kScalar>
int launch(int count, char** words, std::index_sequence<kScalar...>) {
  if (count != 6 + int(sizeof...(kScalar))) return 2;
  Buffer first(words[2]), second(words[3]), third(words[4]), output(words[count - 1]);
  const unsigned blocks = std::stoi(words[1]);
  {
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < FRESSDET_THREADS; ++thread)
      threads.emplace_back([&, thread] {
        for (threadIdx.x = thread; blockIdx.x < blocks; ++blockIdx.x) {
          KERNEL(first, second, third, std::stoi(words[5 + kScalar])..., output);
          __syncthreads();  // the next block reuses the shared memory
        }
      });
  }
  std::ofstream(words[count - 1], std::ios::binary).write(output.bytes.data(), output.bytes.size());
  return 0;
}

int main(int count, char** words) { return launch(count, words, std::make_index_sequence<scalar_count(KERNEL)>()); }
