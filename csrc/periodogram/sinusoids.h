/* Fits a sinusoid at many frequencies by generalised least squares, one frequency per lane.
 *
 * Each cosine and sine is whitened by the sweep x = L^-1 y as it is generated, so nothing of size n
 * is stored per frequency. On a uniform grid each follows from the previous one by one rotation.
 * The sweep processes GROUP rows at a time: the state is propagated once per group, off the rows'
 * critical path. */
#ifndef SPLEAF_PERIODOGRAM_SINUSOIDS_H
#define SPLEAF_PERIODOGRAM_SINUSOIDS_H

#include "arrays.h"
#include "model/model.h"
#include "model/propagation.h"
#include "serial/serial.h"
#include "vector/elementary.h"
#include "workspace.h"

/* Rotations between exact evaluations: rounding grows by about an ulp with each. */
enum { ROTATIONS = 64, SINUSOID_TARGETS = 2, GROUP = 4 };

/* Everything is scaled by D^-1/2, and padded with zeros to whole groups. */
typedef struct {
  const leaf_factor *L;
  int64_t rows;
  double *groups;  /* per group: its block of L, then U and W for each state entry, then Phi */
  double *targets; /* rows x count: the whitened residual and basis vectors */
  int count;
  bool stores_whitened; /* whether the whitened vectors must be stored */
  vec *sinusoids;       /* cosine and sine at each position */
  double *rotation;     /* the same for the step to the next frequencies */
  vec *whitened, *sums, *state;
} sinusoid_job;

enum { SUM_CC, SUM_CS, SUM_SS, SUM_TARGETS };

INLINE int get_group_size(shape sh) { return GROUP * (GROUP + 2 * sh.rank) + sh.phi_size; }

/* U is propagated back to the group's first row, and W forward to the next group's first row. */
static void prepare_group(const leaf_factor *L, int64_t first, double *group) {
  const shape sh = L->sh;
  const int r = sh.rank, rows = L->n - first < GROUP ? (int)(L->n - first) : GROUP;
  double *U = group + GROUP * GROUP, *W = U + GROUP * r, *phi = W + GROUP * r;
#define UNROLL
  FOR_BLOCKS(sh, b, FOR(i, b.size) phi[get_phi_index(b, i, i)] = 1;);
  for (int k = 0; k < rows; k++) {
    const int64_t i = first + k;
    const double root = sqrt(L->D[i]), *step = L->phi + i * sh.phi_size;
    FOR(a, r) U[a * GROUP + k] = L->U[i * r + a] / root, W[a * GROUP + k] = L->W[i * r + a] * root;
    FOR(j, k)
      FOR(a, r) group[k * GROUP + j] += U[a * GROUP + k] * W[a * GROUP + j];
    FOR(j, k) propagate_state(sh, step - (j + 1) * sh.phi_size, true, U + k, GROUP);
    for (int64_t j = i - L->widths[i]; j < i; j++) L->G[L->base[i] + j] *= sqrt(L->D[j]) / root;
    if (i + 1 == L->n) break;
    FOR(j, k + 1) propagate_state(sh, step, false, W + j, GROUP);
    FOR_BLOCKS(
        sh, b, FOR(j, b.size) {
          const shape single_block = {.wide = 1, .wide_blocks = &(model_block){.size = b.size}};
          propagate_state(single_block, step + b.phi_offset, false, phi + b.phi_offset + j, b.size);
        });
  }
#undef UNROLL
}

#define UNROLL UNROLL_UP_TO(4)

INLINE void whiten_sinusoids(shape sh, bool stores_whitened, int targets, const sinusoid_job *job) {
  const leaf_factor L = *job->L;
  const int r = sh.rank, count = job->count;
  vec *restrict sinusoids = job->sinusoids, *restrict whitened = job->whitened;
  vec *f = job->state, *next = f + 2 * r, sums[SUM_TARGETS + 2 * SINUSOID_TARGETS] = {{0}};
  const double *group = job->groups, *rotation = job->rotation;
  memset(f, 0, sizeof(vec) * 2 * (size_t)r);
  for (int64_t first = 0; first < job->rows; first += GROUP, group += get_group_size(sh)) {
    const double *U = group + GROUP * GROUP, *W = U + GROUP * r, *phi = W + GROUP * r;
    vec c[GROUP], s[GROUP];
    FOR(k, GROUP) {
      const int64_t index = 2 * (first + k);
      c[k] = sinusoids[index], s[k] = sinusoids[index + 1];
      sinusoids[index] = c[k] * rotation[index] - s[k] * rotation[index + 1];
      sinusoids[index + 1] = s[k] * rotation[index] + c[k] * rotation[index + 1];
    }
    for (int a = 0; a < r; a++)
      FOR(k, GROUP) c[k] -= U[a * GROUP + k] * f[a], s[k] -= U[a * GROUP + k] * f[r + a];
    FOR(k, GROUP) {
      const int64_t i = first + k;
      FOR(j, k) c[k] -= group[k * GROUP + j] * c[j], s[k] -= group[k * GROUP + j] * s[j];
      if (!stores_whitened || i >= L.n) continue;
      for (int64_t j = i - L.widths[i]; j < i; j++) {
        c[k] -= L.G[L.base[i] + j] * whitened[2 * j];
        s[k] -= L.G[L.base[i] + j] * whitened[2 * j + 1];
      }
      whitened[2 * i] = c[k], whitened[2 * i + 1] = s[k];
    }
    FOR_BLOCKS(
        sh, b, FOR(i, b.size) {
          const int a = b.offset + i;
          vec x = -splat(0), y = -splat(0);
          FOR(j, b.size) {
            x += phi[get_phi_index(b, i, j)] * f[b.offset + j],
                y += phi[get_phi_index(b, i, j)] * f[r + b.offset + j];
          }
          FOR(k, GROUP) x += W[a * GROUP + k] * c[k], y += W[a * GROUP + k] * s[k];
          next[a] = x, next[r + a] = y;
        });
    vec *const previous = f;
    f = next, next = previous;
    FOR(k, GROUP) {
      sums[SUM_CC] += c[k] * c[k], sums[SUM_CS] += c[k] * s[k], sums[SUM_SS] += s[k] * s[k];
      FOR(q, targets) {
        sums[SUM_TARGETS + 2 * q] += c[k] * job->targets[(first + k) * count + q];
        sums[SUM_TARGETS + 2 * q + 1] += s[k] * job->targets[(first + k) * count + q];
      }
    }
  }
  memcpy(job->sums, sums, sizeof sums);
}

#undef UNROLL

static void compute_sinusoid_sums(const sinusoid_job *job) {
#define ON_SINUSOID_SHAPE(singles, pairs)                                                   \
  if (!job->stores_whitened && have_same_blocks(job->L->sh, FIXED_SHAPE(singles, pairs))) { \
    if (job->count)                                                                         \
      whiten_sinusoids(FIXED_SHAPE(singles, pairs), false, SINUSOID_TARGETS, job);          \
    else                                                                                    \
      whiten_sinusoids(FIXED_SHAPE(singles, pairs), false, 0, job);                         \
  } else
  ON_SINUSOID_SHAPE(1, 0)
  ON_SINUSOID_SHAPE(1, 2) whiten_sinusoids(job->L->sh, true, SINUSOID_TARGETS, job);
#undef ON_SINUSOID_SHAPE
  for (int q = SINUSOID_TARGETS; q < job->count; q++) {
    vec cosine_product = {0}, sine_product = {0};
    for (int64_t i = 0; i < job->L->n; i++) {
      cosine_product += job->whitened[2 * i] * job->targets[i * job->count + q];
      sine_product += job->whitened[2 * i + 1] * job->targets[i * job->count + q];
    }
    job->sums[SUM_TARGETS + 2 * q] = cosine_product,
                                job->sums[SUM_TARGETS + 2 * q + 1] = sine_product;
  }
}

/* The reduction in chi-square, after projecting out the basis vectors. A direction that they, or
 * the other sinusoid, span to rounding error contributes 0, e.g. the sine at the Nyquist
 * frequency. */
static vec compute_delta_chi2(const vec *sums, int count) {
  vec cc = sums[SUM_CC], cs = sums[SUM_CS], ss = sums[SUM_SS];
  const vec tolerance = 1e-12 * (cc + ss), *products = sums + SUM_TARGETS;
  for (int q = 1; q < count; q++)
    cc -= products[2 * q] * products[2 * q], cs -= products[2 * q] * products[2 * q + 1],
        ss -= products[2 * q + 1] * products[2 * q + 1];
  const bits swap = (bits)(ss > cc);
  const vec large = blend(swap, ss, cc), first = blend(swap, products[1], products[0]);
  const vec small = blend(swap, cc, ss) - cs * cs / large;
  const vec second = blend(swap, products[0], products[1]) - first * cs / large;
  const vec delta_chi2 =
      first * first / large + select_lanes(small > tolerance, second * second / small, splat(0));
  return select_lanes(large > tolerance, delta_chi2, splat(0));
}

static bool is_uniform_grid(const double *frequencies, int64_t count, double step) {
  for (int64_t k = 0; k < count; k++)
    if (fabs(frequencies[0] + (double)k * step - frequencies[k]) >
        4e-15 * fmax(frequencies[0], frequencies[k]))
      return false;
  return true;
}

/* Slot 0 holds two or more whitened vectors: the residual of the base model, then an orthonormal
 * basis (or zeros). In: also the times, the sinusoid's amplitude in each row, and frequencies in
 * cycles. Out, at each frequency: the reduction in chi-square, and c'C^-1 c + s'C^-1 s of the
 * cosine and sine. */
static int run_sinusoids(const spleaf_array *args, int64_t count) {
  model m;
  serial s;
  int status = read_call(&m, args, count, 5);
  if (status) return status;
  const spleaf_array *rest = m.rest;
  const int64_t n = m.n, vectors = m.slots[0].size / n, total = rest[2].size;
  if (vectors < SINUSOID_TARGETS || vectors > n + 1 || m.slots[0].size % n ||
      !have_size(rest, 2, n) || !have_size(rest + 3, 2, total))
    return SPLEAF_BAD_LENGTH;
  if ((status = allocate_serial(&m, false, &s))) return status;
  const double *input = m.slots[0].data, *amplitude = rest[1].data, *frequencies = rest[2].data;
  bool all_zero = true; /* as when only the second output is needed */
  for (int64_t k = 0; k < m.slots[0].size; k++) all_zero &= input[k] == 0;
  sinusoid_job job = {.L = &s.L,
                      .rows = (n + GROUP - 1) / GROUP * GROUP,
                      .count = all_zero ? 0 : (int)vectors,
                      .stores_whitened = s.leaf_entries || vectors > SINUSOID_TARGETS};
  workspace w = {0};
  do {
    job.groups = ALLOCATE_ZEROS(&w, double, (double)job.rows / GROUP * get_group_size(s.L.sh));
    job.targets = ALLOCATE_ZEROS(&w, double, job.rows *vectors);
    job.rotation = ALLOCATE_ZEROS(&w, double, 2 * job.rows);
    job.sinusoids = ALLOCATE_ZEROS(&w, vec, 2 * job.rows);
    job.whitened = ALLOCATE(&w, vec, 2 * n);
    job.sums = ALLOCATE(&w, vec, SUM_TARGETS + 2 * vectors);
    job.state = ALLOCATE(&w, vec, 4 * m.rank);
  } while (workspace_commit(&w));
  status = w.status                            ? w.status
           : factorise_serial(&m, PRECISE, &s) ? SPLEAF_OK
                                               : SPLEAF_NOT_POSITIVE;

  const double step =
      total > 1 ? (frequencies[total - 1] - frequencies[0]) / (double)(total - 1) : 0;
  const int64_t run = is_uniform_grid(frequencies, total, step) ? ROTATIONS * LANES : LANES;
  double *t = s.y;
  for (int64_t i = 0; i < n && !status; i++) {
    t[i] = ((const double *)rest[0].data)[m.order[i]];
    s.x[i] = amplitude[m.order[i]] / sqrt(s.L.D[i]);
    for (int64_t q = 0; q < vectors; q++) job.targets[i * vectors + q] = input[q * n + m.order[i]];
    if (i % GROUP == 0) prepare_group(&s.L, i, job.groups + i / GROUP * get_group_size(s.L.sh));
    vec sine, cosine;
    sincos_turns(splat(t[i] * step * LANES), &sine, &cosine);
    job.rotation[2 * i] = cosine[0], job.rotation[2 * i + 1] = sine[0];
  }
  for (int64_t k = 0; k < total && !status; k += LANES) {
    const vec frequency = load_lanes(frequencies + k, total - k);
    if (k % run == 0)
      for (int64_t i = 0; i < n; i++) {
        vec sine, cosine;
        sincos_turns(t[i] * frequency, &sine, &cosine);
        job.sinusoids[2 * i] = cosine * s.x[i], job.sinusoids[2 * i + 1] = sine * s.x[i];
      }
    compute_sinusoid_sums(&job);
    store_lanes((double *)rest[3].data + k, total - k, compute_delta_chi2(job.sums, job.count));
    store_lanes((double *)rest[4].data + k, total - k, job.sums[SUM_CC] + job.sums[SUM_SS]);
  }
  workspace_free(&w);
  workspace_free(&s.memory);
  return status;
}

#endif
