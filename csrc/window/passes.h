/* The passes of the window engine (see window.h) over one batch of rows.
 *
 * This is the recursion of lanes/job.h, with one more entry of state for each position in the
 * window: V there is the row's LEAF entries, and U is 1 at the row's own position. A vector holds
 * LANES adjacent positions, the nearest first, and shifts by one lane at each row. The matrix is in
 * three parts: S for the blocks, Z between blocks and window, and T within the window.
 *
 * If the shape is `fixed`, or all windows have the compile-time size `fixed_width`, those loops
 * unroll and that state stays in registers. */
#ifndef SPLEAF_WINDOW_PASSES_H
#define SPLEAF_WINDOW_PASSES_H

#include "model/pivot.h"
#include "model/records.h"
#include "model/shape.h"
#include "model/propagation.h"
#include "vector/simd.h"

#define UNROLL UNROLL_UP_TO(5)

typedef struct {
  shape sh;
  record_layout layout, bar_layout;
  int max_width;
  bool needs_U_bar, needs_phi_bar; /* whether to compute the adjoints of U and Phi */

  /* The current batch, indexed from its first position. */
  int rows;
  const int32_t *widths, *windows;
  double *diagonal; /* may be NULL; replaced by its adjoint */
  double *pivots;
  vec *records, *bars;
  double *replayed_S; /* S and f after each row's update, then Z at its own position */
  vec *replayed_Z;

  /* These pointers advance with each row. */
  const double *F;
  double *F_bar, *tape;
  double chi_square;

  double *S, *B; /* rank x rank, then f; their adjoints */
  vec *Z;        /* per vector of the window, plus a final zero vector: rank rows, then f */
  vec *B_Z;      /* its adjoint; here the extra vector is first, and holds the entry to shift in */
  vec *T;        /* T[v (widest + 1) + d] is vector v of the column from diagonal entry d */
  vec *N;        /* minus the adjoint of T: N[v widest + d] is vector v of the whole row d */
  vec *Y;        /* the window's Y, or its adjoint for two rows */
  double *scalars;
  vec *vectors;
} window_job;

enum { MAX_FIXED_WINDOW = 12 };

INLINE int get_cross_size(int rank, int window) { return (count_vectors(window) + 1) * (rank + 1); }
INLINE int get_replay_size(int rank) { return rank * (rank + 2); }
INLINE int get_window_scratch_size(shape sh) { return sh.phi_size + 4 * sh.rank; }
/* A row's tape: 1/D, z, Y of the blocks, Y of the window. */
INLINE int get_window_tape_size(int rank, int window) { return TAPE_Y + rank + window; }

/* Field k of the row's record is at [k LANES]. */
INLINE double *get_row_record(vec *records, int size, unsigned row) {
  return (double *)(records + row / LANES * (size_t)size) + row % LANES;
}

#define MAX_LOCAL_RANK MAX_FIXED_LEAF_RANK
#define MAX_LOCAL_VECTORS ((MAX_FIXED_WINDOW + LANES - 1) / LANES + 1)
#define LOCAL(is_constant, type, name, capacity, fallback) \
  type name##_local[capacity], *const name = is_constant ? name##_local : (fallback)
#define REPEAT(is_constant, i, count, ...)                                            \
  if (is_constant) {                                                                  \
    UNROLL_UP_TO(32) for (int i = 0, i##_end = (count); i < i##_end; i++) __VA_ARGS__ \
  } else {                                                                            \
    for (int i = 0, i##_end = (count); i < i##_end; i++) __VA_ARGS__                  \
  }
#define COPY(is_constant, count, from, to) \
  REPEAT(true, k, is_constant ? count : 0, to[k] = from[k];)

/* The second half of S <- Phi S Phi', and f <- Phi f; or the same with Phi'. */
INLINE void propagate_columns(shape sh, const double *phi, bool transposed, double *S) {
  const int r = sh.rank;
  FOR(b, r) propagate_state(sh, phi, transposed, S + b, r);
  FOR(a, r)
    FOR(b, a) S[b * r + a] = S[a * r + b];
  propagate_state(sh, phi, transposed, S + r * r, 1);
}

/* Adds this row's Y W' to T, and shifts T by one position. Y ends in a vector of zeros. */
INLINE void update_window(bool fixed_width, int window, int max_width, vec *Y, double inverse,
                          vec *T) {
  if (fixed_width) {
    REPEAT(true, d, window, {
      const double W = Y[0][0] * inverse;
      REPEAT(true, v, count_vectors(window - d), {
        vec *entry = T + v * (max_width + 1) + d;
        *entry = (d + 1 + v * LANES < window ? entry[1] : -splat(0)) + W * Y[v];
        Y[v] = slide_down(Y[v], d + (v + 1) * LANES < window ? Y[v + 1] : splat(0));
      })
    })
    return;
  }
  const double *entries = (const double *)Y;
  for (int distance = 0; distance <= window; distance += LANES, T += max_width + 1) {
    UNROLL_UP_TO(2)
    for (int d = 0; d < window - distance; d++)
      T[d] = T[d + 1] + entries[d] * inverse * load_lanes(entries + distance + d, LANES);
    T[window - distance] = splat(0);
  }
}

/* Runs from the batch's last row to its first; returns false at an invalid pivot. If `replay`,
 * reads Y from the tape and stores the states for the reverse pass. */
INLINE bool run_window_forward(shape sh, bool fixed, int fixed_width, bool replay,
                               window_job *caller_job) {
  const window_job copy = *caller_job, *job = &copy;
  const int r = sh.rank, max_width = fixed_width ? fixed_width : job->max_width;
  LOCAL(fixed, double, S, MAX_LOCAL_RANK *(MAX_LOCAL_RANK + 1), job->S);
  LOCAL(fixed, double, phi, 2 * MAX_LOCAL_RANK, job->scalars);
  LOCAL(fixed, double, U, MAX_LOCAL_RANK, phi + sh.phi_size);
  LOCAL(fixed, double, Y, MAX_LOCAL_RANK, U + r);
  LOCAL(fixed, double, W, MAX_LOCAL_RANK, Y + r);
  LOCAL(fixed, vec, shifted, MAX_LOCAL_RANK, job->vectors);
  LOCAL(fixed_width, vec, Z, MAX_LOCAL_VECTORS * (MAX_LOCAL_RANK + 1), job->Z);
  LOCAL(fixed_width, vec, window_Y, MAX_LOCAL_VECTORS, job->Y);
  double *f = S + r * r, *tape = job->tape, chi_square = 0;
  const double *F = job->F;
  COPY(fixed, r * (r + 1), job->S, S)
  COPY(fixed_width, get_cross_size(r, fixed_width), job->Z, Z)
  for (int row = job->rows - 1; row >= 0; row--) {
    const double *record = get_row_record(job->records, job->layout.size, (unsigned)row);
    const double *record_phi = record + job->layout.phi * LANES;
    const double *record_U = record_phi + sh.phi_size * LANES, *record_V = record_U + r * LANES;
    const int window = fixed_width ? fixed_width : job->windows[row],
              vectors = count_vectors(window);
    const int width = job->widths[row];
    double *replayed = job->replayed_S + row * get_replay_size(r), inverse, z;
    FOR(k, sh.phi_size) phi[k] = record_phi[k * LANES];
    if (replay) {
      inverse = tape[TAPE_INVERSE], z = tape[TAPE_Z];
      FOR(a, r) Y[a] = tape[TAPE_Y + a], replayed[r * (r + 1) + a] = Z[a][0];
    } else {
      const double white = record[WHITE * LANES] + (job->diagonal ? job->diagonal[row] : 0);
      double D = white - job->T[0][0], scale = fabs(white);
      z = record[RESIDUAL * LANES] - Z[r][0];
      FOR(a, r) U[a] = record_U[a * LANES];
      FOR(a, r) {
        const double V = record_V[a * LANES], current = Z[a][0];
        tape[TAPE_Y + a] = Y[a] = V - current - dot(r, S + a * r, U);
        D += U[a] * (Y[a] - current), z -= U[a] * f[a], scale += fabs(U[a] * V);
      }
      if (!(D > MIN_RELATIVE_PIVOT * scale && D < 0x1p1022)) return false;
      job->pivots[row] = D;
      tape[TAPE_INVERSE] = inverse = 1 / D, tape[TAPE_Z] = z;
      chi_square += z * inverse * z;
    }
    FOR(a, r) W[a] = Y[a] * inverse;

    REPEAT(fixed_width, v, vectors, {
      vec *Z_v = Z + v * (r + 1), Y_v;
      double *taped = tape + TAPE_Y + r + v * LANES;
      FOR(a, r) shifted[a] = slide_down(Z_v[a], Z_v[r + 1 + a]);
      if (replay) {
        Y_v = mask_first_lanes(window - v * LANES, load_lanes(taped, LANES));
      } else {
        const vec *T = job->T + v * (max_width + 1);
        Y_v = load_reversed(F - v * LANES, width - v * LANES) - slide_down(*T, T[max_width + 1]);
        FOR(a, r) Y_v -= U[a] * shifted[a];
        Z_v[r] = slide_down(Z_v[r], Z_v[2 * r + 1]) + z * inverse * Y_v;
        store_lanes(taped, LANES, window_Y[v] = Y_v);
      }
      FOR(a, r) shifted[a] += W[a] * Y_v;
      if (replay)
        FOR(a, r) job->replayed_Z[(row * count_vectors(max_width) + v) * r + a] = shifted[a];
      propagate_vectors(sh, phi, false, 1, shifted, Z_v);
    })
    if (!fixed_width &&
        window == vectors * LANES) /* a position may have shifted out of the next vector */
      for (int a = 0; a <= r; a++) Z[vectors * (r + 1) + a] = splat(0);
    if (!replay) {
      window_Y[vectors] = splat(0);
      update_window(fixed_width, window, max_width, window_Y, inverse, job->T);
      F -= width;
    }

    FOR(a, r) {
      f[a] += W[a] * z;
      FOR(b, a + 1) S[b * r + a] = S[a * r + b] += Y[a] * W[b];
    }
    REPEAT(fixed, k, replay ? r * (r + 1) : 0, replayed[k] = S[k];)
    FOR(a, r) propagate_state(sh, phi, false, S + a * r, 1);
    propagate_columns(sh, phi, false, S);
    tape += get_window_tape_size(r, window);
  }
  COPY(fixed, r * (r + 1), S, job->S)
  COPY(fixed_width, get_cross_size(r, fixed_width), Z, job->Z)
  caller_job->tape = tape, caller_job->F = F, caller_job->chi_square += chi_square;
  return true;
}

/* Shifts N by one position, and writes N Y to `product`. The entries shifted in come from
 * `previous_row`: twice its D_bar at index 0, then its adjoint of Y. */
INLINE void multiply_window(bool fixed_width, int window, int max_width, const vec *previous_row,
                            const double *Y, vec *N, vec *product) {
  const double *entering = (const double *)(previous_row + 1);
  const int vectors = count_vectors(window);
  if (fixed_width) {
    REPEAT(true, v, vectors, product[v] = -splat(0);)
    REPEAT(true, iteration, window - 1, {
      const int d = window - 1 - iteration;
      const vec weight = splat(Y[d]);
      vec previous = splat(entering[d - 1]);
      REPEAT(true, v, vectors, {
        const vec old = N[v * max_width + d - 1];
        product[v] += weight * (N[v * max_width + d] = slide_up(previous, old));
        previous = old;
      })
    })
  }
  for (int v = vectors - 1; !fixed_width && v >= 0; v--) {
    vec *current = N + v * max_width, sum = {0};
    for (int d = window - 1; d > 0 && v > 0; d--)
      sum += Y[d] * (current[d] = slide_up(current[d - 1 - max_width], current[d - 1]));
    for (int d = window - 1; d > 0 && v == 0; d--)
      sum += Y[d] * (current[d] = slide_up(splat(entering[d - 1]), current[d - 1]));
    product[v] = sum;
  }
  REPEAT(fixed_width, v, vectors,
         product[v] += Y[0] * (N[v * max_width] = slide_up(previous_row[v], previous_row[v + 1]));)
}

/* Runs from the batch's first row to its last. `tape` starts at the end of the first row's
 * entries. */
INLINE void run_window_reverse(shape sh, bool fixed, int fixed_width, window_job *caller_job) {
  const window_job copy = *caller_job, *job = &copy;
  const int r = sh.rank, max_width = fixed_width ? fixed_width : job->max_width;
  LOCAL(fixed, double, B, MAX_LOCAL_RANK *(MAX_LOCAL_RANK + 1), job->B);
  LOCAL(fixed, double, phi, 2 * MAX_LOCAL_RANK, job->scalars);
  LOCAL(fixed, double, U, MAX_LOCAL_RANK, phi + sh.phi_size);
  LOCAL(fixed, double, W, MAX_LOCAL_RANK, U + r);
  LOCAL(fixed, double, Y_bar, MAX_LOCAL_RANK, W + r);
  LOCAL(fixed, vec, shifted, MAX_LOCAL_RANK, job->vectors);
  LOCAL(fixed, vec, propagated, MAX_LOCAL_RANK, shifted + r);
  /* Products over the window, before their lanes are summed. */
  LOCAL(fixed, vec, B_Z_W, MAX_LOCAL_RANK, propagated + r);
  LOCAL(fixed, vec, Z_Y_bar, MAX_LOCAL_RANK, B_Z_W + r);
  LOCAL(fixed, vec, B_Z_Z, 2 * MAX_LOCAL_RANK, Z_Y_bar + r);
  LOCAL(fixed_width, vec, B_Z, MAX_LOCAL_VECTORS * (MAX_LOCAL_RANK + 1), job->B_Z);
  LOCAL(fixed_width, vec, N_Y, MAX_LOCAL_VECTORS, job->vectors + get_window_scratch_size(sh));
  double *g = B + r * r, *F_bar = job->F_bar, *tape = job->tape;
  COPY(fixed, r * (r + 1), job->B, B)
  COPY(fixed_width, get_cross_size(r, fixed_width), job->B_Z, B_Z)
  for (int row = 0; row < job->rows; row++) {
    const int window = fixed_width ? fixed_width : job->windows[row], width = job->widths[row];
    const double *record_phi =
        get_row_record(job->records + job->layout.phi, job->layout.size, (unsigned)row);
    const double *record_U = record_phi + sh.phi_size * LANES;
    double *bar = get_row_record(job->bars, job->bar_layout.size, (unsigned)row);
    double *phi_bar = bar + job->bar_layout.phi * LANES;
    double *U_bar = phi_bar + sh.phi_size * LANES, *V_bar = U_bar + r * LANES;
    const double *S = job->replayed_S + row * get_replay_size(r), *f = S + r * r;
    const int buffer_offset =
        row % 2 * (count_vectors(max_width) + 1); /* batches have an even length */
    vec *window_Y_bar = job->Y + buffer_offset,
        *previous_row = job->Y + count_vectors(max_width) + 1 - buffer_offset;
    tape -= get_window_tape_size(r, window);
    if (F_bar) F_bar += width;
    const double *Y = tape + TAPE_Y, inverse = tape[TAPE_INVERSE], z = tape[TAPE_Z];
    const double scaled = z * inverse;
    REPEAT(fixed, k, sh.phi_size, phi[k] = record_phi[k * LANES], B_Z_Z[k] = -splat(0);)
    FOR(a, r) U[a] = record_U[a * LANES], W[a] = Y[a] * inverse, B_Z_W[a] = Z_Y_bar[a] = -splat(0);

    multiply_window(fixed_width, window, max_width, previous_row, Y + r, job->N, N_Y);
    vec gains = -splat(0), curvatures = -splat(0);
    REPEAT(fixed_width, iteration, count_vectors(window), {
      const int v = count_vectors(window) - 1 - iteration, remaining = window - v * LANES;
      const vec *Z = job->replayed_Z + (row * count_vectors(max_width) + v) * r;
      const vec W_v = mask_first_lanes(remaining, load_lanes(Y + r + v * LANES, LANES)) * inverse;
      vec *B_v = B_Z + (v + 1) * (r + 1);
      vec product = -inverse * N_Y[v];
      const vec g_v = B_v[r] = slide_up(B_v[-1], B_v[r]);
      FOR(a, r) shifted[a] = slide_up(B_v[a - r - 1], B_v[a]);
      if (fixed || job->needs_phi_bar)
        FOR_BLOCKS(sh, b,
                   FOR(i, b.size) FOR(j, b.size) B_Z_Z[get_phi_index(b, i, j)] +=
                   shifted[b.offset + i] * Z[b.offset + j];);
      propagate_vectors(sh, phi, true, 1, shifted, propagated);
      FOR(a, r) product += W[a] * propagated[a], B_Z_W[a] += propagated[a] * W_v;
      gains += g_v * W_v, curvatures += product * W_v;
      const vec Y_bar_v = window_Y_bar[v + 1] = mask_first_lanes(remaining, product + scaled * g_v);
      if (F_bar) store_reversed(F_bar - v * LANES, width - v * LANES, Y_bar_v);
      FOR(a, r) B_v[a] = propagated[a] - U[a] * Y_bar_v;
      if (job->needs_U_bar)
        FOR(a, r) Z_Y_bar[a] += Z[a] * Y_bar_v;
    })

    FOR(a, r) propagate_state(sh, phi, true, B + a * r, 1);
    if (job->needs_phi_bar) /* the diagonal blocks of B Phi S + g f' */
      FOR_BLOCKS(
          sh, b, FOR(i, b.size) FOR(j, b.size) {
            const int p = b.offset + i, q = b.offset + j, k = get_phi_index(b, i, j);
            phi_bar[k * LANES] = g[p] * f[q] + dot(r, B + p * r, S + q * r) + lane_sum(B_Z_Z[k]);
          });
    propagate_columns(sh, phi, true, B);

    double gain = lane_sum(gains), curvature = lane_sum(curvatures);
    FOR(a, r) {
      const double product = dot(r, B + a * r, W) + lane_sum(B_Z_W[a]);
      gain += g[a] * W[a], curvature += product * W[a];
      Y_bar[a] = product + g[a] * scaled;
    }
    const row_pivot_adjoint p = compute_row_pivot_adjoint(inverse, z, gain, curvature, bar);
    const double alpha = p.alpha, D_bar = p.D_bar;
    if (job->diagonal) job->diagonal[row] = D_bar;
    FOR(a, r) V_bar[a * LANES] = Y_bar[a] += D_bar * U[a];
    if (job->needs_U_bar) { /* `Y_coefficient` removes this row's update from S, Z and f */
      const double Y_coefficient = D_bar * (1 + dot(r, W, U)) + curvature + (gain - alpha) * scaled;
      FOR(a, r)
        U_bar[a * LANES] = alpha * f[a] + Y_coefficient * Y[a] - f[r + a] * D_bar -
                           dot(r, S + a * r, Y_bar) - lane_sum(Z_Y_bar[a]);
    }
    FOR(a, r) {
      g[a] += alpha * U[a];
      B_Z[a] = splat(-Y_bar[a] - U[a] * D_bar);
      FOR(b, a + 1) B[b * r + a] = B[a * r + b] -= Y_bar[a] * U[b] + U[a] * Y_bar[b];
    }
    B_Z[r] = splat(alpha), window_Y_bar[0] = splat(2 * D_bar);
  }
  COPY(fixed, r * (r + 1), B, job->B)
  COPY(fixed_width, get_cross_size(r, fixed_width), B_Z, job->B_Z)
  caller_job->F_bar = F_bar, caller_job->tape = tape;
}

#undef COPY
#undef REPEAT
#undef LOCAL
#undef MAX_LOCAL_RANK
#undef MAX_LOCAL_VECTORS
#undef UNROLL

typedef struct {
  int fixed_width;
  bool (*forward)(window_job *), (*replay)(window_job *);
  void (*reverse)(window_job *);
} window_passes;

#define WINDOW_PASSES(name, sh, fixed, fixed_width)                                          \
  static bool run_window_forward_##name(window_job *job) {                                   \
    return run_window_forward(sh, fixed, fixed_width, false, job);                           \
  }                                                                                          \
  static bool run_window_replay_##name(window_job *job) {                                    \
    return run_window_forward(sh, fixed, fixed_width, true, job);                            \
  }                                                                                          \
  static void run_window_reverse_##name(window_job *job) {                                   \
    run_window_reverse(sh, fixed, fixed_width, job);                                         \
  }                                                                                          \
  static const window_passes window_passes_##name = {fixed_width, run_window_forward_##name, \
                                                     run_window_replay_##name,               \
                                                     run_window_reverse_##name};
#define FIXED_WINDOW_PASSES(singles, pairs, fixed_width)                                        \
  _Static_assert(fixed_width <= MAX_FIXED_WINDOW && singles + 2 * pairs <= MAX_FIXED_LEAF_RANK, \
                 "the passes' local arrays are too small for this shape");                      \
  WINDOW_PASSES(singles##_##pairs##_##fixed_width, FIXED_SHAPE(singles, pairs), true, fixed_width)

/* (1x1 blocks, 2x2 blocks, fixed window width or 0), fastest first. */
#define WINDOWS(X, singles, pairs) X(singles, pairs, 12) X(singles, pairs, 0)
#ifndef SPLEAF_FEW_SHAPES
#define WINDOW_SHAPES(X) \
  X(0, 0, 4)             \
  X(1, 0, 4)             \
  X(0, 1, 4)             \
  WINDOWS(X, 0, 0)       \
  WINDOWS(X, 1, 0) WINDOWS(X, 0, 1) WINDOWS(X, 1, 1) WINDOWS(X, 0, 2) WINDOWS(X, 1, 2)
#else
#define WINDOW_SHAPES(X) X(0, 1, 12)
#endif
WINDOW_SHAPES(FIXED_WINDOW_PASSES)
WINDOW_PASSES(any, job->sh, false, 0)

static const window_passes *select_window_passes(shape sh, int max_width) {
#define MATCH(singles, pairs, fixed_width)                 \
  if (have_same_blocks(sh, FIXED_SHAPE(singles, pairs)) && \
      (!fixed_width || max_width <= fixed_width))          \
    return &window_passes_##singles##_##pairs##_##fixed_width;
  WINDOW_SHAPES(MATCH)
#undef MATCH
  return &window_passes_any;
}

#endif
