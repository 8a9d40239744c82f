/* Parses the arguments that both routines share, and rejects any that would index out of bounds. */
#ifndef SPLEAF_DETECT_ARGUMENTS_H
#define SPLEAF_DETECT_ARGUMENTS_H

#include "detect/problem.h"

/* The first argument holds these integers, followed by the routine-specific options. */
enum {
  INSTRUMENT_COUNT,
  NIGHT_COLUMN_COUNT,
  SLOT_COUNT,
  COHERENCE_CELL_COUNT,
  FIRST_ROUTINE_OPTION
};

/* The arguments in order. The routine-specific arrays follow, and any fixed noise comes last. */
enum {
  CONFIG,
  SETTINGS,
  ROWS,
  COLUMNS,
  COLUMN_WIDTHS,
  PRIORS,
  KNOWN,
  ROTATION,
  STATES,
  FIRST_ROUTINE_ARRAY
};

enum { MAX_PARAMETERS = 4 * MOST_LINEAR };

/* Whether x is an integer in [low, end). */
static bool is_index(double x, int low, int end) { return x >= low && x < end && x == (int)x; }

static int check_sizes(const spleaf_array *args) {
  const int64_t *config = args[CONFIG].data;
  const int64_t n = args[ROWS].size / DOUBLES(row);
  const int64_t linear = args[COLUMN_WIDTHS].size;
  const int64_t parameters = args[PRIORS].size / DOUBLES(log_prior);
  const int64_t known = args[KNOWN].size / DOUBLES(known_planet);
  const int64_t cells = args[ROTATION].size - 1;
  if (config[NIGHT_COLUMN_COUNT] > MOST_NIGHT_COLUMNS || config[SLOT_COUNT] > MOST_PLANETS ||
      linear > MOST_LINEAR || parameters > MAX_PARAMETERS)
    return SPLEAF_TOO_LARGE;

  if (n < 2 || args[SETTINGS].size != DOUBLES(settings)) return SPLEAF_BAD_LENGTH;
  if (linear < 2 || linear % 2 || args[COLUMNS].size != linear * n) return SPLEAF_BAD_LENGTH;
  if (config[NIGHT_COLUMN_COUNT] < 1 || config[SLOT_COUNT] < known) return SPLEAF_BAD_LENGTH;
  /* Each instrument has a jitter and a calibration among the parameters. */
  const int64_t instruments = config[INSTRUMENT_COUNT];
  if (instruments < 1 || instruments > (parameters - FIRST_JITTER) / 2) return SPLEAF_BAD_LENGTH;
  const int64_t coherence_cells = config[COHERENCE_CELL_COUNT];
  if (coherence_cells < 1 || cells < 1 || cells % coherence_cells) return SPLEAF_BAD_LENGTH;
  return SPLEAF_OK;
}

/* Whether every number that is used as an index is in its range. */
static bool has_valid_indices(const problem *p, const spleaf_array *states) {
  bool valid = true;
  for (const row *r = p->rows; r < p->rows + p->n; r++)
    valid &= is_index(r->instrument, 0, p->instruments) &&
             is_index(r->jitter_group, 0, p->instruments) &&
             is_index(r->column, 0, p->rank - KERNEL_RANK) &&
             is_index(r->row_class, NONE, CLASSES) && is_index(r->night_class, NONE, CLASSES);
  for (int k = 0; k < p->linear; k++)
    valid &= is_index(p->column_width[k], NONE, p->parameter_count);
  for (int64_t k = 0; k < states->size / p->state_size; k++) {
    const chain c = get_chain_view(p, states->data, k);
    valid &= is_index(c.head->count, p->known_count, p->slots + 1);
    for (int64_t i = 0; i < p->n; i++)
      valid &= is_index(c.row_levels[i], 0, LEVELS) && is_index(c.night_levels[i], 0, LEVELS);
  }
  return valid;
}

static double compute_time_baseline(const row *rows, int64_t n) {
  double first = INFINITY;
  double last = -INFINITY;
  for (int64_t i = 0; i < n; i++) {
    if (rows[i].t < first) first = rows[i].t;
    if (rows[i].t > last) last = rows[i].t;
  }
  return last - first;
}

/* Fills `p` for a routine with `routine_options` options and `routine_arrays` arrays; returns a
 * status. */
static int read_problem(problem *p, const spleaf_array *args, int64_t count, int routine_options,
                        int routine_arrays) {
  const int64_t fixed_count = count - FIRST_ROUTINE_ARRAY - routine_arrays;
  if (args[CONFIG].size != FIRST_ROUTINE_OPTION + routine_options) return SPLEAF_BAD_CALL;
  if (fixed_count != 0 && fixed_count <= FIRST_SLOT) return SPLEAF_BAD_CALL;
  const int status = check_sizes(args);
  if (status != SPLEAF_OK) return status;

  const int64_t *config = args[CONFIG].data;
  *p = (problem){.n = args[ROWS].size / DOUBLES(row),
                 .instruments = (int)config[INSTRUMENT_COUNT],
                 .rank = KERNEL_RANK + (int)config[NIGHT_COLUMN_COUNT],
                 .slots = (int)config[SLOT_COUNT],
                 .coherence_cells = (int)config[COHERENCE_CELL_COUNT],
                 .known_count = (int)(args[KNOWN].size / DOUBLES(known_planet)),
                 .parameter_count = (int)(args[PRIORS].size / DOUBLES(log_prior)),
                 .linear = (int)args[COLUMN_WIDTHS].size,
                 .config = args[SETTINGS].data,
                 .rows = args[ROWS].data,
                 .columns = args[COLUMNS].data,
                 .column_width = args[COLUMN_WIDTHS].data,
                 .priors = args[PRIORS].data,
                 .known = args[KNOWN].data,
                 .rotation = {args[ROTATION].data, args[ROTATION].size - 1},
                 .fixed_noise = args + FIRST_ROUTINE_ARRAY + routine_arrays,
                 .fixed_count = fixed_count};
  p->baseline = compute_time_baseline(p->rows, p->n);
  p->recorded_size =
      DOUBLES(state_head) + p->slots * DOUBLES(planet) + p->parameter_count + p->linear;
  p->state_size = p->recorded_size + 2 * p->n;
  if (args[STATES].size == 0 || args[STATES].size % p->state_size) return SPLEAF_BAD_LENGTH;
  return has_valid_indices(p, args + STATES) ? SPLEAF_OK : SPLEAF_BAD_CALL;
}

#endif
