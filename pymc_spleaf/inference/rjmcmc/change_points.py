"""Search for a change point in an instrument's zero point at an unknown epoch."""

from typing import NamedTuple

import numpy as np

from pymc_spleaf.inference.rjmcmc.layout import MAX_SCAN_BATCH_SIZE, Layout
from pymc_spleaf.inference.rjmcmc.reduced_states import make_reduced_states
from pymc_spleaf.inference.rjmcmc.run import ChangePoint, Run
from pymc_spleaf.inference.rjmcmc.sampler import RUN_COUNT
from pymc_spleaf.io.rv_data import RVData

# Prior rate: an instrument has an unlisted change point about once in thirty years.
MEAN_CHANGE_INTERVAL_DAYS = 10_000
# m/s; an equal-weight mixture, similar to the prior for a known upgrade
OFFSET_SIGMAS = 10, 10, 30, 30, 100, 1000
MIN_NIGHTS = 3  # on each side; fewer are treated as outliers
MAX_GAPS = 500
# Above this, the rough estimate from one state of each run is repeated with MAX_STATES.
MIN_REFINEMENT_PROBABILITY = 0.1
MAX_STATES = 48
# in ln L: the approximate Occam penalty of a long orbit's period, phase and shape
ORBIT_PENALTY = 8
MAX_DEGENERATE_CYCLES = 10  # an orbit with fewer cycles in the baseline can mimic a change point


class _Gap(NamedTuple):
    """The interval between two consecutive nights of an instrument."""

    instrument: str
    start: float
    end: float


def _find_longest_gaps(data: RVData) -> list[_Gap]:
    """Return the longest gaps, which hold most of the prior mass."""
    gaps = []
    for name in data.instruments:
        indices = np.flatnonzero(data.instrument == name)
        indices = indices[np.argsort(data.t[indices])]
        t = data.t[indices]
        last_rows = np.flatnonzero(np.diff(data.night[indices]))
        inner = last_rows[MIN_NIGHTS - 1 : len(last_rows) - MIN_NIGHTS + 1]
        gaps += [_Gap(name, t[row], t[row + 1]) for row in inner if t[row + 1] > t[row]]
    gaps.sort(key=lambda gap: gap.start - gap.end)
    return gaps[: min(MAX_GAPS, MAX_SCAN_BATCH_SIZE // len(data))]


def _compute_log_bayes_factors(
    layout: Layout, state: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return ln(Bayes factor) of each column in the best reduced state, against `state`."""
    states, removed_counts = make_reduced_states(layout, state, layout.span / MAX_DEGENERATE_CYCLES)
    # At a frequency of 0, the scan's cosine is the envelope itself.
    scan = layout.scan_frequencies(states, np.zeros(len(columns)), columns)
    variance = np.square(OFFSET_SIGMAS)[:, None, None]
    shrinkage = 1 + variance * np.maximum(scan.information[..., 0, 0], 0)
    by_sigma = (variance * scan.score[..., 0] ** 2 / shrinkage - np.log(shrinkage)) / 2
    gains = np.logaddexp.reduce(by_sigma, axis=0) - np.log(len(OFFSET_SIGMAS))
    losses = scan.log_likelihood[0] - scan.log_likelihood
    # An orbit's shape was fitted to these data, so discount the loss by its Occam penalty.
    losses -= np.clip(losses, 0, ORBIT_PENALTY * removed_counts)
    return np.nanmax(gains - losses[:, None], axis=0)


def _select_change_point(run: Run, gaps: list[_Gap], states: np.ndarray) -> ChangePoint:
    data = run.spec.data
    after = [(data.instrument == gap.instrument) & (data.t > gap.start) for gap in gaps]
    columns = np.array(after, float)[:, run.layout.order]
    factors = [_compute_log_bayes_factors(run.layout, state, columns) for state in states]
    prior = np.array([gap.end - gap.start for gap in gaps]) / MEAN_CHANGE_INTERVAL_DAYS
    log_odds = np.median(factors, axis=0) + np.log(prior)
    probability = np.exp(-np.logaddexp(0, -np.logaddexp.reduce(log_odds)))
    best = gaps[int(log_odds.argmax())]
    return ChangePoint(best.instrument, best.start, best.end, float(probability))


def find_change_point(run: Run) -> ChangePoint | None:
    """Return the most probable gap, with the probability of a change point in any gap."""
    if not (gaps := _find_longest_gaps(run.spec.data)):
        return None
    change_point = _select_change_point(run, gaps, run.draws.states[-RUN_COUNT:])
    if change_point.probability < MIN_REFINEMENT_PROBABILITY:
        return change_point
    return _select_change_point(run, gaps, run.draws.states[-MAX_STATES:])
