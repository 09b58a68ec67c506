cmake_minimum_required(VERSION 3.18)
project(fressdet LANGUAGES NONE)

# Without a compiler the package still installs, and runs the ops' standard ONNX bodies.
set(SLOWER "FressDet is installed without its native ops, and will be several times slower.")
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler was found. ${SLOWER}")
  return()
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)

include(CheckCXXCompilerFlag)
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  typedef float Vec __attribute__((vector_size(16)));
  typedef int Ints __attribute__((vector_size(16)));
  int main() { Vec v{}; return __builtin_convertvector(v < v ? v : v, Ints)[0]; }" HAS_VECTOR_TYPES)
if(NOT HAS_VECTOR_TYPES OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  message(WARNING "The native ops need a 64-bit GCC 10, Clang 10 or later. ${SLOWER}")
  return()
endif()

# Each instruction set gets a library of its own. In a shared one the linker could keep an AVX-512
# copy of some inline function, and hand it to the portable code.
function(add_ops name)
  set(target fressdet_${name})
  add_library(${target} MODULE native/backbone.cc native/head.cc native/lift.cc native/neck.cc native/op.cc
                               native/recow.cc native/stage.cc native/strips.cc)
  target_compile_options(${target} PRIVATE -O3 -fno-tree-vectorize -fno-math-errno -fno-strict-aliasing -ffp-contract=fast ${ARGN}
                         # GCC would otherwise pull the interleaved chains of a Bundle apart again.
                         $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)
  set_target_properties(${target} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
                                             VISIBILITY_INLINES_HIDDEN ON UNITY_BUILD ON)
  install(TARGETS ${target} DESTINATION fressdet/libraries)
endfunction()

add_ops(portable)
target_sources(fressdet_portable PRIVATE native/processor.cc native/suppress.cc)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(AVX512 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
  add_ops(avx2 -mavx2 -mfma)
  add_ops(avx2_integer -mavx2 -mfma -DFRESSDET_INTEGER)
  add_ops(avx512 ${AVX512})
  add_ops(avx512_integer ${AVX512} -mavx512vnni -DFRESSDET_INTEGER)
  check_cxx_compiler_flag(-mavx512bf16 HAS_BFLOAT16)
  if(HAS_BFLOAT16)
    add_ops(avx512_bf16 ${AVX512} -mavx512bf16 -DFRESSDET_BFLOAT16)
  endif()
endif()

if(EXISTS ${PROJECT_SOURCE_DIR}/native/training/CMakeLists.txt)
  add_subdirectory(native/training)
endif()
