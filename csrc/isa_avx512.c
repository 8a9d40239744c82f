#include "isa.h"

#if SPLEAF_X86
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define LANES 8
#define SPLEAF_RUN spleaf_run_avx512
#include "routines.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
