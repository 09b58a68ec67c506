// Looks up a different entry of a short table for each lane.
#pragma once

#include <utility>

#include "simd.h"

namespace fressdet {

// table[index], from a table of kVectors vectors that stays in registers.
template <int kVectors>
ALWAYS_INLINE Vec choose(const Vec* table, Ints index) {
  static_assert((kVectors & (kVectors - 1)) == 0, "the table is halved until one vector is left");
  if constexpr (kVectors == 1) {
    return permute(table[0], index);
  } else {
    constexpr int kHalf = kVectors / 2;
#if defined(__AVX512F__)
    if (kVectors == 2) return _mm512_permutex2var_ps(table[0], __m512i(index), table[1]);
#endif
    constexpr int kShiftToSign = 31 - __builtin_ctz(kHalf * kLanes);  // of the bit that tells the halves apart
    return Ints(Bits(index) << kShiftToSign) < 0 ? choose<kHalf>(table + kHalf, index) : choose<kHalf>(table, index);
  }
}

// table[index] and table[index + 1], from memory.
ALWAYS_INLINE std::pair<Vec, Vec> load_neighbours(const float* table, Ints index) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  const auto two_pairs = [&](int lane) {
    const __m128 first = __m128(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(table + index[lane])));
    return _mm_loadh_pi(first, reinterpret_cast<const __m64*>(table + index[lane + 1]));
  };
  const Vec front = _mm256_set_m128(two_pairs(4), two_pairs(0)), back = _mm256_set_m128(two_pairs(6), two_pairs(2));
  return {shuffle<0, 2, 0, 2>(front, back), shuffle<1, 3, 1, 3>(front, back)};
#else
  Vec low{}, high{};
  for (int lane = 0; lane < kLanes; ++lane) low[lane] = table[index[lane]], high[lane] = table[index[lane] + 1];
  return {low, high};
#endif
}

}  // namespace fressdet
