/* Sorts the rows, assigns state columns to calibration groups, and lays out the LEAF rows. */
#include "model/plan.h"

#include <math.h>
#include <string.h>

#include "workspace.h"

/* The lane engine's approximate multiplication throughput relative to the LEAF recursion. */
static const double LANE_SPEEDUP = 4;

typedef struct {
  int32_t n;
  int32_t *order, *widths;
  int32_t *members, *buffer, *first, *last, *column; /* scratch, n each */
} planner;

static int32_t find_run_end(const double *key, const int32_t *index, int32_t start, int32_t n) {
  if (start >= n) return n;
  while (++start < n && key[index[start - 1]] <= key[index[start]]) {
  }
  return start;
}

/* Stable natural merge sort: O(n) for sorted input. */
static void sort_by_key(const double *key, int32_t *index, int32_t *buffer, int32_t n) {
  for (int32_t start = 0, end = 1; start < n; start = end++) { /* reverse descending runs */
    while (end < n && key[index[end]] < key[index[end - 1]]) end++;
    for (int32_t a = start, b = end - 1; a < b; a++, b--) {
      const int32_t temporary = index[a];
      index[a] = index[b], index[b] = temporary;
    }
  }
  while (find_run_end(key, index, 0, n) < n) {
    for (int32_t start = 0; start < n;) {
      const int32_t middle = find_run_end(key, index, start, n),
                    end = find_run_end(key, index, middle, n);
      for (int32_t a = start, b = middle; start < end; start++)
        buffer[start] =
            b == end || (a < middle && key[index[a]] <= key[index[b]]) ? index[a++] : index[b++];
    }
    memcpy(index, buffer, (size_t)n * sizeof *index);
  }
}

/* Assigns a group index to each position, and finds each group's first and last position. */
static void find_groups(const planner *p, const double *labels, int32_t *groups) {
  int32_t labelled = 0;
  for (int32_t i = 0; i < p->n; i++)
    if (!isnan(labels[p->order[i]])) p->members[labelled++] = p->order[i];
  sort_by_key(labels, p->members, p->buffer, labelled);
  int32_t *group_of_row = p->buffer, group = -1;
  for (int32_t k = 0; k < labelled; k++) {
    if (k == 0 || labels[p->members[k]] != labels[p->members[k - 1]]) p->first[++group] = -1;
    group_of_row[p->members[k]] = group;
  }
  for (int32_t i = 0; i < p->n; i++) {
    groups[i] = isnan(labels[p->order[i]]) ? NO_GROUP : group_of_row[p->order[i]];
    if (groups[i] == NO_GROUP) continue;
    if (p->first[groups[i]] < 0) p->first[groups[i]] = i;
    p->last[groups[i]] = i;
  }
}

/* Interval colouring: a column is free again once its group has ended. */
static int32_t assign_columns(const planner *p, const int32_t *groups) {
  int32_t *free_columns = p->buffer, free_count = 0, columns = 0;
  for (int32_t i = 0; i < p->n; i++) {
    const int32_t group = groups[i];
    if (group == NO_GROUP) continue;
    if (p->first[group] == i)
      p->column[group] = free_count ? free_columns[--free_count] : columns++;
    if (p->last[group] == i) free_columns[free_count++] = p->column[group];
  }
  return columns;
}

/* Returns the number of state columns for one calibration term, or AS_LEAF if that is cheaper. */
static int32_t plan_calibration(const planner *p, const double *labels, int64_t rank, bool has_leaf,
                                int32_t *codes) {
  find_groups(p, labels, codes);
  const int32_t columns = assign_columns(p, codes);
  double leaf_cost = 0;
  for (int32_t i = 0; i < p->n; i++) {
    const double row_width = (double)(rank + (codes[i] == NO_GROUP ? 0 : i - p->first[codes[i]]));
    leaf_cost += (row_width + 2) * (row_width + 2);
  }
  const double state = (double)(rank + columns + 2);
  const double column_cost = p->n * state * state / (has_leaf ? 1 : LANE_SPEEDUP);
  const bool as_leaf = rank + columns > MAX_RANK || leaf_cost < column_cost;
  for (int32_t i = 0; i < p->n; i++) {
    const int32_t group = codes[i];
    if (group == NO_GROUP) continue;
    if (!as_leaf)
      codes[i] = 2 * p->column[group] + (p->first[group] == i);
    else if (p->widths[i] < i - p->first[group])
      p->widths[i] = i - p->first[group];
  }
  return as_leaf ? AS_LEAF : columns;
}

static int plan_leaf(const planner *p, const int64_t *rows, const int64_t *cols, int64_t entries,
                     int64_t rank, int32_t *slots) {
  int32_t *position = p->buffer, *row_end = p->members;
  for (int32_t i = 0; i < p->n; i++) position[p->order[i]] = i;
  for (int64_t k = 0; k < entries; k++) {
    if (rows[k] < 0 || rows[k] >= p->n || cols[k] < 0 || cols[k] >= p->n) return SPLEAF_BAD_INDEX;
    const int32_t a = position[rows[k]], b = position[cols[k]], i = a > b ? a : b;
    if (p->widths[i] < abs(a - b)) p->widths[i] = abs(a - b);
  }
  double total = 0;
  for (int32_t i = 0; i < p->n; i++) total += p->widths[i];
  /* Fail when the model is built if its gradient would later exceed MAX_WORKSPACE_BYTES. */
  const double per_row = (double)(rank * rank + 12 * rank + 12);
  if (total + (double)entries > 0 && 8 * (3 * total + p->n * per_row) > MAX_WORKSPACE_BYTES)
    return SPLEAF_TOO_LARGE;
  for (int32_t i = 0, end = 0; i < p->n; i++) row_end[i] = end += p->widths[i];
  for (int64_t k = 0; k < entries; k++) {
    const int32_t a = position[rows[k]], b = position[cols[k]];
    slots[k] = a == b ? ~a : row_end[a > b ? a : b] - abs(a - b);
  }
  return SPLEAF_OK;
}

static bool is_in_place(const planner *p, const int32_t *slots, int64_t entries,
                        const int32_t *columns, int64_t calibrations) {
  int64_t packed = 0;
  for (int32_t i = 0; i < p->n; i++) packed += p->widths[i];
  bool in_place = entries > 0 && entries == packed;
  for (int64_t k = 0; k < entries; k++) in_place &= slots[k] == k;
  for (int64_t c = 0; c < calibrations; c++) in_place &= columns[c] != AS_LEAF;
  return in_place;
}

/* In: (kernel rank, whether a NaN label means "in no group"), t, Leaf rows, Leaf columns, and the
 * labels of each calibration term. Out: the plan, and the time step up to each position. */
int spleaf_make_plan(const spleaf_array *args, int64_t count) {
  const int64_t calibrations = count - 6;
  if (calibrations < 0 || args[0].size != 2) return SPLEAF_BAD_CALL;
  const int64_t *config = args[0].data, n = args[1].size, entries = args[2].size;
  const double *t = args[1].data;
  const spleaf_array *labels = args + 4;
  int64_t rank = config[0];
  if (n > INT32_MAX / 2 || rank > MAX_RANK || calibrations > MAX_CALIBRATIONS)
    return SPLEAF_TOO_LARGE;
  if (n < 1 || args[3].size != entries || args[count - 1].size != n ||
      args[count - 2].size != get_plan_size(n, calibrations, entries))
    return SPLEAF_BAD_LENGTH;
  for (int64_t i = 0; i < n; i++)
    if (!isfinite(t[i])) return SPLEAF_BAD_TIME;
  for (int64_t c = 0; c < calibrations; c++) {
    if (labels[c].size != n) return SPLEAF_BAD_LENGTH;
    for (int64_t i = 0; i < n && !config[1]; i++)
      if (isnan(((const double *)labels[c].data)[i])) return SPLEAF_BAD_GROUP;
  }

  int32_t *flags = args[count - 2].data, *columns = flags + 1;
  int32_t *codes = columns + calibrations + 2 * n;
  planner p = {.n = (int32_t)n, .order = columns + calibrations};
  p.widths = p.order + n;
  workspace w = {0};
  do {
    p.members = ALLOCATE(&w, int32_t, n);
    p.buffer = ALLOCATE(&w, int32_t, n);
    p.first = ALLOCATE(&w, int32_t, n);
    p.last = ALLOCATE(&w, int32_t, n);
    p.column = ALLOCATE(&w, int32_t, n);
  } while (workspace_commit(&w));
  if (w.status) return w.status;

  for (int32_t i = 0; i < n; i++) p.order[i] = i, p.widths[i] = 0;
  *flags = find_run_end(t, p.order, 0, p.n) == n ? SORTED : 0;
  sort_by_key(t, p.order, p.buffer, p.n);
  double *steps = args[count - 1].data;
  steps[0] = 0;
  for (int64_t i = 1; i < n; i++) steps[i] = t[p.order[i]] - t[p.order[i - 1]];
  for (int64_t c = 0; c < calibrations; c++) {
    columns[c] = plan_calibration(&p, labels[c].data, rank, entries > 0, codes + c * n);
    if (columns[c] != AS_LEAF) rank += columns[c];
  }
  int32_t *slots = codes + calibrations * n;
  const int status = plan_leaf(&p, args[2].data, args[3].data, entries, rank, slots);
  if (!status && is_in_place(&p, slots, entries, columns, calibrations)) *flags |= LEAF_IN_PLACE;
  workspace_free(&w);
  return status;
}
