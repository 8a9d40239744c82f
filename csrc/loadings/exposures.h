/* A block's loadings over exposures, row by row, for the engines to read as series. */
#ifndef SPLEAF_LOADINGS_EXPOSURES_H
#define SPLEAF_LOADINGS_EXPOSURES_H

#include <stdbool.h>

#include "spleaf.h"

int spleaf_exposures(const spleaf_array *args, int64_t count, bool reverse);

#endif
