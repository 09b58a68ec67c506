// One vector type for every instruction set. The build compiles the library once for each.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace fressdet {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));

constexpr int ceil_div(int64_t value, int64_t divisor) { return int((value + divisor - 1) / divisor); }

ALWAYS_INLINE Vec splat(float value) { return value - Vec{}; }

ALWAYS_INLINE Vec load(const float* from) {
  Vec value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

ALWAYS_INLINE void store(float* to, Vec value) { std::memcpy(to, &value, sizeof value); }

// Stores as many of the lanes as fit in `room`.
ALWAYS_INLINE void store_some(float* to, Vec value, int room) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, room >= kLanes ? 0xffff : (1 << room) - 1, value);
#else
  if (room >= kLanes) return store(to, value);
  for (int lane = 0; lane < room; ++lane) to[lane] = value[lane];
#endif
}

// Both give `second` when `first` is NaN.
ALWAYS_INLINE Vec min(Vec first, Vec second) {
#if defined(__AVX512F__)
  return _mm512_min_ps(first, second);
#elif defined(__AVX2__)
  return _mm256_min_ps(first, second);
#else
  return first < second ? first : second;
#endif
}

ALWAYS_INLINE Vec max(Vec first, Vec second) {
#if defined(__AVX512F__)
  return _mm512_max_ps(first, second);
#elif defined(__AVX2__)
  return _mm256_max_ps(first, second);
#else
  return first > second ? first : second;
#endif
}

// Left to itself the compiler fuses some products and not others, and a result then depends on how the work was split.
ALWAYS_INLINE Vec multiply_add(Vec first, Vec second, Vec sum) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(first, second, sum);
#elif defined(__AVX2__)
  return _mm256_fmadd_ps(first, second, sum);
#elif defined(__aarch64__)
  return vfmaq_f32(sum, first, second);
#else
  return first * second + sum;
#endif
}

ALWAYS_INLINE Vec abs(Vec value) { return Vec(Ints(value) & 0x7fffffff); }

ALWAYS_INLINE Ints lane_numbers() {
  Ints numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Each lane takes the lane of `value` that `index` names, modulo the lane count.
ALWAYS_INLINE Vec permute(Vec value, Ints index) {
#if defined(__AVX512F__)
  return _mm512_permutexvar_ps(__m512i(index), value);
#elif defined(__AVX2__)
  return _mm256_permutevar8x32_ps(value, __m256i(index));
#else
  return Vec{value[index[0] & 3], value[index[1] & 3], value[index[2] & 3], value[index[3] & 3]};
#endif
}

// table[index] for each lane, from a table of `vectors` whole vectors.
ALWAYS_INLINE Vec lookup(const float* table, int vectors, Ints index) {
  if (kLanes == 16 || vectors <= 2) {  // permutes beat a gather while they are few
    Vec found = permute(load(table), index);
    for (int v = 1; v < vectors; ++v) found = index >= v * kLanes ? permute(load(table + v * kLanes), index) : found;
    return found;
  }
  Vec found{};
  for (int lane = 0; lane < kLanes; ++lane) found[lane] = table[index[lane]];
  return found;
}

// The sum of the lanes, in every lane.
ALWAYS_INLINE Vec total(Vec value) {
#pragma GCC unroll 4
  for (int step = kLanes / 2; step > 0; step /= 2) value += permute(value, lane_numbers() ^ step);
  return value;
}

ALWAYS_INLINE Vec running_total(Vec value) {
#pragma GCC unroll 4
  for (int step = 1; step < kLanes; step *= 2) {
    const Ints from = lane_numbers() - step;
    value += Vec(Ints(permute(value, from)) & (from >= 0));
  }
  return value;
}

}  // namespace fressdet
