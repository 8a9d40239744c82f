/* Two lanes: SSE2 on x86-64, NEON on ARM, and scalar code anywhere else. */
#include "isa.h"

#define LANES 2
#define SPLEAF_RUN spleaf_run_baseline
#include "routines.h"
