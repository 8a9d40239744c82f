"""Reduced sampler states, for testing alternative hypotheses.

An unmodelled effect, such as a zero-point offset, is absorbed by Keplerians or by red noise. A
likelihood-ratio test for the effect has power only after those components are removed.
"""

from typing import NamedTuple

import numpy as np

from pymc_spleaf.inference.rjmcmc.layout import Layout

# Each entry lists the noise amplitudes to set to the `low` limit of their priors.
SUPPRESSED_AMPLITUDE_SETS = (), ("drift_sigma",), ("drift_sigma", "rotation_sigma", "fast_sigma")


class ReducedStates(NamedTuple):
    states: np.ndarray  # the first is the unmodified state
    removed_counts: np.ndarray  # the number of planets removed from each


def _remove_planets(state: np.ndarray, slots: list[int]) -> np.ndarray:
    remaining = np.delete(state["planets"][: int(state["count"])], slots)
    reduced = state.copy()
    reduced["planets"][: len(remaining)] = remaining
    reduced["count"] = len(remaining)
    return reduced


def make_reduced_states(layout: Layout, state: np.ndarray, min_period: float = 0) -> ReducedStates:
    """Return `state`, then copies without red noise or free planets of period > `min_period`."""
    free = range(len(layout.known), int(state["count"]))
    candidate_slots = [
        slot for slot in free if state["planets"]["frequency"][slot] * min_period < 1
    ]
    slot_sets = [[], *([slot] for slot in candidate_slots)]
    if len(candidate_slots) > 1:
        slot_sets.append(candidate_slots)

    states = []
    removed_counts = []
    for slots in slot_sets:
        for names in SUPPRESSED_AMPLITUDE_SETS:
            reduced = _remove_planets(state, slots)
            for name in names:
                reduced["parameters"][layout.get_parameter_index(name)] = layout.priors[name].low
            states.append(reduced)
            removed_counts.append(len(slots))
    return ReducedStates(np.array(states, state.dtype), np.array(removed_counts))
