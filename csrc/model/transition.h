/* Phi for each time step, LANES steps at once, and its derivatives. */
#ifndef SPLEAF_MODEL_TRANSITION_H
#define SPLEAF_MODEL_TRANSITION_H

#include "model/model.h"
#include "vector/elementary.h"
#include "vector/simd.h"

typedef struct {
  int kind;
  double decay, w;
  double root, inverse_root; /* of |w| */
  double slow_decay;         /* decay - root, where w < 0 */
} factor;

static factor read_factor(const model *m, const int64_t *config) {
  factor f = {.kind = (int)config[0], .decay = get_scalar(m, config[1])};
  if (f.kind != OSCILLATOR) return f;
  const double stiffness = get_scalar(m, config[2]);
  f.w = stiffness - f.decay * f.decay;
  /* At this lower bound sin(root d)/root is d to the last bit, so w = 0 needs no special case. */
  f.root = fabs(f.w) > 1e-200 ? sqrt(fabs(f.w)) : 1e-100;
  f.inverse_root = 1 / f.root;
  f.slow_decay = stiffness / (f.decay + f.root);
  return f;
}

INLINE void store_oscillator(const factor *f, vec C, vec S, vec *phi, int pitch) {
  phi[0] = phi[pitch + 1] = C;
  phi[1] = S;
  phi[pitch] = -f->w * S;
}

INLINE void compute_underdamped_phi(const factor *f, bool decays, vec dt, vec *phi, int pitch) {
  vec sine, cosine;
  sincos_turns(dt * (f->root / (2 * PI)), &sine, &cosine);
  const vec envelope = decays ? exp_negative(-f->decay * dt) : splat(1);
  store_oscillator(f, envelope * cosine, envelope * sine * f->inverse_root, phi, pitch);
}

INLINE void compute_overdamped_phi(const factor *f, vec dt, vec *phi, int pitch) {
  const vec slow = exp_negative(-f->slow_decay * dt);
  const vec half_difference = -0.5 * slow * expm1_negative(-2 * f->root * dt);
  store_oscillator(f, slow - half_difference, half_difference * f->inverse_root, phi, pitch);
}

INLINE void compute_quadratic_phi(const factor *f, vec dt, vec *phi, int pitch) {
  phi[0] = phi[pitch + 1] = phi[2 * pitch + 2] = exp_negative(-f->decay * dt);
  phi[1] = phi[pitch + 2] = phi[0] * dt;
  phi[2] = 0.5 * phi[1] * dt;
  phi[pitch] = phi[2 * pitch] = phi[2 * pitch + 1] = splat(0);
}

/* `dt` and `phi` advance by `stride` from one step to the next. */
static void compute_factor_transitions(factor f, const vec *dt, vec *phi, int pitch, int steps,
                                       ptrdiff_t stride) {
  const ptrdiff_t end = steps * stride;
  if (f.kind == DECAY)
    for (ptrdiff_t s = 0; s < end; s += stride) phi[s] = exp_negative(-f.decay * dt[s]);
  else if (f.kind == QUADRATIC)
    for (ptrdiff_t s = 0; s < end; s += stride) compute_quadratic_phi(&f, dt[s], phi + s, pitch);
  else if (f.w < 0)
    for (ptrdiff_t s = 0; s < end; s += stride) compute_overdamped_phi(&f, dt[s], phi + s, pitch);
  else if (f.decay == 0)
    for (ptrdiff_t s = 0; s < end; s += stride)
      compute_underdamped_phi(&f, false, dt[s], phi + s, pitch);
  else
    for (ptrdiff_t s = 0; s < end; s += stride)
      compute_underdamped_phi(&f, true, dt[s], phi + s, pitch);
}

typedef struct {
  vec decay, w;
} factor_adjoint;

INLINE void pull_back_factor(const factor *f, vec dt, const vec *phi, const vec *phi_bar, int pitch,
                             factor_adjoint *bar) {
  vec diagonal_bar = phi_bar[0];
  for (int k = 1; k < f->kind; k++) diagonal_bar += phi_bar[k * pitch + k];
  vec inner_product = phi[0] * diagonal_bar;
  if (f->kind == QUADRATIC)
    inner_product += phi[1] * (phi_bar[1] + phi_bar[pitch + 2]) + phi[2] * phi_bar[2];
  if (f->kind == OSCILLATOR) {
    const vec C = phi[0], S = phi[1], S_bar = phi_bar[1] - f->w * phi_bar[pitch];
    inner_product += S * S_bar;
    /* dS/dw = (d C - S)/2w cancels near w d^2 = 0: there, use the series of x cot x. */
    const vec x = f->w * dt * dt;
    const vec series = (((x * (1. / 93555) + 1. / 9450) * x + 1. / 945) * x + 1. / 90) * x + 1. / 6;
    const double half_inverse = copysign(0.5 * f->inverse_root * f->inverse_root, f->w);
    const vec dS =
        select_lanes(abs_v(x) < 0.02, -S * dt * dt * series, (dt * C - S) * half_inverse);
    bar->w += S_bar * dS - S * (0.5 * dt * diagonal_bar + phi_bar[pitch]);
  }
  bar->decay -= dt * inner_product;
}

static void add_to_scalar(const model *m, int64_t slot, vec increment) {
  if (m->adjoints[slot]) *m->adjoints[slot] += lane_sum(increment);
}

static void add_factor_adjoint(const model *m, const int64_t *config, factor_adjoint bar) {
  if (config[0] == OSCILLATOR) {
    add_to_scalar(m, config[2], bar.w);
    bar.decay -= 2 * get_scalar(m, config[1]) * bar.w;
  }
  add_to_scalar(m, config[1], bar.decay);
}

/* A product of kernels: entry (i, j) of Phi is the product of one entry from each factor. */
typedef struct {
  int count;
  factor factors[MAX_FACTORS];
  unsigned char digits[MAX_RANK][MAX_FACTORS];
  vec phi[MAX_FACTORS][9];
} kronecker;

static void read_kronecker(const model *m, const model_block *b, kronecker *k) {
  k->count = b->factor_count;
  for (int q = 0; q < k->count; q++) k->factors[q] = read_factor(m, b->factors + 3 * q);
  for (int i = 0; i < b->size; i++)
    for (int q = k->count - 1, quotient = i; q >= 0; quotient /= k->factors[q--].kind)
      k->digits[i][q] = (unsigned char)(quotient % k->factors[q].kind);
}

INLINE int get_kronecker_index(const kronecker *k, int q, int i, int j) {
  return 3 * k->digits[i][q] + k->digits[j][q];
}

INLINE vec compute_kronecker_entry(const kronecker *k, int i, int j, int excluded) {
  vec product = splat(1);
  for (int q = 0; q < k->count; q++)
    if (q != excluded) product *= k->phi[q][get_kronecker_index(k, q, i, j)];
  return product;
}

static void compute_block_transitions(const model *m, const model_block *b, const vec *dt, vec *phi,
                                      int steps, ptrdiff_t stride) {
  if (b->factor_count == 1) {
    compute_factor_transitions(read_factor(m, b->factors), dt, phi, b->pitch, steps, stride);
    return;
  }
  kronecker k;
  read_kronecker(m, b, &k);
  for (ptrdiff_t s = 0; s < steps * stride; s += stride) {
    for (int q = 0; q < k.count; q++)
      compute_factor_transitions(k.factors[q], dt + s, k.phi[q], 3, 1, 1);
    for (int i = 0; i < b->size; i++)
      for (int j = 0; j < b->size; j++)
        phi[s + i * b->pitch + j] = compute_kronecker_entry(&k, i, j, NONE);
  }
}

static bool needs_transition_gradients(const model *m, const model_block *b) {
  for (const int64_t *f = b->factors; f && f < b->factors + 3 * b->factor_count; f += 3)
    if (m->adjoints[f[1]] || (f[0] == OSCILLATOR && m->adjoints[f[2]])) return true;
  return false;
}

static void pull_back_block_transitions(const model *m, const model_block *b, const vec *dt,
                                        const vec *phi, ptrdiff_t stride, const vec *phi_bar,
                                        ptrdiff_t bar_stride, int steps) {
  if (b->factor_count == 1) {
    const factor f = read_factor(m, b->factors);
    factor_adjoint bar = {{0}, {0}};
    for (int s = 0; s < steps; s++)
      pull_back_factor(&f, dt[s * stride], phi + s * stride, phi_bar + s * bar_stride, b->pitch,
                       &bar);
    add_factor_adjoint(m, b->factors, bar);
    return;
  }
  kronecker k;
  read_kronecker(m, b, &k);
  factor_adjoint bars[MAX_FACTORS] = {{{0}, {0}}};
  for (int s = 0; s < steps; s++, dt += stride, phi_bar += bar_stride) {
    for (int q = 0; q < k.count; q++)
      compute_factor_transitions(k.factors[q], dt, k.phi[q], 3, 1, 1);
    for (int q = 0; q < k.count; q++) {
      vec factor_bar[9] = {{0}};
      for (int i = 0; i < b->size; i++)
        for (int j = 0; j < b->size; j++)
          factor_bar[get_kronecker_index(&k, q, i, j)] +=
              phi_bar[i * b->pitch + j] * compute_kronecker_entry(&k, i, j, q);
      pull_back_factor(&k.factors[q], *dt, k.phi[q], factor_bar, 3, &bars[q]);
    }
  }
  for (int q = 0; q < k.count; q++) add_factor_adjoint(m, b->factors + 3 * q, bars[q]);
}

#endif
