/* A SIMD batch of LANES chains that advance in lockstep, and their workspace. */
#ifndef SPLEAF_DETECT_CHAIN_BATCH_H
#define SPLEAF_DETECT_CHAIN_BATCH_H

#include "detect/problem.h"
#include "vector/elementary.h"
#include "workspace.h"

#define EACH(lane) for (int lane = 0; lane < LANES; lane++)

/* A row's values that depend on the time scales. They stay valid while only amplitudes change. */
typedef struct {
  vec cosine, sine;          /* of the rotation's phase */
  vec loading;               /* the activity-dependent scale of the rotation and the drift */
  vec rotation, fast, drift; /* each kernel's decay since the previous row */
} transition;

/* One row of two columns. Columns are paired to share passes over the factor: first the data and
 * the regressors, then one pair per planet slot, then one for a proposed orbit. */
typedef struct {
  vec first, second;
} pair;

typedef struct {
  const problem *p;
  chain chains[LANES];
  vec beta;      /* each chain's inverse temperature */
  int width;     /* the number of columns, the proposed pair included */
  int candidate; /* the first column of the proposed pair */
  int status;    /* the first error in whitening by fixed noise */

  /* The noise, C = L D L' (noise.h). */
  transition *transitions; /* n */
  vec *U, *W;              /* n x rank each; they generate L */
  vec *scale;              /* n: D^-1/2 */
  vec log_determinant;     /* of C */
  vec *residual;           /* n: the data minus the mean that was last drawn */
  vec *innovation;         /* n: L^-1 residual */
  vec *square;             /* rank x rank, scratch */

  /* The columns (columns.h). */
  pair *orbits;           /* n for each slot, then n for the candidate */
  pair *whitened;         /* n for every pair */
  pair *whitening_states; /* rank for every pair */
  vec *gram;              /* width x width: the products of the whitened columns */

  /* The factor of the linear terms' precision (linear.h). */
  vec *sigma;     /* each column's prior width; 0 where a chain has no such planet */
  int *order;     /* the column in each row of the factor; the data come last */
  int used;       /* the number of rows before the data's */
  vec *lower;     /* width x width: the unit triangle */
  vec *inverse;   /* 1/pivot of each row before the data's */
  vec chi_square; /* the pivot of the data's row */
  vec *scaled;    /* width, scratch */

  /* Scratch for fixed noise (whiten.h). */
  spleaf_array *fixed_arguments;
  double *fixed_vectors;
} chain_batch;

/* Allocates a batch in the workspace. Its chains are set afterwards. */
static void allocate_batch(workspace *w, const problem *p, chain_batch *batch) {
  const double n = (double)p->n;
  *batch = (chain_batch){.p = p, .beta = splat(1), .candidate = p->linear + 2 * p->slots};
  batch->width = batch->candidate + 2;
  batch->transitions = ALLOCATE(w, transition, n);
  batch->U = ALLOCATE(w, vec, n * p->rank);
  batch->W = ALLOCATE(w, vec, n * p->rank);
  batch->scale = ALLOCATE(w, vec, n);
  batch->square = ALLOCATE(w, vec, p->rank * p->rank);
  batch->residual = ALLOCATE(w, vec, n);
  batch->innovation = ALLOCATE(w, vec, n);
  batch->orbits = ALLOCATE_ZEROS(w, pair, n * (p->slots + 1));
  batch->whitened = ALLOCATE_ZEROS(w, pair, n * (batch->width / 2));
  batch->whitening_states = ALLOCATE(w, pair, p->rank * (batch->width / 2));
  batch->gram = ALLOCATE_ZEROS(w, vec, batch->width * batch->width);
  batch->sigma = ALLOCATE_ZEROS(w, vec, batch->width);
  batch->order = ALLOCATE(w, int, batch->width);
  batch->lower = ALLOCATE(w, vec, batch->width * batch->width);
  batch->inverse = ALLOCATE(w, vec, batch->width);
  batch->scaled = ALLOCATE(w, vec, batch->width);
  batch->fixed_arguments = ALLOCATE(w, spleaf_array, p->fixed_count + 1);
  batch->fixed_vectors = ALLOCATE(w, double, has_fixed_noise(p) ? 4 * LANES * n : 0);
}

/* The number of planets in one chain, known ones included. */
INLINE int get_planet_count(const chain_batch *batch, int lane) {
  return (int)batch->chains[lane].head->count;
}

/* The maximum planet count over the chains. A chain's unused slots have a prior width of 0. */
INLINE int count_used_slots(const chain_batch *batch) {
  int max_count = 0;
  EACH(lane) {
    if (get_planet_count(batch, lane) > max_count) max_count = get_planet_count(batch, lane);
  }
  return max_count;
}

/* A proposed orbit is stored in an extra slot, after the planets'. */
INLINE int get_candidate_slot(const chain_batch *batch) { return batch->p->slots; }

INLINE int get_slot_column(const chain_batch *batch, int slot) {
  return batch->p->linear + 2 * slot;
}
INLINE pair *get_orbit_columns(const chain_batch *batch, int slot) {
  return batch->orbits + slot * batch->p->n;
}
INLINE pair *get_whitened_columns(const chain_batch *batch, int column) {
  return batch->whitened + column / 2 * batch->p->n;
}

/* Parameter `index` raised to `power`, in each chain. The state holds its logarithm. */
INLINE vec get_parameter_power(const chain_batch *batch, int index, double power) {
  vec x = {0};
  EACH(lane) x[lane] = exp(power * batch->chains[lane].parameters[index]);
  return x;
}

/* The logarithm of a product, in each chain. */
INLINE vec evaluate_lane_logs(const log_product *product) {
  vec x = {0};
  EACH(lane) x[lane] = log(product->mantissa[lane]) + LN_2 * product->exponent[lane];
  return x;
}

#endif
