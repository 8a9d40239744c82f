/* The routine that computes, for any number of states, the marginal likelihood and the periodogram
 * of one more sinusoid. */
#ifndef SPLEAF_DETECT_SCAN_H
#define SPLEAF_DETECT_SCAN_H

#include "detect/arguments.h"
#include "detect/mean.h"

/* Its arrays, after those in arguments.h. */
enum {
  FREQUENCIES = FIRST_ROUTINE_ARRAY, /* in */
  ENVELOPE, /* in: the sinusoid's amplitude in each row; or frequencies x rows */
  EVIDENCE, /* out: states x EVIDENCE_VALUES */
  SUMS,     /* out: states x frequencies x SCAN_SUMS */
  WEIGHTED, /* out: states x rows, or empty: see `compute_weighted_residual` */
  SCAN_END
};

/* This ln L omits -n ln(2 pi)/2, and under fixed noise also the noise's determinant. */
enum { LOG_LIKELIHOOD, CHI_SQUARE, EVIDENCE_VALUES };

/* The products of the cosine and the sine with each other, and with the data. */
enum { COSINE_SQUARE, MIXED_PRODUCT, SINE_SQUARE, COSINE_SCORE, SINE_SCORE, SCAN_SUMS };

/* Fills the candidate's slot with a cosine and a sine. They are the same for every chain, so here
 * the lanes hold consecutive rows. */
static void compute_sinusoid_columns(chain_batch *batch, double frequency, const double *envelope) {
  const problem *p = batch->p;
  pair *sinusoid = get_orbit_columns(batch, get_candidate_slot(batch));
  for (int64_t first = 0; first < p->n; first += LANES) {
    vec t = {0}, sine, cosine;
    EACH(j) t[j] = p->rows[first + j < p->n ? first + j : first].t;
    sincos_turns(t * frequency, &sine, &cosine);
    for (int j = 0; j < LANES && first + j < p->n; j++) {
      const int64_t i = first + j;
      sinusoid[i] = (pair){splat(envelope[i] * cosine[j]), splat(envelope[i] * sine[j])};
    }
  }
}

/* The candidate's products under the covariance that includes the linear terms and the planets. By
 * Woodbury's identity, they are those under the noise, minus a term for each row of the factor. */
static void compute_candidate_products(const chain_batch *batch, vec sums[SCAN_SUMS]) {
  const int cosine = batch->candidate;
  const int sine = batch->candidate + 1;
  sums[COSINE_SQUARE] = GRAM(batch, cosine, cosine);
  sums[MIXED_PRODUCT] = GRAM(batch, cosine, sine);
  sums[SINE_SQUARE] = GRAM(batch, sine, sine);
  sums[COSINE_SCORE] = GRAM(batch, cosine, DATA);
  sums[SINE_SCORE] = GRAM(batch, sine, DATA);
  pair solved[batch->used];
  for (int i = 0; i < batch->used; i++) {
    const int column = batch->order[i];
    vec x = batch->sigma[column] * GRAM(batch, cosine, column);
    vec y = batch->sigma[column] * GRAM(batch, sine, column);
    for (int j = 0; j < i; j++) {
      x -= LOWER(batch, i, j) * solved[j].first;
      y -= LOWER(batch, i, j) * solved[j].second;
    }
    solved[i] = (pair){x, y};
    sums[COSINE_SQUARE] -= x * x * batch->inverse[i];
    sums[MIXED_PRODUCT] -= x * y * batch->inverse[i];
    sums[SINE_SQUARE] -= y * y * batch->inverse[i];
    sums[COSINE_SCORE] -= x * LOWER(batch, batch->used, i);
    sums[SINE_SCORE] -= y * LOWER(batch, batch->used, i);
  }
}

/* C^-1 residual, in the candidate's first whitened column. Its product with a sinusoid is that
 * sinusoid's score. Fixed noise supports only whitening, which suffices to locate the peaks. */
static const pair *compute_weighted_residual(chain_batch *batch) {
  const problem *p = batch->p;
  pair *x = get_whitened_columns(batch, batch->candidate);
  for (int64_t i = 0; i < p->n; i++) x[i] = (pair){batch->residual[i], splat(0)};
  whiten_pair(batch, get_all_rows(batch), x, batch->candidate);
  if (has_fixed_noise(p)) return x;
  /* The transpose of whitening runs backwards in time, with U and W swapped. */
  vec f[MAX_NOISE_RANK] = {{0}};
  vec phi[MAX_NOISE_RANK];
  for (int64_t i = p->n - 1; i >= 0; i--) {
    x[i].first *= batch->scale[i];
    for (int a = 0; a < p->rank; a++) x[i].first -= batch->W[i * p->rank + a] * f[a];
    load_decays(p->rank, batch, i, phi);
    for (int a = 0; a < p->rank; a++)
      f[a] = phi[a] * (f[a] + batch->U[i * p->rank + a] * x[i].first);
  }
  return x;
}

/* Scans `filled` states from `first` on. The remaining lanes repeat them. */
static void scan_states(chain_batch *batch, const spleaf_array *args, int64_t first, int filled) {
  EACH(lane)
    batch->chains[lane] = get_chain_view(batch->p, args[STATES].data, first + lane % filled);
  load_chains(batch);
  whiten_all_columns(batch);
  const vec log_likelihood = recompute_marginal_likelihood(batch);
  for (int lane = 0; lane < filled; lane++) {
    double *evidence = (double *)args[EVIDENCE].data + (first + lane) * EVIDENCE_VALUES;
    evidence[LOG_LIKELIHOOD] = log_likelihood[lane];
    evidence[CHI_SQUARE] = batch->chi_square[lane];
  }
  if (args[WEIGHTED].size > 0) {
    const pair *weighted = compute_weighted_residual(batch);
    double *out = (double *)args[WEIGHTED].data + first * batch->p->n;
    for (int lane = 0; lane < filled; lane++)
      for (int64_t i = 0; i < batch->p->n; i++) *out++ = weighted[i].first[lane];
  }

  const double *frequencies = args[FREQUENCIES].data;
  const int64_t count = args[FREQUENCIES].size;
  const double *envelopes = args[ENVELOPE].data;
  const int64_t stride = args[ENVELOPE].size == batch->p->n ? 0 : batch->p->n;
  for (int64_t f = 0; f < count; f++) {
    vec sums[SCAN_SUMS];
    compute_sinusoid_columns(batch, frequencies[f], envelopes + f * stride);
    add_candidate(batch);
    compute_candidate_products(batch, sums);
    for (int lane = 0; lane < filled; lane++) {
      double *out = (double *)args[SUMS].data + ((first + lane) * count + f) * SCAN_SUMS;
      OVER(j, SCAN_SUMS) out[j] = sums[j][lane];
    }
  }
}

static int run_scan(const spleaf_array *args, int64_t count) {
  problem p;
  const int status = read_problem(&p, args, count, 0, SCAN_END - FIRST_ROUTINE_ARRAY);
  if (status != SPLEAF_OK) return status;
  const int64_t states = args[STATES].size / p.state_size;
  const bool is_envelope_valid =
      args[ENVELOPE].size == p.n || args[ENVELOPE].size == args[FREQUENCIES].size * p.n;
  if (!is_envelope_valid || args[EVIDENCE].size != states * EVIDENCE_VALUES ||
      args[SUMS].size != states * args[FREQUENCIES].size * SCAN_SUMS)
    return SPLEAF_BAD_LENGTH;
  if (args[WEIGHTED].size != 0 && args[WEIGHTED].size != states * p.n) return SPLEAF_BAD_LENGTH;

  chain_batch batch;
  workspace w = {0};
  do { /* once to measure the workspace, and once to lay it out */
    allocate_batch(&w, &p, &batch);
  } while (workspace_commit(&w));
  if (w.status != SPLEAF_OK) return w.status;

  for (int64_t first = 0; first < states; first += LANES) {
    const int filled = states - first < LANES ? (int)(states - first) : LANES;
    scan_states(&batch, args, first, filled);
  }
  workspace_free(&w);
  return batch.status;
}

#endif
