/* The lane engine: the likelihood, its gradient, and predictions.
 *
 * The recursion is serial in time, so time is split into segments and each vector lane runs one. A
 * first pass summarises every segment from a zero state; boundaries.h joins the summaries into the
 * true states at the segment boundaries; the forward and reverse passes then run from those.
 * Nothing is approximated. LANES adjacent segments form a tile, whose tape stays in cache at any
 * n. */
#ifndef SPLEAF_LANES_LANES_H
#define SPLEAF_LANES_LANES_H

#include "lanes/band.h"
#include "lanes/cells.h"
#include "lanes/job.h"
#include "lanes/boundaries.h"
#include "lanes/refinement.h"
#include "lanes/tabulated.h"
#include "lanes/unrolled.h"
#include "model/evaluation.h"
#include "model/leaf_rows.h"
#include "model/records.h"
#include "workspace.h"

enum { TILE_BYTES = 600 * 1024, MAX_TILE_BYTES = 64 * 1024 * 1024 };
enum { SEGMENT_PER_RANK = 8, REVERSE_BATCH = 24 };

/* Above this weight (see `compare_boundary_states`), the adjoints are refined before their first
 * use. */
static const double REFINEMENT_THRESHOLD = 1500;

typedef enum { FINISHED, NEEDS_REFINEMENT } lane_outcome;

typedef struct {
  shape sh;
  lane_passes passes;
  lane_job job;
  boundary_set boundaries;
  band band;
  int64_t tiles;
  const double *table; /* NULL unless the passes read one */
  vec *records;
  vec *starts;             /* initial state of each lane's forward or reverse pass */
  vec *next_tile_adjoints; /* lane 0 holds the adjoints at the start of the next tile */
  bool refine_eagerly;     /* refine each tile as soon as it is joined */
  workspace memory;
} lane_engine;

/* Selects the passes and arranges the model's blocks for them. */
static void choose_passes(model *m, lane_engine *e) {
  lane_job *job = &e->job;
  e->sh = make_shape(m, job->predict || m->has_leaf);
  const lane_passes *unrolled = select_unrolled_passes(e->sh);
  job->cell = unrolled ? 1 : get_cell_size(m);
  e->passes = unrolled ? *unrolled : *select_cell_passes(job->cell);
  if (!unrolled) {
    spleaf_arrange_blocks(m, job->cell);
    e->sh = make_shape(m, true);
  }
  job->kernel_rank = e->band.first = m->rank;
  job->band_columns = e->band.columns;
  job->rank = e->sh.rank += (e->band.columns + 1) / 2 * 2;
}

/* Segments are short enough to fit in cache, and long enough to amortise their boundaries. */
static int choose_segment_length(int64_t n, int rank, int step_vectors, int band_columns) {
  const int64_t step_bytes = step_vectors * (int64_t)sizeof(vec);
  int64_t max_length = TILE_BYTES / step_bytes;
  const int min_length = SEGMENT_PER_RANK * rank * (band_columns ? 2 : 1);
  if (max_length < min_length) max_length = min_length;
  if (max_length > MAX_TILE_BYTES / step_bytes) max_length = MAX_TILE_BYTES / step_bytes;
  const int64_t tiles = (n + max_length * LANES - 1) / (max_length * LANES);
  const int steps = (int)((n + tiles * LANES - 1) / (tiles * LANES));
  const int multiple = band_columns ? band_columns : 1;
  return (steps + multiple - 1) / multiple * multiple;
}

/* The segment length if the model can be tabulated, else 0. It is independent of the requested
 * gradients, so that one table serves all requests. */
static int get_tabulated_segment_length(const model *m) {
  const shape sh = make_shape(m, m->has_leaf);
  const int step_vectors = 3 * get_table_row_size(sh); /* estimate, with the records and the tape */
  return select_tabulated_passes(sh) ? choose_segment_length(m->n, sh.rank, step_vectors, 0) : 0;
}

/* Selects the passes of tabulated.h and returns true, if `table_array` is usable. */
static bool try_table_layout(const model *m, spleaf_array table_array, lane_engine *e) {
  lane_job *job = &e->job;
  const int steps = table_array.size && !job->needs_phi_bar ? get_tabulated_segment_length(m) : 0;
  if (!steps || !is_table_compatible(m, e->sh, steps, table_array)) return false;
  e->table = table_array.data;
  e->passes = *select_tabulated_passes(e->sh);
  const int fields = FIRST_SERIES + 1 + m->series;
  job->layout = (record_layout){.size = fields};
  job->bar_layout = (record_layout){.U = fields, .size = fields + e->sh.singles};
  job->tape_size = get_single_tape_offset(e->sh, job->needs_U_bar ? e->sh.singles : 0);
  job->steps = steps;
  job->tapes_state = false;
  for (int k = 0; k < e->sh.singles; k++) job->alphas[k] = m->blocks[k].alpha;
  return true;
}

INLINE int get_state_size(const lane_job *job) {
  return get_matrix_size(job->rank, job->cell) + job->rank;
}
INLINE int get_summary_size(const lane_job *job) {
  return 2 * get_state_size(job) + job->rank * job->rank;
}

INLINE void copy_state(const lane_job *job, const vec *from, vec *to) {
  memcpy(to, from, sizeof(vec) * (size_t)get_state_size(job));
}

static void set_record_layout(const model *m, lane_engine *e) {
  lane_job *job = &e->job;
  const int r = job->rank;
  job->layout = make_record_layout(m, e->sh, false);
  job->bar_layout = make_record_layout(m, e->sh, true);
  const int band_rank = r - job->kernel_rank,
            omitted = job->tapes_partial_state ? get_matrix_size(band_rank, 2) + band_rank : 0;
  job->tape_size = TAPE_Y + r + (job->tapes_state ? get_state_size(job) - omitted : 0);
  job->steps = choose_segment_length(m->n, r, job->layout.size + job->tape_size, job->band_columns);
}

INLINE int get_reverse_batch_size(const lane_engine *e) {
  return e->table ? e->job.steps : REVERSE_BATCH;
}

static int prepare_lanes(const model *m, int64_t entries, lane_engine *e) {
  lane_job *job = &e->job;
  const int r = job->rank;
  e->tiles = count_tiles(m->n, job->steps);
  e->boundaries = (boundary_set){.rank = r,
                                 .width = count_vectors(r),
                                 .rows = job->steps,
                                 .matrix_size = get_state_size(job) - r,
                                 .segments = e->tiles * LANES};
  const int64_t band_rows = m->has_leaf ? m->n : 0;
  int64_t *base;
  double *v0;
  workspace *w = &e->memory;
  do {
    job->v0 = v0 = ALLOCATE(w, double, r);
    job->records = e->records = ALLOCATE(w, vec, (double)job->steps * job->layout.size);
    job->tape = ALLOCATE(w, vec, (job->steps + 1.0) * job->tape_size);
    job->bars = ALLOCATE(w, vec, (double)get_reverse_batch_size(e) * job->bar_layout.size);
    job->state = ALLOCATE(w, vec, get_summary_size(job));
    e->starts = ALLOCATE(w, vec, get_state_size(job));
    e->next_tile_adjoints = ALLOCATE(w, vec, get_state_size(job));
    job->scratch = ALLOCATE(w, vec, get_cell_scratch_size(r));
    e->boundaries.indices = ALLOCATE(w, int, r *r);
    e->boundaries.order = ALLOCATE(w, int, r);
    e->boundaries.identity = ALLOCATE_ZEROS(w, vec, r * count_vectors(r));
    e->boundaries.storage = ALLOCATE(w, vec, ((double)e->tiles * LANES + 1) * get_boundary_size(r));
    e->boundaries.scratch = ALLOCATE(w, vec, get_boundary_scratch_size(r));
    e->band.rows.base = base = ALLOCATE(w, int64_t, band_rows);
    e->band.rows.diagonal = ALLOCATE_ZEROS(w, double, band_rows);
    e->band.rows.F = ALLOCATE_ZEROS(w, double, LANES + entries);
  } while (workspace_commit(w));
  if (w->status) return w->status;

  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++) {
    for (int k = 0; k < b->size; k++) v0[b->offset + k] = get_scalar(m, b->v0[k]);
    if (e->table && b->size == 2) /* see table.h */
      v0[b->offset + 1] *= read_factor(m, b->factors).inverse_root;
  }
  memset(job->tape, 0, sizeof(vec) * (size_t)(TAPE_Y + r));
  job->tape += job->tape_size; /* step -1 holds the initial state */
  prepare_boundaries(&e->boundaries, job->cell);
  if (e->sh.dense) clear_padding(m, job->layout, e->records, job->steps);
  if (m->has_leaf) {
    compute_leaf_bases(m->widths, m->n, base);
    e->band.rows.F += LANES;
    add_leaf_rows(m, e->band.rows);
    set_band_loadings(&e->band, job->layout, e->records, job->steps);
  }
  return SPLEAF_OK;
}

INLINE span get_tile_span(const lane_job *job, int64_t tile) {
  return (span){tile * job->steps * LANES, 1, job->steps, job->steps};
}

static void load_tile(const model *m, lane_engine *e, int64_t tile) {
  const span sp = get_tile_span(&e->job, tile);
  if (e->table) {
    e->job.table = get_tile_table(m, e->sh, sp.steps, e->table, tile);
    gather_series(m, sp, e->job.layout, e->records);
    return;
  }
  load_records(m, e->sh, sp, e->records);
  if (m->has_leaf) transfer_band(m, &e->band, sp, e->job.layout, e->records, false);
}

static void store_predictions(const model *m, span sp, const lane_job *job, evaluation *result) {
  for (int s = 0; s < sp.steps; s++)
    for (int lane = 0; lane < LANES; lane++) {
      const int64_t i = get_position(sp, s, lane);
      if (i >= m->n || m->order[i] < m->observed) continue;
      const vec *bar = job->bars + s * job->bar_layout.size;
      for (int k = 0; k < 3; k++) result->predictions[k][m->order[i] - m->observed] = bar[k][lane];
    }
}

/* Runs in batches, so that the adjoint records stay in the L1 cache. If `result` is NULL, only B
 * and g are propagated. */
static void run_tile_reverse(const model *m, const lane_engine *e, int64_t tile,
                             evaluation *result) {
  lane_job job = e->job;
  if (!result) job.tapes_state = job.needs_U_bar = job.needs_phi_bar = false;
  copy_state(&job, e->starts, job.state);
  for (int end = e->job.steps; end > 0; end -= get_reverse_batch_size(e)) {
    span batch = get_tile_span(&e->job, tile);
    job.first_step = end > get_reverse_batch_size(e) ? end - get_reverse_batch_size(e) : 0;
    job.steps = batch.steps = end - job.first_step;
    job.records = e->records + (ptrdiff_t)job.first_step * job.layout.size;
    job.tape = e->job.tape + (ptrdiff_t)job.first_step * job.tape_size;
    batch.first += job.first_step;
    e->passes.reverse(&job);
    if (!result) continue;
    if (job.predict)
      store_predictions(m, batch, &job, result);
    else if (e->table)
      pull_back_tabulated(m, &job, batch);
    else
      pull_back_records(m, e->sh, batch, job.records, job.bars);
    if (m->has_leaf) transfer_band(m, &e->band, batch, job.bar_layout, job.bars, true);
  }
}

typedef struct {
  bool pivots_valid;
  bool is_continuous; /* the last lane's final state matches the next tile's initial state */
  double weight;
} tile_status;

static void tape_initial_state(const lane_job *job, const vec *state) {
  vec *to = job->tape - job->tape_size + TAPE_Y + job->rank;
  if (job->tapes_partial_state)
    tape_state(2, job, state, to);
  else
    copy_state(job, state, to);
}

/* The forward pass; if `refine`, repeated until the states are continuous across lanes. */
static tile_status refine_forward(const lane_engine *e, int64_t tile, bool refine) {
  const lane_job *job = &e->job;
  const lane_totals initial_totals = *job->totals;
  load_start_states(&e->boundaries, tile, e->starts);
  for (int iteration = 1;; iteration++) {
    *job->totals = initial_totals;
    copy_state(job, e->starts, job->state);
    if (job->tapes_state) tape_initial_state(job, e->starts);
    e->passes.forward(job);
    tile_status status;
    const bits is_converged =
        compare_boundary_states(&e->boundaries, tile, job->state, &status.weight);
    int lane = 0;
    while (lane + 1 < LANES && job->totals->pivots_valid[lane] && is_converged[lane]) lane++;
    /* An invalid pivot is conclusive only in a lane whose initial state has converged. */
    if (!refine || iteration == LANES || lane + 1 == LANES || !job->totals->pivots_valid[lane]) {
      status.pivots_valid = all_lanes(job->totals->pivots_valid);
      status.is_continuous = tile + 1 == e->tiles || is_converged[LANES - 1];
      return status;
    }
    apply_newton_step(&e->boundaries, tile, false, false, job->state, e->starts);
    for (lane = 1; lane < LANES; lane++)
      store_start_state(&e->boundaries, tile * LANES + lane, e->starts, lane);
  }
}

/* The reverse pass, after iterative refinement if `is_ill_conditioned`. Returns false if unrefined
 * adjoints are discontinuous across lanes. */
static bool refine_reverse(const model *m, const lane_engine *e, int64_t tile,
                           bool is_ill_conditioned, evaluation *result) {
  const lane_job *job = &e->job;
  load_end_adjoints(&e->boundaries, tile, result->gradient, e->starts);
  for (int k = 0; k < get_state_size(job); k++)
    e->starts[k][LANES - 1] = e->next_tile_adjoints[k][0];
  for (int iteration = 1; is_ill_conditioned && iteration < LANES; iteration++) {
    run_tile_reverse(m, e, tile, NULL);
    if (are_adjoints_continuous(&e->boundaries, tile, e->starts, job->state)) break;
    apply_newton_step(&e->boundaries, tile, true, result->gradient, job->state, e->starts);
  }
  run_tile_reverse(m, e, tile, result);
  copy_state(job, job->state, e->next_tile_adjoints);
  return is_ill_conditioned || are_adjoints_continuous(&e->boundaries, tile, e->starts, job->state);
}

/* The first pass. Returns false if it finds that the matrix is not positive definite. */
static bool join_tiles(const model *m, lane_engine *e) {
  const lane_job *job = &e->job;
  const size_t boundary_bytes = sizeof(vec) * (size_t)get_boundary_size(job->rank);
  memset(get_boundary(&e->boundaries, 0).S, 0, boundary_bytes);
  for (int64_t tile = 0; tile < e->tiles; tile++) {
    load_tile(m, e, tile);
    memset(job->state, 0, sizeof(vec) * (size_t)get_summary_size(job));
    for (int k = 0; k < job->rank; k++)
      job->state[2 * get_state_size(job) + k * job->rank + k] = splat(1);
    e->passes.summarise(job);
    memset(get_boundary(&e->boundaries, (tile + 1) * LANES).S, 0, boundary_bytes);
    join_tile_forward(&e->boundaries, tile, job->state);
    if (!e->refine_eagerly || tile + 1 == e->tiles) continue;
    if (!refine_forward(e, tile, true).pivots_valid) return false;
    store_start_state(&e->boundaries, (tile + 1) * LANES, job->state, LANES - 1);
  }
  return true;
}

static lane_outcome run_lanes(const model *m, lane_engine *e, evaluation *result) {
  const lane_job *job = &e->job;
  const lane_totals empty = *job->totals;
  if (!join_tiles(m, e)) return FINISHED;
  *job->totals = empty;
  memset(e->next_tile_adjoints, 0, sizeof(vec) * (size_t)get_state_size(job));
  for (int64_t tile = e->tiles - 1; tile >= 0; tile--) {
    const bool last = tile + 1 == e->tiles;
    if (!last) load_tile(m, e, tile);
    join_tile_backward(&e->boundaries, tile);
    const tile_status status = refine_forward(e, tile, last || !e->refine_eagerly);
    if (!status.pivots_valid) return e->refine_eagerly || !tile ? FINISHED : NEEDS_REFINEMENT;
    if (!status.is_continuous && !e->refine_eagerly) return NEEDS_REFINEMENT;
    if (!result->gradient && !job->predict) continue;
    if (!refine_reverse(m, e, tile, e->refine_eagerly || !(status.weight < REFINEMENT_THRESHOLD),
                        result))
      return NEEDS_REFINEMENT;
  }
  if (result->gradient && m->has_leaf) pull_back_leaf_rows(m, e->band.rows);
  result->log_likelihood =
      compute_gaussian_log_likelihood(lane_sum(job->totals->chi_square),
                                      evaluate_log_product(&job->totals->determinant), m->observed);
  return FINISHED;
}

/* On failure, leaves result->log_likelihood at -inf. */
static int evaluate_in_lanes(model *m, leaf_statistics leaf_stats, bool refine_eagerly,
                             evaluation *result, lane_outcome *outcome) {
  lane_totals totals = {{splat(1), splat(0)}, splat(0), ~(bits){0}};
  lane_engine e = {.job = {.needs_phi_bar = has_matching_block(m, needs_transition_gradients),
                           .predict = result->predictions[MEAN] != NULL,
                           .totals = &totals},
                   .band = {.columns = m->has_leaf ? leaf_stats.max_width + 1 : 0},
                   .refine_eagerly = refine_eagerly};
  e.job.needs_U_bar = has_matching_block(m, needs_scale_gradients);
  e.job.tapes_partial_state = m->has_leaf && e.job.needs_phi_bar && !e.job.needs_U_bar;
  e.job.tapes_state = e.job.needs_U_bar || e.job.needs_phi_bar;
  choose_passes(m, &e);
  if (!try_table_layout(m, result->table, &e)) set_record_layout(m, &e);
  const int status = prepare_lanes(m, leaf_stats.entries, &e);
  *outcome = status ? FINISHED : run_lanes(m, &e, result);
  workspace_free(&e.memory);
  spleaf_arrange_blocks(m, 0);
  return status;
}

#endif
