"""Times functions in alternation on one core."""

import os
import time

import numpy as np


def pin_to_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds_per_call(function, calls):
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def alternate(functions, rounds=15, burst=0.02):
    """The median time of each, over rounds in which each runs for a short burst.

    Each must have been called once already, so that nothing is left to compile.
    """
    calls = {}
    for name, function in functions.items():
        calls[name] = max(1, int(burst / seconds_per_call(function, 1)))
    times = {name: [] for name in functions}
    deadline = time.perf_counter() + 10
    for done in range(rounds):
        for name, function in functions.items():
            if calls[name] < 5 and times[name] and times[name][-1] < burst:
                function()  # the others have emptied the cache
            times[name].append(seconds_per_call(function, calls[name]))
        if done >= 1 and time.perf_counter() > deadline:
            break
    return {name: float(np.median(values)) for name, values in times.items()}


def duration(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"
