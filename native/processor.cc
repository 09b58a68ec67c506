// Built into the portable library alone, which is safe to load anywhere.
#include "platform.h"

namespace {

// Each level includes those before it. fressdet/native.py has the same numbers.
enum Level { kPortable, kAvx2, kAvx512, kAvx512Vnni, kAvx512BFloat16 };

}  // namespace

// Returns the highest level that this processor and its system support.
EXPORTED int fressdet_processor_level() {
#if defined(FRESSDET_AVX_BUILDS)
  __builtin_cpu_init();
  if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))) return kPortable;
  if (!(__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl")))
    return kAvx2;
  if (!__builtin_cpu_supports("avx512vnni")) return kAvx512;
  return __builtin_cpu_supports("avx512bf16") ? kAvx512BFloat16 : kAvx512Vnni;
#else
  return kPortable;
#endif
}
