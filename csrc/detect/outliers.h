/* A sweep over the outlier levels of all rows and nights, in O(n).
 *
 * It runs backwards in time with the gradient `a` and the curvature `N` of the later rows'
 * chi-square in the noise's state. From them each row gets its exact leave-one-out residual and
 * variance. A new level changes C by rank one, and so `a` and `N`; the earlier rows' factor does
 * not depend on it. */
#ifndef SPLEAF_DETECT_OUTLIERS_H
#define SPLEAF_DETECT_OUTLIERS_H

#include "detect/levels.h"
#include "detect/noise.h"

/* A row counts as a down-weighted outlier if its level leaves less than this fraction of its
 * weight. */
#define MAX_OUTLIER_WEIGHT 0.2

typedef struct {
  generator *rng;
  urn urns[LANES];
  double *outlier_counts; /* counts for the untempered chains: n rows, then n nights */
} outlier_job;

/* Updates the level of row i, or of the night that it starts, in each chain.
 *
 * Let x be 1 in the rows that the level acts on, c = x' C^-1 x and u = x' C^-1 residual. Then the
 * leave-one-out residual is u/c, and its variance at the current level is 1/c. If the level's
 * variance grows by d, C^-1 loses gamma C^-1 x x' C^-1, with gamma = d/(1 + d c) (the
 * Sherman-Morrison formula). Returns gamma. */
INLINE vec update_level(const chain_batch *batch, outlier_job *job, int64_t i, bool night, vec c,
                        vec u) {
  const row *r = batch->p->rows + i;
  const int row_class = (int)(night ? r->night_class : r->row_class);
  vec gamma = {0};
  if (row_class == NONE) return gamma;
  const double *multiples = batch->p->config->level_variance;
  const vec total = 1 / c;
  const vec residual = u * total;
  EACH(lane) {
    const chain *lane_chain = batch->chains + lane;
    double *levels = night ? lane_chain->night_levels : lane_chain->row_levels;
    const double previous = r->outlier_variance * multiples[(int)levels[i]];
    const leave_one_out x = {.square = residual[lane] * residual[lane],
                             .variance = total[lane] - previous,
                             .unit = r->outlier_variance,
                             .multiples = multiples,
                             .beta = batch->beta[lane]};
    if (!(x.variance > 0)) continue; /* rounding error */
    levels[i] = sample_level(job->rng, &x, job->urns[lane].weight[row_class], (int)levels[i]);
    const double after = r->outlier_variance * multiples[(int)levels[i]];
    gamma[lane] = (after - previous) * total[lane] / (x.variance + after);
    if (batch->beta[lane] == 1 && x.variance < MAX_OUTLIER_WEIGHT * (x.variance + after))
      job->outlier_counts[night ? batch->p->n + i : i]++;
  }
  return gamma;
}

/* Two scratch vectors, initialised once for all rows. */
typedef struct {
  vec NW[MAX_NOISE_RANK];
  vec du_dstate[MAX_NOISE_RANK]; /* the derivative of u with respect to the state */
} row_scratch;

/* Updates row i's level, and accumulates the row into `a` and `N`. */
INLINE void update_row_outlier(int rank, const chain_batch *batch, outlier_job *job, int64_t i,
                               vec *a, vec *restrict N, row_scratch *scratch) {
  const vec *U = batch->U + i * rank;
  const vec *W = batch->W + i * rank;
  const vec inverse = batch->scale[i] * batch->scale[i];
  vec *NW = scratch->NW;
  vec *du_dstate = scratch->du_dstate;
  multiply_symmetric(rank, N, W, NW);
  const vec c = inverse + dot(rank, W, NW);
  const vec u = batch->innovation[i] * inverse - dot(rank, W, a);
  const vec gamma = update_level(batch, job, i, false, c, u);
  OVER(j, rank) {
    du_dstate[j] = c * U[j] - NW[j];
    a[j] += (U[j] - gamma * du_dstate[j]) * u;
  }
  OVER(j, rank) {
    OVER(l, j + 1)
      N[j * rank + l] += U[j] * du_dstate[l] - NW[j] * U[l] - gamma * du_dstate[j] * du_dstate[l];
  }
}

/* Updates the level of the night that row i starts. An offset of a whole night is an offset of its
 * column of the state, so c and u are entries of `N` and `a`. */
INLINE void update_night_outlier(int rank, const chain_batch *batch, outlier_job *job, int64_t i,
                                 vec *a, vec *restrict N, row_scratch *scratch) {
  const int night_column = KERNEL_RANK + (int)batch->p->rows[i].column;
  vec *du_dstate = scratch->du_dstate;
  for (int j = 0; j < rank; j++) du_dstate[j] = ENTRY(N, j, night_column);
  const vec u = a[night_column];
  const vec gamma = update_level(batch, job, i, true, du_dstate[night_column], u);
  OVER(j, rank) a[j] -= gamma * du_dstate[j] * u;
  OVER(j, rank) {
    OVER(l, j + 1) N[j * rank + l] -= gamma * du_dstate[j] * du_dstate[l];
  }
}

INLINE void sweep_outliers_at_rank(int rank, chain_batch *batch, outlier_job *job) {
  vec *restrict N = batch->square;
  vec a[MAX_NOISE_RANK], phi[MAX_NOISE_RANK];
  row_scratch scratch = {0};
  for (int j = 0; j < rank * rank; j++) N[j] = splat(0);
  OVER(j, rank) a[j] = splat(0);
  for (int64_t i = batch->p->n - 1; i >= 0; i--) {
    update_row_outlier(rank, batch, job, i, a, N, &scratch);
    if (batch->p->rows[i].night_class != NONE)
      update_night_outlier(rank, batch, job, i, a, N, &scratch);
    load_decays(rank, batch, i, phi);
    OVER(j, rank) a[j] *= phi[j];
    OVER(j, rank) {
      OVER(l, j + 1) N[j * rank + l] *= phi[j] * phi[l];
    }
  }
}

/* The batch's residual must be up to date. The stored factor is stale afterwards. */
static void sweep_outliers(chain_batch *batch, generator *rng, double *outlier_counts) {
  outlier_job job = {.rng = rng, .outlier_counts = outlier_counts};
  EACH(lane) job.urns[lane] = fill_urn(batch->p, batch->chains + lane);
  factorise_noise(batch, true);
  BY_RANK(sweep_outliers_at_rank, batch, &job);
}

#endif
