// Built into the portable library alone, which is safe to load anywhere.

// Which builds this processor and system can run: 0 portable, 1 AVX2, 2 AVX-512, 3 with VNNI, 4 with bfloat16 too.
extern "C" __attribute__((visibility("default"))) int fressdet_processor_level() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))) return 0;
  if (!(__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl")))
    return 1;
  if (!__builtin_cpu_supports("avx512vnni")) return 2;
  return __builtin_cpu_supports("avx512bf16") ? 4 : 3;
#else
  return 0;
#endif
}
