/* The window engine: the likelihood and its gradient for a model with a LEAF part.
 *
 * It processes one row at a time, from the last to the first, with its vectors along the row's LEAF
 * entries, which in that order are read in place. The tape has only Y and the pivots; the states
 * are replayed from it, one batch at a time, so that they stay in cache. */
#ifndef SPLEAF_WINDOW_WINDOW_H
#define SPLEAF_WINDOW_WINDOW_H

#include "arrays.h"
#include "model/evaluation.h"
#include "model/leaf_rows.h"
#include "model/records.h"
#include "vector/elementary.h"
#include "window/passes.h"
#include "workspace.h"

enum { WINDOW_BATCH = 64 };

typedef struct {
  window_job job;
  const window_passes *passes;
  int32_t *windows;
  leaf_rows rows; /* unless the Leaf values are in place; replaced by their adjoints */
  /* Checkpoints at the start of each batch's forward pass. */
  double **tapes, *saved_S;
  vec *saved_Z;
  workspace memory;
} window_engine;

static int prepare_windows(const model *m, leaf_statistics leaf_stats, bool gradient,
                           window_engine *e) {
  window_job *job = &e->job;
  const int r = m->rank, vectors = count_vectors(job->max_width) + 1,
            cross = get_cross_size(r, job->max_width);
  const double n = (double)m->n, batches = gradient ? ceil(n / WINDOW_BATCH) : 0;
  const double windows = e->passes->fixed_width ? n * job->max_width : (double)leaf_stats.windows;
  const double copied = m->leaf_in_place ? 0 : 1;
  const double tape_capacity = gradient ? n * get_window_tape_size(r, 0) + windows
                                        : WINDOW_BATCH * get_window_tape_size(r, job->max_width);
  int64_t *base;
  workspace *w = &e->memory;
  do {
    job->S = ALLOCATE_ZEROS(w, double, r *(r + 1));
    job->B = ALLOCATE_ZEROS(w, double, r *(r + 1));
    job->Z = ALLOCATE_ZEROS(w, vec, cross);
    job->B_Z = ALLOCATE_ZEROS(w, vec, cross);
    job->T = ALLOCATE_ZEROS(w, vec, vectors * (job->max_width + 1));
    job->N = ALLOCATE_ZEROS(w, vec, vectors * job->max_width);
    job->Y = ALLOCATE_ZEROS(w, vec, 2 * vectors);
    job->records = ALLOCATE(w, vec, WINDOW_BATCH / LANES * job->layout.size);
    job->bars = ALLOCATE(w, vec, WINDOW_BATCH / LANES * job->bar_layout.size);
    job->scalars = ALLOCATE(w, double, get_window_scratch_size(job->sh));
    job->vectors = ALLOCATE(w, vec, get_window_scratch_size(job->sh) + vectors);
    job->pivots = ALLOCATE(w, double, WINDOW_BATCH);
    job->replayed_S = ALLOCATE(w, double, WINDOW_BATCH *get_replay_size(r));
    job->replayed_Z = ALLOCATE_ZEROS(w, vec, WINDOW_BATCH * (vectors - 1) * r);
    job->tape = ALLOCATE(w, double, tape_capacity + LANES);
    e->tapes = ALLOCATE(w, double *, batches);
    e->saved_S = ALLOCATE(w, double, batches * r * (r + 1));
    e->saved_Z = ALLOCATE(w, vec, batches * cross);
    e->windows = ALLOCATE(w, int32_t, n);
    e->rows.base = base = ALLOCATE(w, int64_t, copied *n);
    e->rows.diagonal = ALLOCATE_ZEROS(w, double, copied *n);
    e->rows.F = ALLOCATE_ZEROS(w, double, copied *(double)leaf_stats.entries);
  } while (workspace_commit(w));
  if (w->status) return w->status;

  int32_t window = 0;
  for (int64_t i = m->n - 1; i >= 0 && !e->passes->fixed_width; i--)
    e->windows[i] = window = compute_window_width(window, m->widths[i]);
  if (m->leaf_in_place) {
    job->F = (const double *)m->slots[m->leaf].data + leaf_stats.entries;
    job->F_bar = m->adjoints[m->leaf];
    return SPLEAF_OK;
  }
  compute_leaf_bases(m->widths, m->n, base);
  add_leaf_rows(m, e->rows);
  job->F = e->rows.F + leaf_stats.entries;
  job->F_bar = e->rows.F;
  return SPLEAF_OK;
}

static span load_batch(const model *m, window_engine *e, int64_t batch) {
  window_job *job = &e->job;
  const int64_t first = batch * WINDOW_BATCH;
  job->rows = m->n - first < WINDOW_BATCH ? (int)(m->n - first) : WINDOW_BATCH;
  job->widths = m->widths + first, job->windows = e->windows + first;
  job->diagonal = m->leaf_in_place ? NULL : e->rows.diagonal + first;
  const span sp = {first, LANES, 1, count_vectors(job->rows)};
  load_records(m, job->sh, sp, job->records);
  return sp;
}

static void copy_checkpoint(window_engine *e, int64_t batch, bool restore) {
  window_job *job = &e->job;
  const int r = job->sh.rank, cross = get_cross_size(r, job->max_width);
  double *S = e->saved_S + batch * r * (r + 1);
  vec *Z = e->saved_Z + batch * cross;
  memcpy(restore ? job->S : S, restore ? S : job->S, sizeof *S * (size_t)(r * (r + 1)));
  memcpy(restore ? job->Z : Z, restore ? Z : job->Z, sizeof *Z * (size_t)cross);
  if (restore)
    job->tape = e->tapes[batch];
  else
    e->tapes[batch] = job->tape;
}

static void run_windows(const model *m, window_engine *e, evaluation *result) {
  window_job *job = &e->job;
  const int64_t batches = (m->n + WINDOW_BATCH - 1) / WINDOW_BATCH;
  double *const tape = job->tape;
  log_product determinant = {splat(1), splat(0)};
  for (int64_t batch = batches - 1; batch >= 0; batch--) {
    const span sp = load_batch(m, e, batch);
    if (result->gradient)
      copy_checkpoint(e, batch, false);
    else
      job->tape = tape;
    if (!e->passes->forward(job)) return;
    fill_doubles(job->pivots + job->rows, WINDOW_BATCH - job->rows, 1);
    for (int s = 0; s < sp.steps; s++)
      multiply_log_product(&determinant, load_lanes(job->pivots + s * LANES, LANES));
  }
  result->log_likelihood =
      compute_gaussian_log_likelihood(job->chi_square, evaluate_log_product(&determinant), m->n);
  if (!result->gradient) return;

  for (int64_t batch = 0; batch < batches; batch++) {
    const span sp = load_batch(m, e, batch);
    if (job->needs_U_bar || job->needs_phi_bar) {
      copy_checkpoint(e, batch, true);
      e->passes->replay(job);
    }
    if (job->rows < WINDOW_BATCH)
      memset(job->bars, 0, sizeof(vec) * (size_t)(sp.steps * job->bar_layout.size));
    e->passes->reverse(job);
    pull_back_records(m, job->sh, sp, job->records, job->bars);
  }
  if (!m->leaf_in_place) pull_back_leaf_rows(m, e->rows);
}

/* On failure, leaves result->log_likelihood at -inf. */
static int evaluate_in_windows(model *m, leaf_statistics leaf_stats, evaluation *result) {
  const shape sh = make_shape(m, true);
  window_engine e = {.job = {.sh = sh,
                             .layout = make_record_layout(m, sh, false),
                             .bar_layout = make_record_layout(m, sh, true),
                             .needs_U_bar = has_matching_block(m, needs_scale_gradients),
                             .needs_phi_bar = has_matching_block(m, needs_transition_gradients)}};
  e.passes = select_window_passes(sh, leaf_stats.max_width);
  e.job.max_width = e.passes->fixed_width ? e.passes->fixed_width : leaf_stats.max_width;
  const int status = prepare_windows(m, leaf_stats, result->gradient, &e);
  m->time_reversed = true;
  if (!status) run_windows(m, &e, result);
  m->time_reversed = false;
  workspace_free(&e.memory);
  return status;
}

#endif
