/* A bytecode interpreter, so that a graph's arithmetic needs no compilation. */
#ifndef SPLEAF_SCALARS_H
#define SPLEAF_SCALARS_H

#include "spleaf.h"

int spleaf_run_scalars(int isa, const spleaf_array *args, int64_t count);

#endif
