/* The light curve of a transit. Few rows are in transit, so there is no build for eight lanes.
 *
 *   quadrature.h, disc.h   the occulted flux at one separation
 *   contacts.h             when a transit begins and ends
 *   samples.h              the flux and its derivatives at a batch of instants
 *   routines.h             the rows and their exposures: start reading here */
#ifndef SPLEAF_TRANSIT_TRANSIT_H
#define SPLEAF_TRANSIT_TRANSIT_H

#include "spleaf.h"

int spleaf_transit_baseline(int routine, const spleaf_array *args, int64_t count);
int spleaf_transit_avx2(int routine, const spleaf_array *args, int64_t count);

#endif
