# The kernels of a training step, which PyTorch calls through ctypes. Each instruction set has its own library.
function(add_training_kernels name)
  set(target fressdet_training_${name})
  add_library(${target} MODULE batch_norm.cc depthwise.cc gate.cc identity.cc layer_norm.cc parallel.cc pointwise.cc
                               routing.cc warp.cc)
  target_compile_options(${target} PRIVATE -fno-math-errno -fno-strict-aliasing -ffp-contract=fast -Wno-psabi ${ARGN}
                         $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)
  set_target_properties(${target} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
                                             VISIBILITY_INLINES_HIDDEN ON)
  install(TARGETS ${target} DESTINATION fressdet/libraries)
endfunction()

add_training_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_training_kernels(avx2 -mavx2 -mfma)
  add_training_kernels(avx512 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
endif()
