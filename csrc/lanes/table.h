/* Precomputed values for the lane engine, if the times and all time scales are fixed.
 *
 * The table is stored in lane order. It also eliminates most transitions: an oscillator's state
 * stays in the reference basis of an earlier row, and each row rotates its loadings instead. With
 * the state's second entry divided by the frequency, the transition since that row is a rotation
 * times a decay, F = [[c, s], [-s, c]]. Then U = F' e_1 and V = F^-1 v0, and the inverse of such a
 * matrix is well conditioned. The state itself is propagated only at a "rebase": at both ends of a
 * segment, and before F decays so far that a product could overflow.
 *
 * The table is one array of doubles, with
 *   a header     the sizes and time scales for which it is valid;
 *   the rows     at each step: phi and U of each 1x1 block, without its alpha; then c and s of F,
 *                and both over its determinant, for each oscillator;
 *   the rebases  the steps until the next, or 0 at a tile's end; a matrix for each oscillator. */
#ifndef SPLEAF_LANES_TABLE_H
#define SPLEAF_LANES_TABLE_H

#include "model/records.h"
#include "workspace.h"

/* The caller's array need not be aligned for vectors. */
typedef vec table_vec __attribute__((aligned(8)));

enum { MAX_TABLE_RANK = 6, HEADER_SIZE = 16 };
enum { SINGLE_PHI, SINGLE_U, SINGLE_FIELDS };
enum { BASIS_C, BASIS_S, INVERSE_C, INVERSE_S, BASIS_FIELDS };
enum { REBASE_STEPS, REBASE_MATRICES };

static const double MIN_DETERMINANT = 1e-30;

typedef struct {
  const table_vec *rows, *rebases;
} table;

INLINE int get_basis_offset(shape sh, int pair) {
  return SINGLE_FIELDS * sh.singles + BASIS_FIELDS * pair;
}
INLINE int get_table_row_size(shape sh) { return get_basis_offset(sh, sh.pairs); }
INLINE int get_rebase_size(shape sh) { return REBASE_MATRICES + 4 * sh.pairs; }
INLINE int get_run_length(const table_vec *rebase) { return (int)rebase[REBASE_STEPS][0]; }

INLINE int64_t count_tiles(int64_t n, int steps) {
  return (n + steps * LANES - 1) / (steps * LANES);
}

/* In doubles from the table's start. */
INLINE int64_t get_rebases_offset(const model *m, shape sh, int steps) {
  return HEADER_SIZE + count_tiles(m->n, steps) * steps * get_table_row_size(sh) * LANES;
}

/* Returns false if a time scale is NaN, if an oscillator decays faster than it rotates (its state,
 * divided by the frequency, would lose digits), or if an extreme frequency could overflow that
 * state. */
static bool write_header(const model *m, int steps, double header[HEADER_SIZE]) {
  const double sizes[HEADER_SIZE] = {LANES, (double)m->n, steps, m->block_count};
  memcpy(header, sizes, sizeof sizes);
  double *scales = header + 4;
  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++, scales += 2) {
    if (b->calibration != NONE) continue;
    const factor f = read_factor(m, b->factors);
    scales[0] = f.decay;
    scales[1] = f.w;
    if (!(f.decay >= 0)) return false;
    if (f.kind == OSCILLATOR && !(f.w >= fmax(f.decay * f.decay, 1e-40) && f.w < 1e40))
      return false;
  }
  return true;
}

/* Returns the rebase after this tile's last, or NULL unless the run lengths sum to `steps`. */
static const table_vec *skip_rebases(shape sh, const table_vec *rebase, const table_vec *end,
                                     int steps) {
  for (; end - rebase >= get_rebase_size(sh); rebase += get_rebase_size(sh)) {
    const double run = rebase[REBASE_STEPS][0];
    if (!steps) return run == 0 ? rebase + get_rebase_size(sh) : NULL;
    if (!(run >= 1 && run <= steps)) return NULL;
    steps -= (int)run;
  }
  return NULL;
}

/* False if the table was made for another size, time scale or instruction set. */
static bool is_table_compatible(const model *m, shape sh, int steps, spleaf_array table_array) {
  double header[HEADER_SIZE];
  const int64_t rebases_offset = get_rebases_offset(m, sh, steps);
  if (table_array.size < rebases_offset || !write_header(m, steps, header)) return false;
  if (memcmp(header, table_array.data, sizeof header)) return false;
  const table_vec *rebase = (const table_vec *)((const double *)table_array.data + rebases_offset);
  const table_vec *end = rebase + (table_array.size - rebases_offset) / LANES;
  for (int64_t tile = count_tiles(m->n, steps); rebase && tile; tile--)
    rebase = skip_rebases(sh, rebase, end, steps);
  return rebase;
}

/* One tile's part of a compatible table. */
static table get_tile_table(const model *m, shape sh, int steps, const double *table_data,
                            int64_t tile) {
  table part = {
      (const table_vec *)(table_data + HEADER_SIZE) + tile * steps * get_table_row_size(sh),
      (const table_vec *)(table_data + get_rebases_offset(m, sh, steps))};
  for (; tile; part.rebases += get_rebase_size(sh)) tile -= !get_run_length(part.rebases);
  return part;
}

typedef struct {
  vec c, s;
} basis;

INLINE vec compute_determinant(basis F) { return F.c * F.c + F.s * F.s; }

/* Writes a rebase by `bases`, and resets them to the identity. At the ends of a segment the state
 * is also divided by `frequencies` (`power` = -1) or multiplied by them (`power` = 1). */
static void write_rebase(shape sh, const double *frequencies, int power, basis *bases,
                         table_vec *rebase) {
  rebase[REBASE_STEPS] = splat(0);
  for (int pair = 0; pair < sh.pairs; pair++) {
    const double before = power < 0 ? 1 / frequencies[pair] : 1;
    const double after = power > 0 ? frequencies[pair] : 1;
    table_vec *matrix = rebase + REBASE_MATRICES + 4 * pair;
    matrix[0] = bases[pair].c;
    matrix[1] = bases[pair].s * before;
    matrix[2] = -bases[pair].s * after;
    matrix[3] = bases[pair].c * (before * after);
    bases[pair] = (basis){splat(1), splat(0)};
  }
}

/* Writes a tile's rows and rebases from its records. Returns the end of the rebases, or NULL if
 * they would exceed `end`. */
static table_vec *tabulate_tile(const model *m, shape sh, int steps, const vec *record,
                                table_vec *row, table_vec *rebase, const table_vec *end) {
  const record_layout layout = make_record_layout(m, sh, false);
  double frequencies[MAX_TABLE_RANK];
  basis bases[MAX_TABLE_RANK];
  for (int pair = 0; pair < sh.pairs; pair++) {
    frequencies[pair] = read_factor(m, m->blocks[sh.singles + pair].factors).root;
    bases[pair] = (basis){splat(1), splat(0)};
  }
  for (int s = 0; s < steps; s++, record += layout.size, row += get_table_row_size(sh)) {
    bool needs_rebase = s == 0;
    for (int pair = 0; pair < sh.pairs; pair++) {
      const vec *phi = record + layout.phi + sh.singles + 4 * pair;
      const basis F = bases[pair], step = {phi[0], phi[1] * frequencies[pair]};
      bases[pair] = (basis){F.c * step.c - F.s * step.s, F.c * step.s + F.s * step.c};
      needs_rebase |= !all_lanes((bits)(compute_determinant(bases[pair]) > MIN_DETERMINANT));
    }
    if (needs_rebase) {
      if (s) rebase += get_rebase_size(sh);
      if (end - rebase < 2 * get_rebase_size(sh)) return NULL; /* this rebase and the final one */
      write_rebase(sh, frequencies, s ? 0 : -1, bases, rebase);
    }
    rebase[REBASE_STEPS] += 1;
    for (int k = 0; k < sh.singles; k++) {
      row[SINGLE_FIELDS * k + SINGLE_PHI] = record[layout.phi + k];
      row[SINGLE_FIELDS * k + SINGLE_U] = mask_block_rows(m->blocks + k, layout, record, splat(1));
    }
    for (int pair = 0; pair < sh.pairs; pair++) {
      table_vec *fields = row + get_basis_offset(sh, pair);
      fields[BASIS_C] = bases[pair].c;
      fields[BASIS_S] = bases[pair].s;
      fields[INVERSE_C] = bases[pair].c / compute_determinant(bases[pair]);
      fields[INVERSE_S] = bases[pair].s / compute_determinant(bases[pair]);
    }
  }
  write_rebase(sh, frequencies, 1, bases, rebase + get_rebase_size(sh));
  return rebase + 2 * get_rebase_size(sh);
}

/* Sets `size` to the number of doubles written to `buffer`, or to 0 if no table can be made. */
static int write_table(const model *m, shape sh, int steps, spleaf_array buffer, int64_t *size) {
  double *table_data = buffer.data;
  *size = 0;
  const int64_t rebases_offset = get_rebases_offset(m, sh, steps);
  if (buffer.size < rebases_offset || !write_header(m, steps, table_data)) return SPLEAF_OK;
  workspace w = {0};
  vec *records;
  do records = ALLOCATE(&w, vec, (double)steps * make_record_layout(m, sh, false).size);
  while (workspace_commit(&w));
  if (w.status) return w.status;

  table_vec *rows = (table_vec *)(table_data + HEADER_SIZE),
            *rebase = (table_vec *)(table_data + rebases_offset);
  const table_vec *end = rebase + (buffer.size - rebases_offset) / LANES;
  for (int64_t tile = 0; rebase && tile < count_tiles(m->n, steps); tile++) {
    load_records(m, sh, (span){tile * steps * LANES, 1, steps, steps}, records);
    rebase = tabulate_tile(m, sh, steps, records, rows, rebase, end);
    rows += steps * get_table_row_size(sh);
  }
  if (rebase) *size = (double *)rebase - table_data;
  workspace_free(&w);
  return SPLEAF_OK;
}

#endif
