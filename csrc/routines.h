/* The routines that are compiled once per instruction set, as one translation unit.
 * Each isa_*.c defines LANES and SPLEAF_RUN, then includes this. */
#ifndef SPLEAF_ROUTINES_H
#define SPLEAF_ROUTINES_H

#include "likelihood/model_routines.h"
#include "loadings/harmonics.h"
#include "orbit/orbit_routines.h"
#include "periodogram/sinusoids.h"
#include "serial/matrix_routines.h"

#ifndef SPLEAF_RUN
#define SPLEAF_RUN spleaf_run_baseline
#endif

int SPLEAF_RUN(int routine, const spleaf_array *args, int64_t count) {
  switch (routine) {
    case SPLEAF_LOG_LIKELIHOOD: return run_log_likelihood(args, count, false);
    case SPLEAF_TABULATE: return run_tabulate(args, count);
    case SPLEAF_TABULATED_LOG_LIKELIHOOD: return run_log_likelihood(args, count, true);
    case SPLEAF_PREDICT: return run_predict(args, count);
    case SPLEAF_WHITEN: return run_whiten_or_color(args, count, true);
    case SPLEAF_COLOR: return run_whiten_or_color(args, count, false);
    case SPLEAF_FACTOR: return run_factor(args, count);
    case SPLEAF_FACTOR_REVERSE: return run_factor_reverse(args, count);
    case SPLEAF_SWEEP: return run_sweep(args, count);
    case SPLEAF_SWEEP_REVERSE: return run_sweep_reverse(args, count);
    case SPLEAF_KEPLER: return run_kepler(args, count);
    case SPLEAF_ORBIT: return run_orbit(args, count);
    case SPLEAF_ORBIT_REVERSE: return run_orbit_reverse(args, count);
    case SPLEAF_SINUSOIDS: return run_sinusoids(args, count);
    case SPLEAF_HARMONICS: return run_harmonics(args, count, false);
    case SPLEAF_HARMONICS_REVERSE: return run_harmonics(args, count, true);
    default: return SPLEAF_BAD_CALL;
  }
}

#endif
