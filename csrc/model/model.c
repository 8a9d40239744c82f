/* Parses a model's configuration and validates it against the argument arrays. */
#include "model/model.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

typedef struct {
  const int64_t *next, *end;
  bool failed;
} cursor;

static int read_bounded_int(cursor *c, int low, int high) {
  if (c->next < c->end && *c->next >= low && *c->next <= high) return (int)*c->next++;
  c->failed = true;
  return low;
}

static const int64_t *read_scalar_slots(cursor *c, const model *m, int count) {
  const int64_t *start = c->next;
  while (count--) read_bounded_int(c, m->series + 1 + (m->leaf != NONE), m->slot_count - 1);
  return start;
}

static int read_series_slot(cursor *c, const model *m) {
  return read_bounded_int(c, NONE, m->series);
}

static int add_block(model *m, model_block block) {
  if (m->rank + block.size > MAX_RANK) return SPLEAF_TOO_LARGE;
  if (m->block_count && block.size < m->blocks[m->block_count - 1].size) return SPLEAF_BAD_CALL;
  m->blocks[m->block_count++] = block;
  m->rank += block.size;
  return SPLEAF_OK;
}

static int read_calibrations(model *m, cursor *c) {
  m->calibrations = c->next;
  for (int k = 0; k < m->calibration_count; k++) {
    model_block block = {.size = 1, .calibration = k, .beta = NONE};
    block.v0 = read_scalar_slots(c, m, 1);
    block.alpha = read_series_slot(c, m);
    m->has_leaf |= m->columns[k] == AS_LEAF;
    for (; block.column < m->columns[k]; block.column++)
      if (add_block(m, block)) return SPLEAF_TOO_LARGE;
  }
  return SPLEAF_OK;
}

static int read_kernel_block(model *m, cursor *c) {
  model_block block = {.size = 1, .calibration = NONE};
  block.factor_count = read_bounded_int(c, 1, MAX_FACTORS);
  block.factors = c->next;
  for (int k = 0; k < block.factor_count; k++) {
    block.size *= read_bounded_int(c, block.factor_count > 1 ? OSCILLATOR : DECAY, QUADRATIC);
    read_scalar_slots(c, m, 2);
  }
  block.alpha = read_series_slot(c, m);
  block.beta = read_bounded_int(c, BY_ROW, m->series);
  block.v0 = read_scalar_slots(c, m, block.size);
  if (block.beta == BY_ROW) {
    block.u1 = c->next;
    for (int k = 0; k < block.size; k++) read_bounded_int(c, 1, m->series);
    block.v1 = c->next;
    for (int k = 0; k < block.size; k++) read_bounded_int(c, 1, m->series);
  } else if (block.beta != NONE) {
    block.u1 = read_scalar_slots(c, m, block.size);
    block.v1 = read_scalar_slots(c, m, block.size);
  }
  if (m->block_count && block.factor_count == 1 && !c->failed) {
    const model_block *previous = &m->blocks[m->block_count - 1];
    block.shares_transition = previous->factor_count == 1 &&
                              !memcmp(previous->factors, block.factors, 3 * sizeof *block.factors);
  }
  return add_block(m, block);
}

static int read_plan(model *m, const spleaf_array *args) {
  const int64_t entries = m->leaf == NONE ? 0 : m->slots[m->leaf].size;
  if (m->n < 1 || args[1].size != get_plan_size(m->n, m->calibration_count, entries))
    return SPLEAF_BAD_LENGTH;
  m->steps = args[2].data;
  const int32_t flags = *(const int32_t *)args[1].data;
  m->sorted = flags & SORTED, m->leaf_in_place = flags & LEAF_IN_PLACE, m->time_reversed = false;
  m->columns = (const int32_t *)args[1].data + 1;
  m->order = m->columns + m->calibration_count;
  m->widths = m->order + m->n;
  m->codes = m->widths + m->n;
  m->leaf_slots = m->codes + m->calibration_count * m->n;
  m->has_leaf = entries > 0;
  return SPLEAF_OK;
}

void spleaf_arrange_blocks(model *m, int cell) {
  m->rank = m->phi_size = 0;
  for (model_block *b = m->blocks; !cell && b < m->blocks + m->block_count; b++) {
    b->offset = m->rank, b->phi_offset = m->phi_size, b->pitch = b->size;
    m->rank += b->size, m->phi_size += b->size * b->size;
  }
  int filled[MAX_RANK];
  for (int k = m->block_count - 1; cell && k >= 0; k--) { /* first-fit decreasing */
    model_block *b = &m->blocks[k];
    int cell_index = 0;
    while (cell_index * cell < m->rank && filled[cell_index] + b->size > cell) cell_index++;
    if (cell_index * cell == m->rank)
      filled[cell_index] = 0, m->rank += cell, m->phi_size += cell * cell;
    b->offset = cell_index * cell + filled[cell_index];
    b->phi_offset = b->offset * cell + filled[cell_index];
    b->pitch = cell;
    filled[cell_index] += b->size;
  }
}

int spleaf_read_model(model *m, const spleaf_array *args, int64_t count) {
  if (count <= FIRST_SLOT || args[0].size < 1) return SPLEAF_BAD_CALL;
  cursor c = {args[0].data, (const int64_t *)args[0].data + args[0].size, false};
  if (*c.next > MAX_SLOTS) return SPLEAF_TOO_LARGE;
  m->n = m->observed = args[2].size;
  m->slots = args + FIRST_SLOT;
  m->slot_count = read_bounded_int(&c, 2, (int)(count - FIRST_SLOT));
  m->rest = m->slots + m->slot_count;
  m->series = read_bounded_int(&c, 0, m->slot_count - 2);
  m->white_scalar = read_bounded_int(&c, m->series + 1, m->slot_count - 1);
  m->white_series = read_series_slot(&c, m);
  m->leaf = read_bounded_int(&c, NONE, m->series + 1);
  m->calibration_count = read_bounded_int(&c, 0, MAX_CALIBRATIONS);
  if (c.failed) return SPLEAF_BAD_CALL;

  m->finite = true;
  for (int slot = 0; slot < m->slot_count; slot++) {
    m->adjoints[slot] = NULL;
    if (slot == 0 || slot == m->leaf) continue;
    if (m->slots[slot].size != (slot <= m->series ? m->n : 1)) return SPLEAF_BAD_LENGTH;
    if (slot > m->series && !isfinite(get_scalar(m, slot))) m->finite = false;
  }

  m->block_count = m->rank = 0;
  int status = read_plan(m, args);
  if (!status) status = read_calibrations(m, &c);
  for (int remaining = read_bounded_int(&c, 0, MAX_RANK); !status && remaining; remaining--)
    status = read_kernel_block(m, &c);
  spleaf_arrange_blocks(m, 0);
  m->options = c.next;
  m->option_count = c.end - c.next;
  return status ? status : c.failed ? SPLEAF_BAD_CALL : SPLEAF_OK;
}
