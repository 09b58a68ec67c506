// Prints the float32 multiply-adds a second that this processor reaches with no memory traffic.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#include "../../native/simd.h"

using namespace fressdet;

constexpr int kChains = 12;
constexpr long kSteps = 100'000'000;
volatile float sink;

void spin() {
  Vec sums[kChains], factor = splat(0.5f + sink * 0);
  for (int chain = 0; chain < kChains; ++chain) sums[chain] = splat(chain);
  for (long step = 0; step < kSteps; ++step)
#pragma GCC unroll 12
    for (Vec& sum : sums) sum = multiply_add(sum, factor, factor);
  for (const Vec& sum : sums) sink = sum[0];
}

int main(int, char** words) {
  const auto started = std::chrono::steady_clock::now();
  std::vector<std::thread> threads(std::atoi(words[1]));
  for (auto& thread : threads) thread = std::thread(spin);
  for (auto& thread : threads) thread.join();
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - started;
  std::printf("%f\n", threads.size() * double(kSteps) * kChains * kLanes / seconds.count());
}
