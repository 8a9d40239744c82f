/* The engines' view of a noise model: white noise, LEAF entries, and blocks of state.
 *
 * A block adds U_i' Phi(t_i - t_j) V_j to C_ij for i >= j, with
 *   U_i = alpha_i e_1 + beta_i u1,   V_j = alpha_j v0 + beta_j v1,
 * and Phi the Kronecker product of its factors' transitions. If beta is BY_ROW, u1 and v1 name
 * series instead, which are U and V themselves.
 *
 * Arguments: the configuration, the plan, the time steps, then one array per "slot". Slot 0 is the
 * residual, slots 1..series hold one value per row, then come the Leaf values, if any, and scalars.
 * The configuration names slots by number, or NONE:
 *   slots, series, white scalar, white series, Leaf values,
 *   calibrations, {variance, alpha}...,
 *   blocks in order of size, {factors, {kind, decay, stiffness}..., alpha, beta, v0...,
 *     [u1..., v1...]}...
 * The remaining entries are the routine's options. */
#ifndef SPLEAF_MODEL_H
#define SPLEAF_MODEL_H

#include <stdbool.h>

#include "model/plan.h"

enum { NONE = -1, BY_ROW = -2, FIRST_SLOT = 3, MAX_SLOTS = 2048, MAX_FACTORS = 8 };

/* A factor's kind is also its size. With w = stiffness - decay^2, its transition over a step d is
 * exp(-decay d) times 1; [[C, S], [-w S, C]] with C = cos(sqrt(w) d), S = sin(sqrt(w) d)/sqrt(w);
 * or [[1, d, d^2/2], [0, 1, d], [0, 0, 1]]. */
enum { DECAY = 1, OSCILLATOR = 2, QUADRATIC = 3 };

typedef struct {
  int size, offset;
  int phi_offset, pitch;   /* entry (i, j) of its transition is at phi_offset + i pitch + j */
  int factor_count;        /* 0 for a column of a calibration term */
  int calibration, column; /* its calibration term and column */
  int alpha, beta;
  bool shares_transition; /* same Phi as the previous block, as in a Fourier series */
  const int64_t *factors, *v0, *u1, *v1;
} model_block;

typedef struct {
  int64_t n, observed; /* rows from `observed` on are to be predicted */
  const double *steps;
  const int32_t *columns, *order, *widths, *codes, *leaf_slots;
  const spleaf_array *slots, *rest; /* `rest`: the routine-specific arguments */
  int slot_count, series, white_scalar, white_series, leaf;
  int calibration_count;
  const int64_t *calibrations;
  int block_count, rank, phi_size;
  bool sorted, leaf_in_place; /* see plan.h */
  bool has_leaf, finite;
  bool time_reversed;     /* kernels are even, so only derivative terms change sign */
  const int64_t *options; /* the rest of the configuration */
  int64_t option_count;
  model_block blocks[MAX_RANK];
  double *adjoints[MAX_SLOTS]; /* gradient accumulator of each slot; NULL if not requested */
} model;

static inline double get_scalar(const model *m, int64_t slot) {
  return *(const double *)m->slots[slot].data;
}

static inline int get_max_block_size(const model *m) {
  return m->block_count ? m->blocks[m->block_count - 1].size : 0;
}

/* At least 2: blocks of size 1 are paired, which gives the loops more independent sums. */
static inline int get_cell_size(const model *m) {
  return get_max_block_size(m) > 2 ? get_max_block_size(m) : 2;
}

/* Validates every length except the residual's, which depends on the routine. */
int spleaf_read_model(model *m, const spleaf_array *args, int64_t count);

/* Reads the model, which must be followed by `extra` arrays and one for each of its options. */
static inline int read_call(model *m, const spleaf_array *args, int64_t count, int extra) {
  const int status = spleaf_read_model(m, args, count);
  if (status) return status;
  return args + count - m->rest == extra + m->option_count ? SPLEAF_OK : SPLEAF_BAD_CALL;
}

/* Assigns the blocks' offsets in the state: contiguous if `cell` is 0, as after parsing; otherwise
 * packed into cells of size `cell`, possibly with padding. */
void spleaf_arrange_blocks(model *m, int cell);

#endif
