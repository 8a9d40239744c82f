/* The paper's routines on raw arrays, with a diagonal phi.
 *
 * All start with (configuration, widths b, U, V or W, phi, F or G). */
#ifndef SPLEAF_SERIAL_MATRIX_ROUTINES_H
#define SPLEAF_SERIAL_MATRIX_ROUTINES_H

#include "arrays.h"
#include "model/leaf_rows.h"
#include "serial/leaf.h"
#include "workspace.h"

typedef struct {
  leaf_factor L;
  double *extra;
  workspace memory;
} raw_matrix;

enum { RAW_B = 1, RAW_U, RAW_V, RAW_PHI, RAW_F, RAW_REST };

/* Validates those arguments. `raw->extra` holds `vectors` n x rank arrays and `extra` more
 * values. */
static int read_raw_matrix(const spleaf_array *args, bool taped, int vectors, double extra,
                           raw_matrix *raw) {
  const int64_t n = args[RAW_B].size;
  if (n < 1) return SPLEAF_BAD_LENGTH;
  const int64_t rank = args[RAW_U].size / n;
  if (args[RAW_U].size != n * rank || args[RAW_V].size != n * rank ||
      args[RAW_PHI].size != (n - 1) * rank)
    return SPLEAF_BAD_LENGTH;
  if (rank > MAX_RANK) return SPLEAF_TOO_LARGE;
  const leaf_statistics leaf_stats = compute_leaf_statistics(args[RAW_B].data, n);
  if (leaf_stats.invalid || leaf_stats.entries != args[RAW_F].size) return SPLEAF_BAD_WIDTH;
  int64_t *base;
  const int r = (int)rank;
  *raw = (raw_matrix){.L = {.sh = FIXED_SHAPE(r, 0),
                            .n = n,
                            .widths = args[RAW_B].data,
                            .U = args[RAW_U].data,
                            .phi = args[RAW_PHI].data,
                            .W = args[RAW_V].data,
                            .G = args[RAW_F].data,
                            .taped = taped}};
  do {
    base = ALLOCATE(&raw->memory, int64_t, n);
    raw->L.S = ALLOCATE(&raw->memory, double, (taped ? (double)n : 1) * r * r);
    raw->L.scratch = ALLOCATE(&raw->memory, double, get_leaf_scratch_size(r, leaf_stats.max_width));
    raw->extra = ALLOCATE(&raw->memory, double, (double)n * r * vectors + extra);
  } while (workspace_commit(&raw->memory));
  if (!raw->memory.status) compute_leaf_bases(raw->L.widths, n, base);
  raw->L.base = base;
  return raw->memory.status;
}

/* Whether `arrays[0..2]` have the sizes of D, W and G. */
static bool has_factor_sizes(const spleaf_array *args, const spleaf_array *arrays) {
  return arrays[0].size == args[RAW_B].size && arrays[1].size == args[RAW_V].size &&
         arrays[2].size == args[RAW_F].size && args[RAW_REST].size == args[RAW_B].size;
}

/* In: ..., A. Out: D, W, G; all NaN if the matrix is not positive definite. */
static int run_factor(const spleaf_array *args, int64_t count) {
  if (count != RAW_REST + 4) return SPLEAF_BAD_CALL;
  const spleaf_array *out = args + RAW_REST + 1;
  if (!has_factor_sizes(args, out)) return SPLEAF_BAD_LENGTH;
  raw_matrix raw;
  const int status = read_raw_matrix(args, false, 0, 0, &raw);
  if (status) return status;
  raw.L.D = out[0].data, raw.L.W = out[1].data, raw.L.G = out[2].data;
  if (!factorise_leaf(&raw.L, args[RAW_REST].data, args[RAW_V].data, args[RAW_F].data, POSITIVE,
                      NULL))
    fill_arrays(out, 3, NAN);
  workspace_free(&raw.memory);
  return SPLEAF_OK;
}

/* In: ..., A, and the adjoints of D, W, G. Out: those of U, V, phi, F, A. */
static int run_factor_reverse(const spleaf_array *args, int64_t count) {
  if (count != RAW_REST + 9) return SPLEAF_BAD_CALL;
  const spleaf_array *inputs = args + RAW_REST + 1, *out = inputs + 3;
  if (!has_factor_sizes(args, inputs) || !have_same_sizes(args + RAW_U, out, 5))
    return SPLEAF_BAD_LENGTH;
  raw_matrix raw;
  const int status =
      read_raw_matrix(args, true, 1, (double)(inputs[0].size + inputs[2].size), &raw);
  if (status) return status;
  raw.L.D = raw.extra, raw.L.W = raw.L.D + inputs[0].size, raw.L.G = raw.L.W + inputs[1].size;
  if (factorise_leaf(&raw.L, args[RAW_REST].data, args[RAW_V].data, args[RAW_F].data, POSITIVE,
                     NULL)) {
    fill_arrays(out, 5, 0);
    copy_array(inputs[0], out[4]), copy_array(inputs[1], out[1]), copy_array(inputs[2], out[3]);
    pull_back_leaf_factorisation(
        &raw.L, &(leaf_adjoints){out[4].data, out[0].data, out[1].data, out[2].data, out[3].data});
  } else {
    fill_arrays(out, 5, NAN);
  }
  workspace_free(&raw.memory);
  return SPLEAF_OK;
}

/* Configuration: (upper, solve). In: ..., an n x k matrix. Out: L, L', or an inverse, times it. */
static int run_sweep(const spleaf_array *args, int64_t count) {
  if (count != RAW_REST + 2 || args[0].size != 2) return SPLEAF_BAD_CALL;
  const int64_t *config = args[0].data, n = args[RAW_B].size;
  const spleaf_array in = args[RAW_REST], out = args[RAW_REST + 1];
  if (n < 1 || in.size % n || in.size != out.size) return SPLEAF_BAD_LENGTH;
  raw_matrix raw;
  const int status = read_raw_matrix(args, false, 0, 0, &raw);
  if (status) return status;
  for (int64_t k = 0; k < in.size / n; k++)
    (config[0] ? apply_leaf_upper : apply_leaf_lower)(
        &raw.L, config[1], (const double *)in.data + k, (double *)out.data + k, in.size / n);
  workspace_free(&raw.memory);
  return SPLEAF_OK;
}

/* In: ..., two n x k matrices. Out: the gradient of tr(left' L right) for U, W, phi, G. */
static int run_sweep_reverse(const spleaf_array *args, int64_t count) {
  if (count != RAW_REST + 6) return SPLEAF_BAD_CALL;
  const int64_t n = args[RAW_B].size;
  const spleaf_array left = args[RAW_REST], right = args[RAW_REST + 1], *out = args + RAW_REST + 2;
  if (n < 1 || left.size % n || left.size != right.size || !have_same_sizes(args + RAW_U, out, 4))
    return SPLEAF_BAD_LENGTH;
  raw_matrix raw;
  const int status = read_raw_matrix(args, false, 1, 0, &raw);
  if (status) return status;
  fill_arrays(out, 4, 0);
  const leaf_adjoints bar = {NULL, out[0].data, out[1].data, out[2].data, out[3].data};
  for (int64_t k = 0; k < left.size / n; k++)
    pull_back_leaf_bilinear(&raw.L, (const double *)left.data + k, (const double *)right.data + k,
                            left.size / n, raw.extra, &bar);
  workspace_free(&raw.memory);
  return SPLEAF_OK;
}

#endif
