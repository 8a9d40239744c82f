/* One star's data and priors, and a chain's state, as views of the arrays that Python passes. */
#ifndef SPLEAF_DETECT_PROBLEM_H
#define SPLEAF_DETECT_PROBLEM_H

#include "detect/layout.h"
#include "isa.h"

/* The parts of one chain's state, which layout.h describes. */
typedef struct {
  state_head *head;
  planet *planets;
  double *parameters;
  double *coefficients;
  double *row_levels;
  double *night_levels;
} chain;

/* A distribution over cells of equal width, as the cumulative sum of their probabilities. */
typedef struct {
  const double *sum; /* cells + 1 values, from 0 to 1 */
  int64_t cells;
} table;

typedef struct {
  int64_t n;             /* the number of rows */
  double baseline;       /* the time baseline, in days */
  int64_t state_size;    /* the doubles in a chain's state */
  int64_t recorded_size; /* those recorded per draw: all but the outlier levels */
  int instruments;
  int rank;  /* the length of the noise's state: the kernels', then the nights' columns */
  int slots; /* the maximum planet count, known ones included */
  int known_count;
  int parameter_count;
  int linear; /* the number of columns, which is even: the data, then the regressors */
  const settings *config;
  const row *rows;
  const double *columns;      /* linear x n */
  const double *column_width; /* the parameter that is each column's prior sigma, or NONE */
  const log_prior *priors;    /* one for each parameter */
  const known_planet *known;
  table rotation; /* the joint prior of ln period and ln coherence, row-major */
  int coherence_cells;
  /* If the noise is fixed: the arguments of SPLEAF_WHITEN, except its output. */
  const spleaf_array *fixed_noise;
  int64_t fixed_count;
} problem;

#define DOUBLES(type) ((int64_t)(sizeof(type) / sizeof(double)))

static chain get_chain_view(const problem *p, double *states, int64_t index) {
  double *start = states + index * p->state_size;
  chain c = {.head = (state_head *)start, .planets = (planet *)(start + DOUBLES(state_head))};
  c.parameters = (double *)(c.planets + p->slots);
  c.coefficients = c.parameters + p->parameter_count;
  c.row_levels = c.coefficients + p->linear;
  c.night_levels = c.row_levels + p->n;
  return c;
}

static inline bool has_fixed_noise(const problem *p) { return p->fixed_count > 0; }

/* Whether a parameter is sampled. The prior of a fixed one is a single point. */
static inline bool is_free(const problem *p, int index) {
  return p->priors[index].high > p->priors[index].low;
}

/* The first parameter after the noise's, which end with the jitters and the calibrations. */
static inline int get_first_width_index(const problem *p) {
  return FIRST_JITTER + 2 * p->instruments;
}

#endif
