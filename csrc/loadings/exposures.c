/* A block's exposure averages, as functions of its generator (see algebra.h).
 *
 * Non-overlapping exposures have the covariance g_i Phi(t_i - t_j) g_j, with g the mean of Phi(u)
 * over the exposure, centred on u = 0. The diagonal and overlapping pairs need a correction.
 *
 * A mode that decays at rate z has g ~ exp(z exposure/2), which the correction would have to
 * cancel. So a row omits from g the modes with z exposure > MAX_EXPOSURE_DECAY, and the pairs
 * within 4.75 exposures of it are corrected too. Beyond those such a mode has decayed by
 * exp(-28). */
#include "arrays.h"
#include "loadings/algebra.h"
#include "loadings/exposures.h"
#include "workspace.h"

static const double MAX_EXPOSURE_DECAY = 6;

enum { LATER = 1, EARLIER, TIMES, EXPOSURE, PARAMETERS };
enum { LOADING, DIAGONAL, FORWARD, BACKWARD, RESULTS };

typedef struct {
  algebra A;
  dual G[MAX_RANK];
  generator full, slow;
  dual *loadings;   /* g of each row */
  bool *incomplete; /* whether g omits a mode */
  const spleaf_array *results;
  bool reverse;
  double derivative; /* in reverse: the results' derivatives times their adjoints */
} averager;

static inline void store_result(averager *a, int result, int64_t i, const dual *x) {
  for (int k = 0; k < a->A.size; k++) {
    double *entry = (double *)a->results[result * a->A.size + k].data + i;
    if (a->reverse)
      a->derivative += *entry * x[k][1];
    else
      *entry = x[k][0];
  }
}

/* Computes the projector on the modes retained at this `exposure`, and a bound `radius` on their
 * eigenvalues. Returns the fraction of modes retained. An overdamped oscillator has two rates,
 * which are treated as one if they are too close to separate accurately. */
static double compute_slow_projector(const algebra *A, double exposure, dual *projector,
                                     double *radius) {
  int separated[MAX_FACTORS], count = 0, retained = 0;
  double other_roots = 0, max_rate = 0;
  for (int f = 0; f < A->factors; f++)
    if (A->q[f][0] * exposure * exposure > 1)
      separated[count++] = f;
    else
      other_roots += sqrt(fabs(A->q[f][0]));
  set_scalar(A, 0, projector);
  for (int signs = 0; signs < 1 << count; signs++) {
    dual mode[MAX_RANK], half[MAX_RANK];
    double rate = A->decay[0];
    set_scalar(A, 1, mode);
    for (int k = 0; k < count; k++) {
      const dual q = A->q[separated[k]];
      const double root = (signs >> k & 1 ? -1 : 1) * sqrt(q[0]);
      set_scalar(A, 0.5, half);
      half[A->strides[separated[k]]] = 0.5 / root * (dual){1, -0.5 * q[1] / q[0]};
      multiply_in_place(A, mode, half);
      rate -= root;
    }
    if (rate * exposure > MAX_EXPOSURE_DECAY) continue;
    retained++, max_rate = fmax(max_rate, fabs(rate));
    for (int k = 0; k < A->size; k++) projector[k] += mode[k];
  }
  *radius = max_rate + other_roots;
  return (double)retained / (1 << count);
}

/* Returns whether a mode was omitted. */
static bool compute_row_loading(averager *a, double exposure, dual *g) {
  const algebra *A = &a->A;
  dual projector[MAX_RANK];
  double radius;
  const double retained = compute_slow_projector(A, exposure, projector, &radius);
  set_scalar(A, 0, g);
  if (retained == 0) return true;
  if (retained < 1) {
    add_algebra_product(A, 1, a->G, projector, g);
    tabulate_powers(A, g, radius, &a->slow);
  }
  integrals after, before;
  integrate_exponential(A, retained < 1 ? &a->slow : &a->full, exposure / 2, &after);
  integrate_exponential(A, retained < 1 ? &a->slow : &a->full, -exposure / 2, &before);
  for (int k = 0; k < A->size; k++) g[k] = 0.5 * (after.mean[k] + before.mean[k]);
  if (retained < 1) multiply_in_place(A, g, projector);
  return retained < 1;
}

static void average_rows(averager *a, const double *exposure, int64_t n) {
  const algebra *A = &a->A;
  dual diagonal[MAX_RANK];
  for (int64_t i = 0; i < n; i++) {
    dual *g = a->loadings + i * A->size;
    if (i && exposure[i] == exposure[i - 1]) {
      for (int k = 0; k < A->size; k++) g[k] = g[k - A->size];
      a->incomplete[i] = a->incomplete[i - 1];
    } else {
      integrals row_integrals;
      a->incomplete[i] = compute_row_loading(a, exposure[i], g);
      integrate_exponential(A, &a->full, exposure[i], &row_integrals);
      for (int k = 0; k < A->size; k++) diagonal[k] = 2 * row_integrals.ramp[k];
      add_algebra_product(A, -1, g, g, diagonal);
    }
    store_result(a, LOADING, i, g);
    store_result(a, DIAGONAL, i, diagonal);
  }
}

/* The mean of Phi(|u - v|) over u in one exposure and v in another, centred `lag` earlier: where
 * u > v it is added to `forward`, and elsewhere to `backward`. */
static void compute_pair_mean(const averager *a, double lag, double later_exposure,
                              double earlier_exposure, dual *forward, dual *backward) {
  const algebra *A = &a->A;
  const double gap = lag - (later_exposure + earlier_exposure) / 2;
  /* Three consecutive intervals. The middle one is the gap or the overlap; a negative length means
   * that the first belongs to the later row, or the last to the earlier row. */
  const double first = gap >= 0 ? earlier_exposure : lag + (earlier_exposure - later_exposure) / 2;
  const double last = gap >= 0 ? later_exposure : lag + (later_exposure - earlier_exposure) / 2;
  const double middle_length = gap >= 0 ? gap : fmin(-gap, fmin(later_exposure, earlier_exposure));
  integrals left, middle, right;
  integrate_exponential(A, &a->full, fabs(first), &left);
  integrate_exponential(A, &a->full, middle_length, &middle);
  integrate_exponential(A, &a->full, fabs(last), &right);
  double left_fraction = 1, right_fraction = 1;
  if (gap < 0) {
    const double later_fraction = later_exposure > 0 ? middle_length / later_exposure : 1,
                 earlier_fraction = earlier_exposure > 0 ? middle_length / earlier_exposure : 1;
    left_fraction = first > 0 ? first / earlier_exposure : first < 0 ? -first / later_exposure : 0;
    right_fraction = last > 0 ? last / later_exposure : last < 0 ? -last / earlier_exposure : 0;
    for (int k = 0; k < A->size; k++)
      forward[k] = backward[k] = later_fraction * earlier_fraction * middle.ramp[k];
    add_algebra_product(A, left_fraction * (first > 0 ? later_fraction : earlier_fraction),
                        left.mean, middle.mean, first > 0 ? forward : backward);
    add_algebra_product(A, right_fraction * (last > 0 ? earlier_fraction : later_fraction),
                        right.mean, middle.mean, last > 0 ? forward : backward);
    if (first <= 0 || last <= 0) return;
  }
  multiply_in_place(A, left.mean, middle.end);
  add_algebra_product(A, left_fraction * right_fraction, left.mean, right.mean, forward);
}

static void average_pairs(averager *a, const spleaf_array *args) {
  const algebra *A = &a->A;
  const int64_t *later = args[LATER].data, *earlier = args[EARLIER].data;
  const double *t = args[TIMES].data, *exposure = args[EXPOSURE].data;
  if (!a->reverse) fill_arrays(a->results + FORWARD * A->size, 2 * A->size, 0);
  for (int64_t pair = 0; pair < args[LATER].size; pair++) {
    const int64_t i = later[pair], j = earlier[pair];
    const double lag = t[i] - t[j];
    const bool are_disjoint = lag >= (exposure[i] + exposure[j]) / 2;
    if (are_disjoint && !a->incomplete[i] && !a->incomplete[j]) continue;
    dual forward[MAX_RANK], backward[MAX_RANK];
    set_scalar(A, 0, forward), set_scalar(A, 0, backward);
    integrals step;
    compute_pair_mean(a, lag, exposure[i], exposure[j], forward, backward);
    integrate_exponential(A, &a->full, lag, &step);
    multiply_in_place(A, step.end, a->loadings + i * A->size);
    add_algebra_product(A, -1, step.end, a->loadings + j * A->size, forward);
    store_result(a, FORWARD, pair, forward);
    store_result(a, BACKWARD, pair, backward);
  }
}

/* Computes the averages, and their derivatives with respect to parameter `parameter_index`. */
static void average_block(averager *a, const spleaf_array *args, int parameter_index) {
  algebra *A = &a->A;
  const spleaf_array *parameter = args + PARAMETERS;
  A->decay = (dual){*(const double *)parameter->data, parameter_index == 0};
  double radius = fabs(A->decay[0]);
  set_scalar(A, 0, a->G);
  a->G[0] = -A->decay;
  for (int f = 0; f < A->factors; f++) {
    A->q[f] = (dual){0, 0};
    if (A->kinds[f] == OSCILLATOR) {
      parameter++;
      A->q[f] = (dual){*(const double *)parameter->data,
                       parameter_index == parameter - args - PARAMETERS};
    }
    if (A->kinds[f] != DECAY) a->G[A->strides[f]] = (dual){1, 0};
    radius += sqrt(fabs(A->q[f][0]));
  }
  tabulate_products(A);
  tabulate_powers(A, a->G, radius, &a->full);
  a->derivative = 0;
  average_rows(a, args[EXPOSURE].data, args[EXPOSURE].size);
  average_pairs(a, args);
}

/* Configuration: the factors' kinds. In: the later and the earlier row of each pair (int64), t, the
 * exposures, the block's total decay, and each oscillator's q. Out, an array for each coefficient:
 * g and the diagonal's correction, by row; the forward and backward corrections, by pair. If
 * `reverse`, their adjoints are inputs, and those of the decay and of each q are outputs. */
int spleaf_exposures(const spleaf_array *args, int64_t count, bool reverse) {
  if (args[0].size < 1 || args[0].size > MAX_FACTORS) return SPLEAF_BAD_CALL;
  averager a = {.A = {.size = 1, .factors = (int)args[0].size}, .reverse = reverse};
  int parameters = 1;
  for (int f = a.A.factors - 1; f >= 0; f--) {
    const int64_t kind = ((const int64_t *)args[0].data)[f];
    if (kind < DECAY || kind > QUADRATIC) return SPLEAF_BAD_CALL;
    a.A.kinds[f] = (int)kind, a.A.strides[f] = a.A.size;
    a.A.size *= (int)kind, parameters += kind == OSCILLATOR;
  }
  const int size = a.A.size;
  if (size > MAX_RANK) return SPLEAF_TOO_LARGE;
  if (count != PARAMETERS + parameters * (1 + reverse) + RESULTS * size) return SPLEAF_BAD_CALL;
  a.results = args + PARAMETERS + parameters;
  const spleaf_array *bars = a.results + RESULTS * size;
  const int64_t n = args[TIMES].size, pairs = args[LATER].size;
  if (args[EARLIER].size != pairs || args[EXPOSURE].size != n ||
      !have_size(args + PARAMETERS, parameters, 1) || !have_size(a.results, FORWARD * size, n) ||
      !have_size(a.results + FORWARD * size, 2 * size, pairs) ||
      !have_size(bars, parameters * reverse, 1))
    return SPLEAF_BAD_LENGTH;
  for (int side = LATER; side <= EARLIER; side++)
    for (int64_t pair = 0; pair < pairs; pair++)
      if (((const uint64_t *)args[side].data)[pair] >= (uint64_t)n) return SPLEAF_BAD_INDEX;

  workspace w = {0};
  do {
    a.A.products = ALLOCATE(&w, basis_product, size * size);
    a.full.powers = ALLOCATE(&w, dual, TAYLOR_TERMS * size);
    a.slow.powers = ALLOCATE(&w, dual, TAYLOR_TERMS * size);
    a.loadings = ALLOCATE(&w, dual, (double)n * size);
    a.incomplete = ALLOCATE(&w, bool, n);
  } while (workspace_commit(&w));
  if (w.status) return w.status;
  for (int parameter_index = 0; parameter_index < (reverse ? parameters : 1); parameter_index++) {
    average_block(&a, args, parameter_index);
    if (reverse) *(double *)bars[parameter_index].data = a.derivative;
  }
  workspace_free(&w);
  return SPLEAF_OK;
}
