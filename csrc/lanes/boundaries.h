/* Computes the exact states at the lane engine's segment boundaries, in O(rank^3) per segment.
 *
 * A segment that starts from (S0, f0) instead of zero has covariance C - U S0 U'. With its summary
 * (S, f, E, J, eta), K = (I - J S0)^-1 and q = K (eta - J f0), the Woodbury identity gives
 *   S_end = S + E S0 K E',      f_end = f + E (f0 - S0 q),
 * and in reverse, with N the information that later rows hold on f and g its adjoint,
 *   N_start = K J + (K E') N_end (K E')',      g_start = q + K E' g_end. */
#ifndef SPLEAF_LANES_BOUNDARIES_H
#define SPLEAF_LANES_BOUNDARIES_H

#include "lanes/matrix.h"
#include "model/shape.h"
#include "vector/simd.h"

typedef struct {
  int rank, width;       /* a matrix's row takes `width` vectors */
  int rows, matrix_size; /* of a segment, and of a symmetric matrix in the lane passes */
  int *indices;          /* rank x rank: each entry's index in the passes' symmetric storage */
  int64_t segments;
  vec *identity; /* the identity matrix */
  vec *storage, *scratch;
  int *order; /* scratch, for pivoting */
} boundary_set;

/* The values at a segment's start. Before `join_backward`, N holds only the segment's term K J. */
typedef struct {
  vec *S, *KE, *N;
  double *f, *q, *g;
} boundary;

INLINE int get_boundary_size(int rank) { return (3 * rank + 3) * count_vectors(rank); }
INLINE int get_boundary_scratch_size(int rank) {
  return (5 * rank + 2) * count_vectors(rank) + 2 * rank;
}

INLINE boundary get_boundary(const boundary_set *boundaries, int64_t segment) {
  const int matrix = boundaries->rank * boundaries->width;
  vec *start = boundaries->storage + segment * get_boundary_size(boundaries->rank),
      *vectors = start + 3 * matrix;
  return (boundary){start,
                    start + matrix,
                    start + 2 * matrix,
                    (double *)vectors,
                    (double *)(vectors + boundaries->width),
                    (double *)(vectors + 2 * boundaries->width)};
}

/* `identity` must be zeroed on entry. */
static void prepare_boundaries(const boundary_set *boundaries, int cell) {
  for (int i = 0; i < boundaries->rank; i++)
    MATRIX_AT(boundaries->identity, boundaries->width, i, i) = 1;
  for (int i = 0; i < boundaries->rank; i++)
    for (int j = 0; j < i - i % cell + cell; j++) {
      const int index =
          get_lower_index(i / cell, j / cell) * cell * cell + i % cell * cell + j % cell;
      boundaries->indices[i * boundaries->rank + j] = index;
      if (j / cell < i / cell) boundaries->indices[j * boundaries->rank + i] = index;
    }
}

#define UNROLL UNROLL_UP_TO(8)

/* Writes one row of `rank` entries to each lane's boundary; `to` points into the first. Entry j is
 * from[indices[j]], or from[j] if `indices` is NULL. */
INLINE void scatter_row(int rank, const vec *from, const int *indices, vec *to) {
  for (int v = 0, j = 0; j < rank; v++, j += LANES) {
    vec square[LANES];
    FOR(k, LANES) square[k] = j + k < rank ? from[indices ? indices[j + k] : j + k] : splat(0);
    transpose(square);
    FOR(lane, LANES) to[lane * get_boundary_size(rank) + v] = square[lane];
  }
}

#undef UNROLL

/* Stores E', J and eta in the fields KE, N and q, and S and f in the next boundary. */
INLINE void scatter_summaries(const boundary_set *boundaries, int r, int64_t tile,
                              const vec *summary) {
  const int w = count_vectors(r);
  const boundary current = get_boundary(boundaries, tile * LANES),
                 next = get_boundary(boundaries, tile * LANES + 1);
  const vec *f = summary + boundaries->matrix_size, *J = f + r, *eta = J + boundaries->matrix_size,
            *E = eta + r;
  for (int i = 0; i < r; i++) {
    scatter_row(r, summary, boundaries->indices + i * r, next.S + i * w);
    scatter_row(r, J, boundaries->indices + i * r, current.N + i * w);
    scatter_row(r, E + i * r, NULL, current.KE + i * w);
  }
  scatter_row(r, f, NULL, (vec *)next.f);
  scatter_row(r, eta, NULL, (vec *)current.q);
}

/* Computes K E', K J and q from the segment's true initial state, then the next segment's. */
INLINE void join_forward(const boundary_set *boundaries, int r, int64_t segment) {
  const int w = count_vectors(r), size = r * w;
  const boundary current = get_boundary(boundaries, segment),
                 next = get_boundary(boundaries, segment + 1);
  vec *Et = boundaries->scratch, *J = Et + size, *product = J + size, *right = product + size;
  vec *q = right + r, *shifted = q + r, *L = shifted + w, *U = L + size;
  const lu_factors system = {L, U, (double *)(U + size), boundaries->order};
  for (int k = 0; k < size; k++) {
    Et[k] = current.KE[k];
    J[k] = current.N[k];
    L[k] = boundaries->identity[k];
    product[k] = splat(0);
  }
  add_product(r, r, true, UNTRANSPOSED(J, w), current.S, L);
  add_product(r, 1, true, UNTRANSPOSED(current.f, w), J, (vec *)current.q);
  factorise_lu(r, system);
  for (int i = 0; i < r; i++) right[i] = splat(current.q[i]);
  for (int v = 0; v < w; v++) {
    solve_lu(r, system, Et + v, current.KE + v, w);
    solve_lu(r, system, J + v, current.N + v, w);
  }
  solve_lu(r, system, right, q, 1);
  for (int i = 0; i < r; i++) current.q[i] = q[i][0];
  if (segment + 1 == boundaries->segments) return;
  add_product(r, r, false, UNTRANSPOSED(current.S, w), current.KE, product);
  add_product(r, r, false, TRANSPOSED(Et, w), product, next.S);
  for (int v = 0; v < w; v++) shifted[v] = ((const vec *)current.f)[v];
  add_product(r, 1, true, TRANSPOSED(q, 1), current.S, shifted);
  add_product(r, 1, false, UNTRANSPOSED(shifted, w), Et, (vec *)next.f);
}

INLINE void join_backward(const boundary_set *boundaries, int r, int64_t segment) {
  const int w = count_vectors(r);
  const boundary current = get_boundary(boundaries, segment),
                 next = get_boundary(boundaries, segment + 1);
  for (int v = 0; v < w; v++) ((vec *)current.g)[v] = ((const vec *)current.q)[v];
  if (segment + 1 == boundaries->segments) return;
  vec *transposed = boundaries->scratch, *product = transposed + r * w;
  transpose_matrix(r, current.KE, transposed);
  for (int k = 0; k < r * w; k++) product[k] = splat(0);
  add_product(r, r, false, UNTRANSPOSED(current.KE, w), next.N, product);
  add_product(r, r, false, UNTRANSPOSED(product, w), transposed, current.N);
  add_product(r, 1, false, UNTRANSPOSED(next.g, w), transposed, (vec *)current.g);
}

/* On short series the boundaries are a significant cost, so common ranks are specialised. */
#define BY_RANK(function, ...)                                    \
  (boundaries->rank == 4   ? function(boundaries, 4, __VA_ARGS__) \
   : boundaries->rank == 5 ? function(boundaries, 5, __VA_ARGS__) \
   : boundaries->rank == 8 ? function(boundaries, 8, __VA_ARGS__) \
   : boundaries->rank == 9 ? function(boundaries, 9, __VA_ARGS__) \
                           : function(boundaries, boundaries->rank, __VA_ARGS__))

/* The first segment needs neither join: its initial state is zero, and no row precedes it. */
static void join_tile_forward(const boundary_set *boundaries, int64_t tile, const vec *summary) {
  BY_RANK(scatter_summaries, tile, summary);
  for (int lane = tile ? 0 : 1; lane < LANES; lane++) BY_RANK(join_forward, tile * LANES + lane);
}

static void join_tile_backward(const boundary_set *boundaries, int64_t tile) {
  for (int lane = LANES - 1; lane >= (tile ? 0 : 1); lane--)
    BY_RANK(join_backward, tile * LANES + lane);
}

/* Gathers one entry from the boundary at the start of each lane; `entry` points into the first. */
INLINE vec gather_lanes(const boundary_set *boundaries, const double *entry) {
  const ptrdiff_t stride = get_boundary_size(boundaries->rank) * LANES;
#define LANE_ENTRY(lane) entry[lane * stride]
  return (vec)EACH_LANE(LANE_ENTRY);
#undef LANE_ENTRY
}

INLINE void set_symmetric(const boundary_set *boundaries, vec *matrix, int i, int j, vec value) {
  matrix[boundaries->indices[i * boundaries->rank + j]] =
      matrix[boundaries->indices[j * boundaries->rank + i]] = value;
}

/* Loads S and f at the start of each lane. */
static void load_start_states(const boundary_set *boundaries, int64_t tile, vec *state) {
  const boundary start = get_boundary(boundaries, tile * LANES);
  for (int i = 0; i < boundaries->rank; i++) {
    for (int j = 0; j <= i; j++)
      set_symmetric(boundaries, state, i, j,
                    gather_lanes(boundaries, &MATRIX_AT(start.S, boundaries->width, i, j)));
    state[boundaries->matrix_size + i] = gather_lanes(boundaries, start.f + i);
  }
}

/* The inverse of `load_start_states`, for one lane of `state`. */
static void store_start_state(const boundary_set *boundaries, int64_t segment, const vec *state,
                              int lane) {
  const boundary start = get_boundary(boundaries, segment);
  for (int i = 0; i < boundaries->rank; i++) {
    for (int j = 0; j < boundaries->rank; j++)
      MATRIX_AT(start.S, boundaries->width, i, j) =
          state[boundaries->indices[i * boundaries->rank + j]][lane];
    start.f[i] = state[boundaries->matrix_size + i][lane];
  }
}

/* Loads B = N - g g' and g at the end of each lane. Unless `gradient` (predictions), B = N. */
static void load_end_adjoints(const boundary_set *boundaries, int64_t tile, bool gradient,
                              vec *state) {
  const boundary end = get_boundary(boundaries, tile * LANES + 1);
  vec *g = state + boundaries->matrix_size;
  for (int i = 0; i < boundaries->rank; i++) {
    g[i] = gather_lanes(boundaries, end.g + i);
    for (int j = 0; j <= i; j++) {
      const vec N = gather_lanes(boundaries, &MATRIX_AT(end.N, boundaries->width, i, j));
      set_symmetric(boundaries, state, i, j, gradient ? N - g[i] * g[j] : N);
    }
  }
}

#endif
