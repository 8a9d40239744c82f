"""Utilities for long runs: a recordable seed, the processor count and a progress bar."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


def as_count(value: Any, label: str, minimum: int, maximum: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not minimum <= int(value) <= maximum
    ):
        limits = f"from {minimum} to {maximum}" if maximum < np.inf else f"of at least {minimum}"
        raise ValueError(f"{label} must be a whole number {limits}, but is {value!r}.")
    return int(value)


def as_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**31)
    return as_count(seed, "random_seed", 0, 2**63 - 1)


def count_processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_progress_bar(enabled: bool, initial_stage: str) -> Iterator[Callable[..., None]]:
    """Yield a callback that takes the stage's name and, optionally, the completed fraction."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    is_disabled = not (enabled and console.is_terminal)
    with Progress(*columns, console=console, transient=True, disable=is_disabled) as bar:
        task = bar.add_task(initial_stage, total=None)

        def update_progress(stage: str, fraction: float | None = None) -> None:
            bar.update(
                task,
                description=stage,
                completed=fraction,
                total=None if fraction is None else 1.001,
            )

        yield update_progress
