/* Size checks, fills and copies for a routine's flat array arguments. */
#ifndef SPLEAF_ARRAYS_H
#define SPLEAF_ARRAYS_H

#include <stdbool.h>
#include <string.h>

#include "spleaf.h"

static inline bool have_size(const spleaf_array *arrays, int count, int64_t size) {
  for (int k = 0; k < count; k++)
    if (arrays[k].size != size) return false;
  return true;
}

static inline bool have_same_sizes(const spleaf_array *a, const spleaf_array *b, int count) {
  for (int k = 0; k < count; k++)
    if (a[k].size != b[k].size) return false;
  return true;
}

static inline void fill_doubles(double *to, int64_t count, double value) {
  if (value == 0 && count) memset(to, 0, sizeof(double) * (size_t)count);
  for (int64_t i = 0; value != 0 && i < count; i++) to[i] = value;
}

static inline void fill_arrays(const spleaf_array *arrays, int count, double value) {
  for (int k = 0; k < count; k++) fill_doubles(arrays[k].data, arrays[k].size, value);
}

static inline void copy_array(spleaf_array from, spleaf_array to) {
  if (from.size) memcpy(to.data, from.data, sizeof(double) * (size_t)from.size);
}

#endif
