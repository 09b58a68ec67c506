// What every training kernel shares: how it is exported, and how it spreads over PyTorch's threads.
//
// Tensors are dense float32. A kernel returns false if it ran out of memory.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <new>
#include <vector>

#include "../simd.h"

#define KERNEL EXPORTED bool

namespace fressdet::training {

constexpr int kSlots = 4;
constexpr int kLine = 16;  // floats in a line of the cache

constexpr bool is_whole_vectors(int64_t floats) { return floats > 0 && floats % kLanes == 0; }

// One thread's share of some items.
struct Part {
  int index;
  int64_t begin, end;
};

// How many parts `in_parts` makes of this many items.
int count_parts(int64_t items);

// The split depends only on the number of threads, so sums over the parts are the same in every run.
void in_parts(int64_t items, const std::function<void(Part)>& work);

// Memory that the calling thread keeps from one kernel to the next. It holds whatever the last one left.
enum class Use { kWeights, kSums, kPlanes, kBuffers, kCount };
float* workspace(Use use, int64_t floats);

// Runs `body`, and returns false if it ran out of memory.
template <class Body>
bool guarded(Body body) {
  try {
    body();
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

// A row of running sums for each part, added up in double at the end.
class PartSums {
 public:
  PartSums(int64_t items, int64_t length) : parts_(count_parts(items)), length_(length), sums_(parts_ * length) {}

  double* of(const Part& part) { return &sums_[part.index * length_]; }

  double total(int64_t index) const {
    double sum = 0;
    for (int part = 0; part < parts_; ++part) sum += sums_[part * length_ + index];
    return sum;
  }

 private:
  int parts_;
  int64_t length_;
  std::vector<double> sums_;
};

typedef double Doubles __attribute__((vector_size(2 * sizeof(Vec)), aligned(sizeof(double))));

ALWAYS_INLINE Doubles widen(Vec values) { return __builtin_convertvector(values, Doubles); }
ALWAYS_INLINE void add_lanes(double* sums, const Doubles& values) { *reinterpret_cast<Doubles*>(sums) += values; }
ALWAYS_INLINE void add_lanes(double* sums, Vec values) { add_lanes(sums, widen(values)); }

ALWAYS_INLINE float lane_sum(Vec values) {
  const Quad quad = fold(values);
  return (quad[0] + quad[2]) + (quad[1] + quad[3]);
}

ALWAYS_INLINE void add_to(float* sums, Vec values) { store(sums, load(sums) + values); }

}  // namespace fressdet::training
