// Included before every source file of a wheel, so that a recent GCC and glibc use no symbol newer than
// manylinux_2_28 allows. If another appears, wheels/build fails, and `objdump -T` on the library shows which.
#pragma once

// libstdc++ 11 added this function. The older one throws the base class of the same exception.
#define __throw_bad_array_new_length __throw_bad_alloc

// glibc 2.29 added a second version of exp, which differs only in how it reports errors.
#if defined(__x86_64__)
__asm__(".symver exp, exp@GLIBC_2.2.5");
#endif
