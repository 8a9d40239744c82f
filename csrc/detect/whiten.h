/* Whitening: x becomes D^-1/2 L^-1 x, so that x' C^-1 y is a dot product. */
#ifndef SPLEAF_DETECT_WHITEN_H
#define SPLEAF_DETECT_WHITEN_H

#include "detect/noise.h"

/* The rows [first, end). */
typedef struct {
  int64_t first, end;
} row_range;

/* The recursion for z in noise.h, on two columns at once. `f` is its state between two ranges. */
INLINE void whiten_pair_at_rank(int rank, const chain_batch *batch, row_range rows, const pair *in,
                                pair *out, pair *f) {
  vec f_first[MAX_NOISE_RANK], f_second[MAX_NOISE_RANK], phi[MAX_NOISE_RANK];
  OVER(a, rank) {
    f_first[a] = rows.first > 0 ? f[a].first : splat(0);
    f_second[a] = rows.first > 0 ? f[a].second : splat(0);
  }
  for (int64_t i = rows.first; i < rows.end; i++) {
    const vec *U = batch->U + i * rank;
    const vec *W = batch->W + i * rank;
    load_decays(rank, batch, i, phi);
    OVER(a, rank) {
      f_first[a] *= phi[a];
      f_second[a] *= phi[a];
    }
    const vec z_first = in[i].first - dot(rank, U, f_first);
    const vec z_second = in[i].second - dot(rank, U, f_second);
    OVER(a, rank) {
      f_first[a] += W[a] * z_first;
      f_second[a] += W[a] * z_second;
    }
    out[i] = (pair){z_first * batch->scale[i], z_second * batch->scale[i]};
  }
  OVER(a, rank) f[a] = (pair){f_first[a], f_second[a]};
}

/* Fixed noise may be any term, so the serial engine whitens by it. That takes concatenated vectors:
 * here each chain's first column, then each chain's second. */
static void whiten_by_fixed_noise(chain_batch *batch, const pair *in, pair *out) {
  if (batch->status != SPLEAF_OK) return;
  const problem *p = batch->p;
  const int64_t n = p->n;
  const int64_t size = 2 * LANES * n;
  double *unwhitened = batch->fixed_vectors;
  double *whitened = unwhitened + size;
  for (int64_t i = 0; i < n; i++) {
    EACH(lane) {
      unwhitened[lane * n + i] = in[i].first[lane];
      unwhitened[(LANES + lane) * n + i] = in[i].second[lane];
    }
  }

  memcpy(batch->fixed_arguments, p->fixed_noise, sizeof(spleaf_array) * (size_t)p->fixed_count);
  batch->fixed_arguments[FIRST_SLOT] = (spleaf_array){unwhitened, size};
  batch->fixed_arguments[p->fixed_count] = (spleaf_array){whitened, size};
  const int isa = LANES > 2 ? SPLEAF_AVX2 : SPLEAF_BASELINE;
  batch->status = spleaf_call(isa, SPLEAF_WHITEN, batch->fixed_arguments, p->fixed_count + 1);
  if (batch->status != SPLEAF_OK) return;

  for (int64_t i = 0; i < n; i++) {
    EACH(lane) {
      out[i].first[lane] = whitened[lane * n + i];
      out[i].second[lane] = whitened[(LANES + lane) * n + i];
    }
  }
}

enum {
  TILE_ROWS = 128
}; /* their part of the factor stays in the cache while each column uses it */

INLINE row_range get_all_rows(const chain_batch *batch) { return (row_range){0, batch->p->n}; }

/* The tile of rows that starts at `first`. With fixed noise it is all rows. */
INLINE row_range get_tile(const chain_batch *batch, int64_t first) {
  const bool is_last = has_fixed_noise(batch->p) || first + TILE_ROWS > batch->p->n;
  return (row_range){first, is_last ? batch->p->n : first + TILE_ROWS};
}

/* Whitens `in` into the pair at `column`, which it may alias, by the last stored factor. The rows
 * before `rows.first` must have been whitened by the last call for this column. */
static void whiten_pair(chain_batch *batch, row_range rows, const pair *in, int column) {
  pair *out = get_whitened_columns(batch, column);
  if (has_fixed_noise(batch->p))
    whiten_by_fixed_noise(batch, in, out);
  else
    BY_RANK(whiten_pair_at_rank, batch, rows, in, out,
            batch->whitening_states + column / 2 * batch->p->rank);
}

#endif
