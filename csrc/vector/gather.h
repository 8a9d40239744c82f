/* Gathers and scatters one value per row between an array and the lanes of consecutive steps. */
#ifndef SPLEAF_VECTOR_GATHER_H
#define SPLEAF_VECTOR_GATHER_H

#include "vector/simd.h"

/* A set of positions in which either `step_stride` or `lane_stride` is 1. */
typedef struct {
  int64_t first, step_stride, lane_stride;
  int steps;
} span;

INLINE int64_t get_position(span sp, int step, int lane) {
  return sp.first + step * sp.step_stride + lane * sp.lane_stride;
}

typedef struct {
  const double *values;    /* NULL if `integers` is used */
  const int32_t *integers; /* always in time order */
  const int32_t *order;    /* the row at each position; NULL for the identity */
  int64_t n, rows;         /* positions >= n and rows >= `rows` read as `missing` */
  double missing;
} column;

static vec read_last_positions(const column *c, int64_t start) {
  double x[LANES];
  for (int64_t lane = 0, i = start; lane < LANES; lane++, i++) {
    const int64_t row = i < c->n && c->order ? c->order[i] : i;
    x[lane] = row >= c->rows ? c->missing : c->values ? c->values[row] : c->integers[row];
  }
  return load_lanes(x, LANES);
}

/* Reads LANES consecutive positions from `start`. */
INLINE vec read_positions(const column *c, int64_t start) {
  if (start + LANES > (c->order ? c->n : c->rows)) return read_last_positions(c, start);
  if (!c->values) return load_integers(c->integers + start);
  if (!c->order) return load_lanes(c->values + start, LANES);
#define VALUE(lane) \
  (c->order[start + lane] < c->rows ? c->values[c->order[start + lane]] : c->missing)
  return (vec)EACH_LANE(VALUE);
#undef VALUE
}

#define UNROLL UNROLL_UP_TO(8)

/* The number of leading steps that form full LANES x LANES blocks of sorted rows, and so need no
 * bounds checks. */
INLINE int count_unchecked_steps(span sp, const int32_t *order, int64_t n) {
  const int64_t remaining = n - get_position(sp, 0, LANES - 1);
  if (order || sp.step_stride > 1 || remaining < 0) return 0;
  return (int)(remaining < sp.steps ? remaining : sp.steps) / LANES * LANES;
}

static void gather_field(span sp, column c, vec *field, ptrdiff_t stride) {
  const int unchecked = count_unchecked_steps(sp, c.order, c.rows);
  for (int s = 0; s < unchecked; s += LANES) {
    vec square[LANES];
    const int64_t first = get_position(sp, s, 0);
    if (c.values)
      FOR(lane, LANES) square[lane] = load_lanes(c.values + first + lane * sp.lane_stride, LANES);
    else
      FOR(lane, LANES) square[lane] = load_integers(c.integers + first + lane * sp.lane_stride);
    transpose(square);
    FOR(k, LANES) field[(s + k) * stride] = square[k];
  }
  for (int s = 0; sp.step_stride > 1 && s < sp.steps; s++)
    field[s * stride] = read_positions(&c, get_position(sp, s, 0));
  for (int s = unchecked; sp.step_stride == 1 && s < sp.steps; s += LANES) {
    vec square[LANES];
    FOR(lane, LANES) square[lane] = read_positions(&c, get_position(sp, s, lane));
    transpose(square);
    FOR(k, LANES)
      if (s + k < sp.steps) field[(s + k) * stride] = square[k];
  }
}

INLINE void add_to_positions(vec x, int64_t start, int64_t count, const int32_t *order,
                             double *to) {
  if (count >= LANES && !order) {
    store_lanes(to + start, LANES, load_lanes(to + start, LANES) + x);
    return;
  }
  double values[LANES];
  store_lanes(values, LANES, x);
  for (int k = 0; k < LANES && k < count; k++)
    to[order ? order[start + k] : start + k] += values[k];
}

/* Adds `field` to `to`, for positions < n only. */
static void scatter_field(span sp, const vec *field, ptrdiff_t stride, const int32_t *order,
                          int64_t n, double *to) {
  const int unchecked = count_unchecked_steps(sp, order, n);
  for (int s = 0; s < unchecked; s += LANES) {
    vec square[LANES];
    FOR(k, LANES) square[k] = field[(s + k) * stride];
    transpose(square);
    FOR(lane, LANES) add_to_positions(square[lane], get_position(sp, s, lane), LANES, NULL, to);
  }
  for (int s = 0; sp.step_stride > 1 && s < sp.steps; s++)
    add_to_positions(field[s * stride], get_position(sp, s, 0), n - get_position(sp, s, 0), order,
                     to);
  for (int s = unchecked; sp.step_stride == 1 && s < sp.steps; s += LANES) {
    vec square[LANES];
    FOR(k, LANES) square[k] = s + k < sp.steps ? field[(s + k) * stride] : splat(0);
    transpose(square);
    FOR(lane, LANES) {
      const int64_t start = get_position(sp, s, lane);
      add_to_positions(square[lane], start, n - start, order, to);
    }
  }
}

#undef UNROLL

#endif
