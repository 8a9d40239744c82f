/* routines.h is compiled once per instruction set, by the isa_*.c files. */
#ifndef SPLEAF_ISA_H
#define SPLEAF_ISA_H

/* System headers come before any target pragma. */
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "model/model.h"
#include "spleaf.h"
#include "workspace.h"

#if defined(__x86_64__) && !defined(SPLEAF_PORTABLE)
#define SPLEAF_X86 1
#include <immintrin.h>
#else
#define SPLEAF_X86 0
#endif

/* NEON always has fused multiply-adds and 32 registers, which the compiler uses by default. */
#if defined(__aarch64__) && !defined(SPLEAF_PORTABLE)
#define SPLEAF_ARM 1
#include <arm_neon.h>
#else
#define SPLEAF_ARM 0
#endif

int spleaf_run_baseline(int routine, const spleaf_array *args, int64_t count);
int spleaf_run_avx2(int routine, const spleaf_array *args, int64_t count);
int spleaf_run_avx512(int routine, const spleaf_array *args, int64_t count);

#endif
