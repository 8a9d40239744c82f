/* Definitions shared by the lane engine's three passes (see lanes.h). At each row
 *   S <- Phi S Phi',  f <- Phi f,
 *   Y = V - S U,  D = white + U.Y,  z = y - U.f,  W = Y/D,
 *   S <- S + Y W',  f <- f + W z.
 *
 * summarise  runs from a zero state (S, f) and computes its response to the initial state: row c
 *            of E is df/df0_c, and J and eta are the segment's information on f0.
 * forward    runs from the true state, for the likelihood and the tape.
 * reverse    propagates g, the adjoint of f, and B, twice that of S, and fills the adjoint records.
 *
 * The state array is S, f, J, eta, E, or B, g. A summary may use the tape as scratch. */
#ifndef SPLEAF_LANES_JOB_H
#define SPLEAF_LANES_JOB_H

#include "lanes/table.h"
#include "model/pivot.h"
#include "model/records.h"
#include "model/shape.h"
#include "vector/elementary.h"

typedef struct {
  vec D, inverse, z, scale;
} pivot;

typedef struct {
  log_product determinant;
  vec chi_square;
  bits pivots_valid;
} lane_totals;

typedef struct {
  int rank, cell;  /* symmetric matrices are stored as their lower triangle of square cells */
  int kernel_rank; /* state entries from this index on belong to the band (see band.h) */
  int band_columns;
  record_layout layout, bar_layout;
  int first_step, steps, tape_size;
  bool needs_U_bar, needs_phi_bar; /* whether to compute the adjoints of U and Phi */
  bool tapes_state;                /* true if either is needed */
  bool tapes_partial_state;        /* with a band and no U_bar, only the part that phi_bar needs */
  bool predict;
  const double *v0;
  table table;                /* this tile's part, for the passes of tabulated.h */
  int alphas[MAX_TABLE_RANK]; /* for those passes: the series that scales each 1x1 block, or NONE */
  const vec *records;
  vec *tape, *bars, *state, *scratch;
  lane_totals *totals;
} lane_job;

typedef void lane_pass(const lane_job *job);

typedef struct {
  lane_pass *summarise, *forward, *reverse;
} lane_passes;

INLINE int get_matrix_size(int rank, int cell) {
  return get_triangle_size(rank / cell) * cell * cell;
}

INLINE void record_pivot(lane_totals *totals, pivot p, vec white, vec *tape) {
  const bits has_zero_weight = (bits)(white == INFINITY);
  totals->pivots_valid &=
      has_zero_weight | ((bits)(p.D > MIN_RELATIVE_PIVOT * p.scale) & (bits)(p.D < 0x1p1022));
  totals->chi_square += p.z * p.inverse * p.z;
  multiply_log_product(&totals->determinant, blend(has_zero_weight, splat(1), p.D));
  tape[TAPE_INVERSE] = p.inverse;
  tape[TAPE_Z] = p.z;
}

enum { MAX_UNROLLED_RANK = 9 };

#define UNROLL UNROLL_UP_TO(200)

enum { MAX_UNROLLED_STATE = MAX_UNROLLED_RANK * (MAX_UNROLLED_RANK + 3) / 2 };

/* Adds one step's contribution to rows [first, end) of J, and of eta after it. `U_E` is U'E. */
INLINE void add_information(int r, int first, int end, vec inverse, vec z, const vec *U_E, vec *J) {
  FOR(k, end - first) {
    const int c = first + k;
    const vec weighted = U_E[c] * inverse;
    J[get_triangle_size(r) + c] += weighted * z;
    FOR(j, c + 1) J[get_lower_index(c, j)] += weighted * U_E[j];
  }
}

/* As `add_information`, for steps whose 1/D, z and U'E are packed on the tape. A separate loop over
 * a few rows of J at a time keeps the sums in registers. */
INLINE void add_taped_information(int r, const lane_job *job, int steps) {
  vec *J = job->state + get_triangle_size(r) + r, sums[MAX_UNROLLED_STATE];
  const int group_rows = (LANES == 8 ? 32 : 18) / (r + 1);
  FOR(group, (r + group_rows - 1) / group_rows) {
    const int end = r - group * group_rows, first = end > group_rows ? end - group_rows : 0;
    const int entries = get_triangle_size(first), eta = get_triangle_size(r) + first;
    FOR(k, get_triangle_size(end) - entries) sums[entries + k] = J[entries + k];
    FOR(k, end - first) sums[eta + k] = J[eta + k];
    const vec *tape = job->tape;
    for (int s = 0; s < steps; s++, tape += TAPE_Y + r)
      add_information(r, first, end, tape[TAPE_INVERSE], tape[TAPE_Z], tape + TAPE_Y, sums);
    FOR(k, get_triangle_size(end) - entries) J[entries + k] = sums[entries + k];
    FOR(k, end - first) J[eta + k] = sums[eta + k];
  }
}

#undef UNROLL

/* Defines a pass for one shape, which has S and f, or B and g, in local variables. */
#define FIXED_PASS(name, singles, pairs, is_dense, pass)               \
  static void name(const lane_job *caller_job) {                       \
    enum { RANK = singles + 2 * pairs, SIZE = RANK * (RANK + 3) / 2 }; \
    shape sh = FIXED_SHAPE(singles, pairs);                            \
    sh.dense = is_dense;                                               \
    const lane_job job = *caller_job;                                  \
    vec state[SIZE];                                                   \
    FOR(i, SIZE) state[i] = job.state[i];                              \
    pass(sh, &job, state);                                             \
    FOR(i, SIZE) job.state[i] = state[i];                              \
  }

/* Defines `name` as the three passes run_`family`_summarise, _forward and _reverse. */
#define FIXED_PASSES(name, singles, pairs, is_dense, family)                       \
  FIXED_PASS(summarise_##name, singles, pairs, is_dense, run_##family##_summarise) \
  FIXED_PASS(forward_##name, singles, pairs, is_dense, run_##family##_forward)     \
  FIXED_PASS(reverse_##name, singles, pairs, is_dense, run_##family##_reverse)     \
  static const lane_passes name = {summarise_##name, forward_##name, reverse_##name};

#endif
