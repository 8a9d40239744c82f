/* Scratch memory for one call: a single allocation, sized by a first pass.
 *
 *   workspace w = {0};
 *   do { x = ALLOCATE(&w, double, n); ... } while (workspace_commit(&w));
 *   if (w.status) return w.status;
 *   ...
 *   workspace_free(&w); */
#ifndef SPLEAF_WORKSPACE_H
#define SPLEAF_WORKSPACE_H

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "spleaf.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define WORKSPACE_REDZONE 64 /* lets AddressSanitizer detect an overrun between arrays */
#else
#define WORKSPACE_REDZONE 0
#endif

#define MAX_WORKSPACE_BYTES 4294967296.0 /* bytes */

typedef struct {
  char *allocation, *base;
  size_t used;
  int status;
} workspace;

/* `count` is a double so that products of sizes cannot overflow. */
static inline void *workspace_allocate(workspace *w, size_t item_size, double count) {
  const double bytes = (double)item_size * count;
  if ((double)w->used + bytes > MAX_WORKSPACE_BYTES) w->status = SPLEAF_TOO_LARGE;
  if (w->status) return NULL;
  char *start = w->base ? w->base + w->used : NULL;
  const size_t padded = ((size_t)bytes + 63) / 64 * 64 + WORKSPACE_REDZONE;
#if WORKSPACE_REDZONE
  if (start) ASAN_POISON_MEMORY_REGION(start + (size_t)bytes, padded - (size_t)bytes);
#endif
  w->used += padded;
  return start;
}

static inline void *workspace_allocate_zeros(workspace *w, size_t item_size, double count) {
  void *start = workspace_allocate(w, item_size, count);
  return start ? memset(start, 0, item_size * (size_t)count) : NULL;
}

#define ALLOCATE(w, type, count) ((type *)workspace_allocate(w, sizeof(type), (double)(count)))
#define ALLOCATE_ZEROS(w, type, count) \
  ((type *)workspace_allocate_zeros(w, sizeof(type), (double)(count)))

/* After the sizing pass, allocates and returns true. Returns false after the second, or on
 * error. */
static inline bool workspace_commit(workspace *w) {
  if (w->base || w->status) return false;
  w->allocation = malloc(w->used + 64);
  if (!w->allocation) {
    w->status = SPLEAF_NO_MEMORY;
    return false;
  }
  w->base = w->allocation + (64 - (uintptr_t)w->allocation % 64);
  w->used = 0;
  return true;
}

static inline void workspace_free(workspace *w) { free(w->allocation); }

#endif
