// Approximates a function of |x| by 32 short polynomials. An AVX-512 permute picks each lane's coefficients.
#pragma once

#include <algorithm>
#include <cmath>

#include "simd.h"

namespace fressdet {

template <int kDegree>
class Piecewise {
 public:
  // Fits `function` from 0 to `limit`.
  Piecewise(double (*function)(double), float limit) : limit_(limit), pieces_per_unit_((kPieces - 1) / limit) {
    for (int piece = 0; piece < kPieces; ++piece)
      fit(function, piece, std::max(piece - 0.5, 0.0) / pieces_per_unit_, (piece + 0.5) / pieces_per_unit_);
  }

  float limit() const { return limit_; }

  ALWAYS_INLINE Bundle operator()(const Bundle& size) const {
    const Bundle piece =
        each([this](Vec at) { return multiply_add(at, splat(pieces_per_unit_), splat(kRounder)); }, size);
    Bundle sum = coefficient(kDegree, piece);
#pragma GCC unroll 4
    for (int power = kDegree - 1; power >= 0; --power) sum = multiply_add(sum, size, coefficient(power, piece));
    return sum;
  }

 private:
  static constexpr int kPieces = 2 * kLanes, kTerms = kDegree + 1;
  static constexpr double kPi = 3.14159265358979323846;

  ALWAYS_INLINE Bundle coefficient(int power, const Bundle& piece) const {
    const Vec low = coefficients_[power][0], high = coefficients_[power][1];
    return each([=](Vec index) -> Vec { return _mm512_permutex2var_ps(low, __m512i(index), high); }, piece);
  }

  // Newton's interpolation at Chebyshev's points, which is nearly the best fit.
  void fit(double (*function)(double), int piece, double start, double stop) {
    double points[kTerms], differences[kTerms], by_power[kTerms] = {};
    for (int i = 0; i < kTerms; ++i) {
      points[i] = (start + stop) / 2 + (stop - start) / 2 * std::cos(kPi * (i + 0.5) / kTerms);
      differences[i] = function(points[i]);
    }
    for (int order = 1; order < kTerms; ++order)
      for (int i = kDegree; i >= order; --i)
        differences[i] = (differences[i] - differences[i - 1]) / (points[i] - points[i - order]);
    for (int i = kDegree; i >= 0; --i)  // from Newton's form to powers of x
      for (int power = kDegree; power >= 0; --power)
        by_power[power] = (power ? by_power[power - 1] : differences[i]) - points[i] * by_power[power];
    for (int power = 0; power < kTerms; ++power)
      coefficients_[power][piece / kLanes][piece % kLanes] = float(by_power[power]);
  }

  Vec coefficients_[kTerms][2];
  float limit_, pieces_per_unit_;
};

}  // namespace fressdet
