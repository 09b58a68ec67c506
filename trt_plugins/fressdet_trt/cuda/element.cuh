// Features are stored as Element. All arithmetic is in float32.
#pragma once

#if FRESSDET_HALF
#include <cuda_fp16.h>
using Element = __half;
#else
using Element = float;
#endif

constexpr int kThreads = FRESSDET_THREADS;
