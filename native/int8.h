// Products of 8-bit integers. The instructions take one side unsigned, so operands are stored with kZero added.
#pragma once

#include "matrix.h"

namespace fressdet {

struct Int8 {
  using Sum = Ints;
  static constexpr int kDepthStep = 4, kZero = 128;
  static constexpr float kLargestOperand = 127;

  // The words of a pair of rows alternate.
  static constexpr int word_at(int row, int word) {
    constexpr int kPairStride = kLanes / 2, kWordStride = 2;
    return row / 2 * kPairStride + word * kWordStride + row % 2;
  }
  static Vec pack_weights(const Vec* steps) {
    Bits word{};
    for (int step = 0; step < kDepthStep; ++step) word |= (Bits(Int16::nearest(steps[step])) & 0xff) << 8 * step;
    return Vec(word);
  }

  // The weights of one sign within a group of inputs may add up to kLargestWeight.
#if defined(__AVX512F__)
  using Operand = __m256i;
  static constexpr float kLargestWeight = 127;
  static constexpr int group_of(int input) { return input; }

  static ALWAYS_INLINE Operand pack(Vec first, Vec second) {
    return _mm512_cvtepi16_epi8(__m512i(Int16::enter(first, second)));
  }
  static ALWAYS_INLINE Sum accumulate(Sum sum, Vec word, Vec weights) {
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(word), "v"(weights));
    return sum;
  }
#else
  // AVX2 adds a group's four products in 16 bits. Rounding can raise 126 to 128, and 128 x 255 still fits.
  using Operand = __m128i;
  static constexpr float kLargestWeight = 126;
  // Of each eight inputs, 0, 1, 4 and 5 form one group, and 2, 3, 6 and 7 another.
  static constexpr int group_of(int input) { return input / 8 * 2 + input / 2 % 2; }

  static ALWAYS_INLINE Operand pack(Vec first, Vec second) {
    const __m256i both = __m256i(Int16::enter(first, second));
    return _mm_packus_epi16(_mm256_castsi256_si128(both), _mm256_extracti128_si256(both, 1));
  }
#endif
};

#if !defined(__AVX512F__)

// Widening to 32 bits costs as much as multiplying, so two words share it. That leaves fewer registers for sums.
template <>
struct Tiles<Int8> {
  static constexpr int kMostSums = 8;

  template <int kRows, int kVectors>
  static void multiply(const Int8::Operand* rows, const Vec* weights, int depth_vectors, Ints* product) {
    static const __m256i kOnes = __m256i(Ints{} + 0x10001);
    Ints sums[kRows][kVectors] = {};
    for (int d = 0; d < depth_vectors; ++d, rows += kBlockPairs, weights += 2 * kVectors) {
      const float* words = reinterpret_cast<const float*>(rows);
#pragma GCC unroll 8
      for (int row = 0; row < kRows; ++row) {
        const Vec front = splat(words[Int8::word_at(row, 0)]), back = splat(words[Int8::word_at(row, 1)]);
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v) {
          Ints first, second;
          asm("vpmaddubsw %[front_weights], %[front], %[first]\n\t"
              "vpmaddubsw %[back_weights], %[back], %[second]\n\t"
              "vpaddw %[second], %[first], %[first]\n\t"
              "vpmaddwd %[ones], %[first], %[first]\n\t"
              "vpaddd %[first], %[sum], %[sum]"
              : [sum] "+x"(sums[row][v]), [first] "=&x"(first), [second] "=&x"(second)
              : [front] "x"(front), [back] "x"(back), [front_weights] "x"(weights[v]),
                [back_weights] "x"(weights[kVectors + v]), [ones] "m"(kOnes));
        }
      }
    }
#pragma GCC unroll 8
    for (int row = 0; row < kRows; ++row)
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) product[row * kVectors + v] = sums[row][v];
  }
};

#endif

}  // namespace fressdet
