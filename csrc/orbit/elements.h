/* An orbit, as the arguments of a routine. */
#ifndef SPLEAF_ORBIT_ELEMENTS_H
#define SPLEAF_ORBIT_ELEMENTS_H

#include "isa.h"

/* Elements that stay regular at e = 0: the mean longitude M + omega at t_ref, k = e cos omega and
 * h = e sin omega. */
enum {
  ORBIT_T = 1,
  ORBIT_PERIOD,
  ORBIT_K,
  ORBIT_LONGITUDE,
  ORBIT_T_REF,
  ORBIT_ECOS,
  ORBIT_ESIN,
  ORBIT_REST
};

typedef struct {
  double period, K, longitude, t_ref, k, h, e, cos_omega, sin_omega;
  bool valid;
} orbit;

static orbit read_orbit(const spleaf_array *args) {
#define ELEMENT(index) (*(const double *)args[index].data)
  orbit o = {.period = ELEMENT(ORBIT_PERIOD),
             .K = ELEMENT(ORBIT_K),
             .longitude = ELEMENT(ORBIT_LONGITUDE),
             .t_ref = ELEMENT(ORBIT_T_REF),
             .k = ELEMENT(ORBIT_ECOS),
             .h = ELEMENT(ORBIT_ESIN)};
#undef ELEMENT
  o.e = hypot(o.k, o.h);
  o.cos_omega = o.e > 0 ? o.k / o.e : 1;
  o.sin_omega = o.e > 0 ? o.h / o.e : 0;
  o.valid = o.e < 1 && o.period > 0 && isfinite(o.period + o.K + o.longitude + o.t_ref);
  return o;
}

#endif
