/* The entry point of the two routines behind `detect`, compiled once per instruction set. */
#ifndef SPLEAF_DETECT_ROUTINES_H
#define SPLEAF_DETECT_ROUTINES_H

#include "detect/detect.h"
#include "detect/sample.h"
#include "detect/scan.h"

#ifndef SPLEAF_DETECT
#define SPLEAF_DETECT spleaf_detect_baseline
#endif

int SPLEAF_DETECT(int routine, const spleaf_array *args, int64_t count) {
  return routine == SPLEAF_DETECT_SAMPLE ? run_sample(args, count) : run_scan(args, count);
}

#endif
