/* The reversible-jump sampler behind `detect` (Green 1995).
 *
 * A run is a temperature ladder of four chains, whose likelihoods are raised to decreasing inverse
 * temperatures beta. The chains occupy the lanes of a vector and advance in lockstep. That is why
 * there is no build for eight lanes.
 *
 * The files, each of which builds on those above it:
 *
 *   layout.h, problem.h, arguments.h   what Python passes, and its checks
 *   random.h, priors.h                 random numbers; the priors' densities and draws
 *   chain_batch.h                      the chains in one vector, and their workspace
 *   noise.h, whiten.h                  the factor of the noise's covariance
 *   columns.h, linear.h, mean.h        the likelihood, with the linear terms integrated out
 *   parameters.h, levels.h             proposals that change a parameter or an outlier level
 *   free_orbits.h, known_orbits.h      proposals that change one orbit
 *   proposals.h                        births and deaths, and the choice of a proposal
 *   planet_moves.h, width_moves.h,
 *   rotation_moves.h, mode_jumps.h,
 *   noise_moves.h, outliers.h          the moves
 *   ladder.h                           one sweep through all the moves: start reading here
 *   sample.h, scan.h, routines.h       the two routines that Python calls
 *
 * A move from x to x' is accepted with probability min(1, R), where
 *
 *   R = (L(x')/L(x))^beta * prior(x')/prior(x) * q(x' -> x)/q(x -> x') * |Jacobian|
 *
 * and q is the density of proposing it. A function that proposes returns its "log ratio", which is
 * ln R without the likelihoods. Throughout, p is the problem, `batch` the chain batch and `rng` the
 * generator. */
#ifndef SPLEAF_DETECT_DETECT_H
#define SPLEAF_DETECT_DETECT_H

#include "spleaf.h"

int spleaf_detect_baseline(int routine, const spleaf_array *args, int64_t count);
int spleaf_detect_avx2(int routine, const spleaf_array *args, int64_t count);

#endif
