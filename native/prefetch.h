// Fetches what the next block will touch while this one is computed.
// The processor's own prefetcher runs only while a stream is being read, so memory and arithmetic would take turns.
#pragma once

#include <algorithm>

#include "simd.h"

namespace fressdet {

constexpr int kLineFloats = 16;

// Fetches `count` values that start `offset` past `base`. They may lie beyond its tensor: a prefetch never faults.
template <class Value>
ALWAYS_INLINE void prefetch_run(const Value* base, int64_t offset, int count) {
  for (size_t byte = 0; byte < count * sizeof(Value); byte += kLineFloats * sizeof(float))
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(base) + offset * sizeof(Value) + byte), 0, 2);
}

// Up to three runs of memory, each of one length, fetched a little at a time.
class Ahead {
 public:
  Ahead() = default;
  Ahead(int64_t floats, const float* first, const float* second = nullptr, const float* third = nullptr)
      : runs_{first, second, third}, floats_(floats) {}

  // Sets the pace so that `steps` calls of `step` fetch everything.
  void spread_over(int steps) { pace_ = ceil_div(floats_, int64_t(steps) * kLineFloats) * kLineFloats; }

  ALWAYS_INLINE void step() {
    for (const int64_t stop = std::min(done_ + pace_, floats_); done_ < stop; done_ += kLineFloats)
      for (const float* run : runs_)
        if (run) prefetch_run(run, done_, kLineFloats);
  }

 private:
  const float* runs_[3] = {};
  int64_t floats_ = 0, done_ = 0, pace_ = 0;
};

}  // namespace fressdet
