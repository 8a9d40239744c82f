#include "isa.h"

#if SPLEAF_X86
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define SPLEAF_RUN_TRANSIT spleaf_transit_avx2
#include "transit/routines.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
