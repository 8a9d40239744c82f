/* Selects the instruction set, and flushes denormals to zero for the duration of a call. */
#include "detect/detect.h"
#include "isa.h"
#include "loadings/exposures.h"
#include "model/plan.h"
#include "scalars/scalars.h"
#include "transit/transit.h"

/* States decay through the denormal range after long gaps, where some processors are 100 times
 * slower. */
#if SPLEAF_X86
enum { FLUSH_DENORMALS = 0x8040 };
static uint64_t get_float_mode(void) { return _mm_getcsr(); }
static void set_float_mode(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif SPLEAF_ARM
enum { FLUSH_DENORMALS = 1 << 24 };
static uint64_t get_float_mode(void) {
  uint64_t mode;
  __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
static void set_float_mode(uint64_t mode) {
  __asm__ volatile("msr fpcr, %0" ::"r"(mode) : "memory");
}
#else
enum { FLUSH_DENORMALS };
static uint64_t get_float_mode(void) { return 0; }
static void set_float_mode(uint64_t mode) { (void)mode; }
#endif

#if SPLEAF_X86
#include <cpuid.h>

/* Not __builtin_cpu_supports, whose run-time library Clang does not link on Windows. */
static int detect_isa(void) {
  unsigned a, b, c, d, xcr0;
  const unsigned avx = bit_FMA | bit_OSXSAVE | bit_AVX;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx) return SPLEAF_BASELINE;
  __asm__("xgetbv" : "=a"(xcr0), "=d"(d) : "c"(0)); /* the register sets that the OS preserves */
  if ((xcr0 & 6) != 6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
    return SPLEAF_BASELINE;
  return (xcr0 & 0xe0) == 0xe0 && (b & avx512) == avx512 ? SPLEAF_AVX512 : SPLEAF_AVX2;
}
#else
static int detect_isa(void) { return SPLEAF_BASELINE; }
#endif

/* CPUID takes microseconds, so the result is cached. All threads compute the same value. */
int spleaf_best_isa(void) {
  static int cached_isa = -1;
  int isa = __atomic_load_n(&cached_isa, __ATOMIC_RELAXED);
  if (isa < 0) __atomic_store_n(&cached_isa, isa = detect_isa(), __ATOMIC_RELAXED);
  return isa;
}

typedef int runner(int routine, const spleaf_array *args, int64_t count);

static runner *select_runner(int routine, int isa) {
  const bool is_detect = routine == SPLEAF_DETECT_SAMPLE || routine == SPLEAF_DETECT_SCAN;
  const bool is_transit = routine == SPLEAF_TRANSIT || routine == SPLEAF_TRANSIT_REVERSE;
  if (isa > spleaf_best_isa()) isa = spleaf_best_isa();
#if SPLEAF_X86
  if (isa > SPLEAF_BASELINE) {
    if (is_detect) return spleaf_detect_avx2;
    if (is_transit) return spleaf_transit_avx2;
    return isa == SPLEAF_AVX2 ? spleaf_run_avx2 : spleaf_run_avx512;
  }
#endif
  if (is_detect) return spleaf_detect_baseline;
  return is_transit ? spleaf_transit_baseline : spleaf_run_baseline;
}

int spleaf_call(int isa, int routine, const spleaf_array *args, int64_t count) {
  if (count < 1) return SPLEAF_BAD_CALL;
  if (routine == SPLEAF_PLAN) return spleaf_make_plan(args, count);
  if (routine == SPLEAF_SCALARS) return spleaf_run_scalars(isa, args, count);
  if (routine == SPLEAF_EXPOSURES || routine == SPLEAF_EXPOSURES_REVERSE)
    return spleaf_exposures(args, count, routine == SPLEAF_EXPOSURES_REVERSE);
  const uint64_t caller_mode = get_float_mode();
  set_float_mode(caller_mode | FLUSH_DENORMALS);
  const int status = select_runner(routine, isa)(routine, args, count);
  set_float_mode(caller_mode);
  return status;
}
