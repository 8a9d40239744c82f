/* The plan: everything that depends on the times, groups and Leaf indices, and on no parameter.
 *
 * It is one int32 array. A "position" indexes time order; a "row" indexes the caller's order.
 *   flags                   SORTED if rows and positions are the same; LEAF_IN_PLACE if the Leaf
 *                           values, as given, are the packed LEAF rows
 *   columns[calibrations]   state columns of each calibration term, or AS_LEAF
 *   order[n]                the row at each position
 *   widths[n]               LEAF entries left of the diagonal at each position
 *   codes[calibrations][n]  2 * column + (the group starts here); the group if AS_LEAF; or NO_GROUP
 *   slots[leaf entries]     index into the packed LEAF rows, or ~position on the diagonal */
#ifndef SPLEAF_PLAN_H
#define SPLEAF_PLAN_H

#include "spleaf.h"

enum { SORTED = 1, LEAF_IN_PLACE = 2 };
enum { AS_LEAF = -1, NO_GROUP = -2, MAX_RANK = 256, MAX_CALIBRATIONS = 64 };

static inline int64_t get_plan_size(int64_t n, int64_t calibrations, int64_t leaf_entries) {
  return 1 + calibrations + (2 + calibrations) * n + leaf_entries;
}

int spleaf_make_plan(const spleaf_array *args, int64_t count);

#endif
