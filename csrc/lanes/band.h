/* A narrow LEAF part, as more state for the lane engine.
 *
 * With one more column than the widest row, position i owns column i mod columns. Each earlier
 * position j writes to it with V = F_ij; i reads it with U = 1; i + 1 clears it. Phi is otherwise
 * the identity there. So the adjoint of F is that of V, which needs no tape of S. Segments are
 * multiples of `columns`, so at each step all lanes use the same column. */
#ifndef SPLEAF_LANES_BAND_H
#define SPLEAF_LANES_BAND_H

#include "model/leaf_rows.h"
#include "model/records.h"
#include "vector/gather.h"

typedef struct {
  int columns, first; /* the columns are rows first, first + 1, ... of the state */
  leaf_rows rows;     /* a tile's adjoints replace its values, which are not read again */
} band;

/* U is the same in every tile. */
static void set_band_loadings(const band *b, record_layout layout, vec *records, int steps) {
  for (int s = 0; s < steps; s++)
    records[(ptrdiff_t)s * layout.size + layout.U + b->first + s % b->columns] = splat(1);
}

#define UNROLL UNROLL_UP_TO(8)

/* Transfers the entries of each lane's row s with lags from lag_offset + LANES down to lag_offset
 * + 1. `V` is that row's column in the first record. F has LANES entries of padding before it. */
INLINE void transfer_band_entries(const model *m, const band *b, span sp, int s, int lag_offset,
                                  vec *V, ptrdiff_t stride, bool reverse) {
#define LAG(k) (lag_offset + LANES - k)
  const vec lags = EACH_LANE(LAG);
  const bits in_span = (bits)(lags <= (double)s) & (bits)(lags > (double)(s - sp.steps));
  vec square[LANES];
  FOR(k, LANES) {
    const int step = s - LAG(k);
    square[k] = reverse && step >= 0 && step < sp.steps ? V[step * stride] : splat(0);
  }
  if (reverse) transpose(square);
  FOR(lane, LANES) {
    const int64_t i = get_position(sp, s, lane);
    if (i >= m->n || m->widths[i] <= lag_offset) {
      square[lane] = splat(0);
      continue;
    }
    double *F = b->rows.F + (b->rows.base[i] + i - LAG(0));
    const bits in_row = (bits)(lags <= (double)m->widths[i]);
    if (reverse)
      store_lanes(F, LANES, blend(in_row & in_span, square[lane], load_lanes(F, LANES)));
    else
      square[lane] = blend(in_row, load_lanes(F, LANES), splat(0));
  }
  if (reverse) return;
  transpose(square);
  FOR(k, LANES) {
    const int step = s - LAG(k);
    if (step >= 0 && step < sp.steps && LAG(k) < b->columns) V[step * stride] = square[k];
  }
#undef LAG
}

#undef UNROLL

/* Copies F into V, or if `reverse`, the adjoint of V into that of F. */
INLINE void transfer_band(const model *m, const band *b, span sp, record_layout layout,
                          vec *records, bool reverse) {
  for (int lane = 0; lane < LANES; lane++)
    for (int s = 0; s < sp.steps && get_position(sp, s, lane) < m->n; s++) {
      double *white = (double *)(records + (ptrdiff_t)s * layout.size + WHITE) + lane;
      double *diagonal = b->rows.diagonal + get_position(sp, s, lane);
      if (reverse)
        *diagonal = *white;
      else if (*diagonal != 0)
        *white += *diagonal + 0 * *diagonal;
    }
  /* Rows past the end of the span have entries in columns within it. */
  for (int s = 0, column = (int)(sp.first % b->columns); s < sp.steps + b->columns - 1; s++) {
    for (int lag_offset = 0; lag_offset + 1 < b->columns; lag_offset += LANES)
      transfer_band_entries(m, b, sp, s, lag_offset, records + layout.V + b->first + column,
                            layout.size, reverse);
    if (++column == b->columns) column = 0;
  }
}

#endif
