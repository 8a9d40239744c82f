/* The factor C = L D L' of each chain's noise, in O(n).
 *
 * Below the diagonal, C[i][j] = U[i]' Phi[i] ... Phi[j+1] V[j], with vectors of length `rank`. They
 * hold three harmonics of the rotation (a cosine and a sine each), a fast and a slow exponential,
 * and the nights' offsets. The harmonics rotate with time, so that Phi is diagonal and a step costs
 * half of what the general engines need. L has the same form with W in place of V. From S = 0 and f
 * = 0, each row takes these steps (as in Foreman-Mackey et al. 2017):
 *
 *   S = Phi (S + W D W') Phi    f = Phi (f + W z)     with the previous row's W, D and z
 *   D = C[i][i] - U' S U        W = (V - S U)/D       z = residual[i] - U' f */
#ifndef SPLEAF_DETECT_NOISE_H
#define SPLEAF_DETECT_NOISE_H

#include "detect/chain_batch.h"

/* Indices in the state. Harmonic h has 2h and 2h + 1, and the nights start at KERNEL_RANK. */
enum {
  HARMONICS = 3,
  FAST = 2 * HARMONICS,
  DRIFT,
  MAX_NOISE_RANK = KERNEL_RANK + MOST_NIGHT_COLUMNS
};

/* A loop that is unrolled when its count is known to the compiler. */
#define OVER(i, count) UNROLL_UP_TO(9) for (int i = 0; i < (count); i++)

/* Without overlapping nights the rank is a compile-time constant, and every loop unrolls. */
#define BY_RANK(function, batch, ...)                                                  \
  ((batch)->p->rank == KERNEL_RANK + 1 ? function(KERNEL_RANK + 1, batch, __VA_ARGS__) \
                                       : function((batch)->p->rank, batch, __VA_ARGS__))

/* Must be called after any change of a time scale or of GROWTH. */
static void prepare_transitions(chain_batch *batch) {
  const problem *p = batch->p;
  const vec frequency = get_parameter_power(batch, ROTATION_PERIOD, -1);
  const vec rotation_rate = frequency * get_parameter_power(batch, COHERENCE, -1);
  const vec fast_rate = get_parameter_power(batch, FAST_TIME, -1);
  const vec drift_rate = get_parameter_power(batch, DRIFT_TIME, -1);
  const vec growth = get_parameter_power(batch, GROWTH, 1);
  for (int64_t i = 0; i < p->n; i++) {
    transition *step = batch->transitions + i;
    const double minus_dt = i > 0 ? p->rows[i - 1].t - p->rows[i].t : 0;
    sincos_turns(p->rows[i].t * frequency, &step->sine, &step->cosine);
    step->rotation = exp_negative(minus_dt * rotation_rate);
    step->fast = exp_negative(minus_dt * fast_rate);
    step->drift = exp_negative(minus_dt * drift_rate);
    /* exp(activity growth); `exp_negative` requires an argument <= 0. */
    const double activity = p->rows[i].activity;
    step->loading = activity == 0 ? splat(1) : exp_negative(-fabs(activity) * growth);
    if (activity > 0) step->loading = 1 / step->loading;
  }
}

/* The diagonal of Phi from row i - 1 to row i. It is 0 in the column of a night that starts at
 * i. */
INLINE void load_decays(int rank, const chain_batch *batch, int64_t i, vec *phi) {
  const transition *step = batch->transitions + i;
  const row *r = batch->p->rows + i;
  OVER(j, 2 * HARMONICS) phi[j] = step->rotation;
  phi[FAST] = step->fast;
  phi[DRIFT] = step->drift;
  for (int j = KERNEL_RANK; j < rank; j++) {
    const bool is_reset = r->opens_night && r->column == j - KERNEL_RANK;
    phi[j] = splat(!is_reset);
  }
}

INLINE vec dot(int rank, const vec *a, const vec *b) {
  /* Three accumulators, to hide the latency of addition. */
  vec sums[3] = {a[0] * b[0], a[1] * b[1], a[2] * b[2]};
  OVER(j, rank - 3) sums[j % 3] += a[j + 3] * b[j + 3];
  return sums[0] + sums[1] + sums[2];
}

/* The variance that its outlier level adds to row i, or to the night that row i starts. */
INLINE vec get_outlier_variance(const chain_batch *batch, int64_t i, bool night) {
  vec multiple = {0};
  EACH(lane) {
    const chain *c = batch->chains + lane;
    const double *levels = night ? c->night_levels : c->row_levels;
    multiple[lane] = batch->p->config->level_variance[(int)levels[i]];
  }
  return multiple * batch->p->rows[i].outlier_variance;
}

/* Entry (a, b) of a symmetric matrix whose lower triangle is stored. */
#define ENTRY(S, a, b) (S)[(a) > (b) ? (a) * rank + (b) : (b) * rank + (a)]

/* y = S x */
INLINE void multiply_symmetric(int rank, const vec *S, const vec *x, vec *y) {
  OVER(a, rank) {
    vec sum = ENTRY(S, a, 0) * x[0];
    OVER(b, rank - 1) sum += ENTRY(S, a, b + 1) * x[b + 1];
    y[a] = sum;
  }
}

/* The kernels' coefficients, which are the same in every row. */
typedef struct {
  vec harmonic[HARMONICS], fast, drift; /* variances */
  vec damping_ratio; /* the decay rate over the angular frequency; 0 for a damped cosine */
} kernel_coefficients;

INLINE kernel_coefficients read_kernel_coefficients(const chain_batch *batch) {
  kernel_coefficients coefficients;
  coefficients.harmonic[0] = get_parameter_power(batch, ROTATION_SIGMA, 2);
  coefficients.harmonic[1] =
      coefficients.harmonic[0] * get_parameter_power(batch, SECOND_HARMONIC, 2);
  coefficients.harmonic[2] =
      coefficients.harmonic[0] * get_parameter_power(batch, THIRD_HARMONIC, 2);
  coefficients.fast = get_parameter_power(batch, FAST_SIGMA, 2);
  coefficients.drift = get_parameter_power(batch, DRIFT_SIGMA, 2);
  coefficients.damping_ratio =
      batch->p->config->smooth / (2 * PI) * get_parameter_power(batch, COHERENCE, -1);
  return coefficients;
}

/* The kernels' entries of one row's U and V. For a harmonic, the product of one row's U and an
 * earlier row's V is variance (cos x + damping_ratio sin x), where x is the phase between them. */
INLINE void compute_kernel_generators(const kernel_coefficients *coefficients,
                                      const transition *step, vec *U, vec *V) {
  vec cosine = step->cosine * step->loading;
  vec sine = step->sine * step->loading;
  OVER(h, HARMONICS) {
    const vec damping_ratio = coefficients->damping_ratio * (1. / (h + 1));
    const vec next_cosine = cosine * step->cosine - sine * step->sine;
    U[2 * h] = cosine + damping_ratio * sine;
    U[2 * h + 1] = sine - damping_ratio * cosine;
    V[2 * h] = coefficients->harmonic[h] * cosine;
    V[2 * h + 1] = coefficients->harmonic[h] * sine;
    sine = sine * step->cosine + cosine * step->sine;
    cosine = next_cosine;
  }
  U[FAST] = splat(1);
  V[FAST] = coefficients->fast;
  U[DRIFT] = step->loading;
  V[DRIFT] = coefficients->drift * step->loading;
}

/* The nights' entries of row i's U and V. `night_variances` holds the variance of each column's
 * night, set by the night's first row. `calibration` is each instrument's variance. */
INLINE void compute_night_generators(int rank, const chain_batch *batch, int64_t i,
                                     const vec *calibration, vec *night_variances, vec *U, vec *V) {
  const row *r = batch->p->rows + i;
  for (int j = KERNEL_RANK; j < rank; j++) {
    const bool is_row_column = r->column == j - KERNEL_RANK;
    if (is_row_column && r->opens_night)
      night_variances[j] = calibration[(int)r->instrument] + r->night_variance +
                           get_outlier_variance(batch, i, true);
    U[j] = splat(is_row_column);
    V[j] = U[j] * night_variances[j];
  }
}

INLINE vec factorise_noise_at_rank(int rank, chain_batch *batch, bool store_factor) {
  const problem *p = batch->p;
  vec jitter[p->instruments], calibration[p->instruments]; /* variances */
  for (int j = 0; j < p->instruments; j++) {
    jitter[j] = get_parameter_power(batch, FIRST_JITTER + j, 2);
    calibration[j] = get_parameter_power(batch, FIRST_JITTER + p->instruments + j, 2);
  }
  const kernel_coefficients coefficients = read_kernel_coefficients(batch);

  vec *restrict S = batch->square;
  vec U[MAX_NOISE_RANK], W[MAX_NOISE_RANK], V[MAX_NOISE_RANK], f[MAX_NOISE_RANK],
      phi[MAX_NOISE_RANK], night_variances[MAX_NOISE_RANK];
  for (int j = 0; j < rank * rank; j++) S[j] = splat(0);
  OVER(j, rank) f[j] = W[j] = V[j] = night_variances[j] = splat(0);
  vec chi_square = {0};
  vec z = {0};
  log_product determinant = {splat(1), splat(0)};

  for (int64_t i = 0; i < p->n; i++) {
    const row *r = p->rows + i;
    load_decays(rank, batch, i, phi);
    OVER(a, rank) { /* V still holds the previous row's W D */
      f[a] = phi[a] * (f[a] + W[a] * z);
      OVER(b, a + 1) S[a * rank + b] = (phi[a] * phi[b]) * (S[a * rank + b] + W[a] * V[b]);
    }
    compute_kernel_generators(&coefficients, batch->transitions + i, U, V);
    compute_night_generators(rank, batch, i, calibration, night_variances, U, V);

    multiply_symmetric(rank, S, U, W);
    OVER(a, rank) V[a] -= W[a]; /* V - S U, which is W D */
    const vec white =
        jitter[(int)r->jitter_group] + r->variance + get_outlier_variance(batch, i, false);
    const vec D = white + dot(rank, U, V);
    const vec inverse = 1 / select_lanes(D > 0, D, splat(NAN));
    OVER(a, rank) W[a] = V[a] * inverse;

    z = batch->residual[i] - dot(rank, U, f);
    chi_square += z * z * inverse;
    multiply_log_product(&determinant, D);
    if (store_factor) {
      OVER(a, rank) {
        batch->U[i * rank + a] = U[a];
        batch->W[i * rank + a] = W[a];
      }
      batch->scale[i] = sqrt_v(inverse);
      batch->innovation[i] = z;
    }
  }
  const vec log_determinant = evaluate_lane_logs(&determinant);
  if (store_factor) batch->log_determinant = log_determinant;
  return -0.5 * (chi_square + log_determinant);
}

/* Returns the untempered ln L of the batch's residual, up to a constant. If `store_factor`, also
 * stores the factor. The transitions must be up to date. */
static vec factorise_noise(chain_batch *batch, bool store_factor) {
  return BY_RANK(factorise_noise_at_rank, batch, store_factor);
}

#endif
