"""`Survey`, whose tables are collected from the stars' directories."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.workflow.surveys.star import FITTED_ELEMENTS
from pymc_spleaf.workflow.surveys.store import INDEX, STARS, Store
from pymc_spleaf.workflow.surveys.targets import Target

DONE, FAILED, WAITING = "done", "failed", "waiting"
STAR_COLUMNS = {
    **dict.fromkeys(["star", "file", "status", "reason", "verdict"], object),
    **dict.fromkeys(["planets", "signals", "rows", "nights", "outliers"], "Int64"),
    **dict.fromkeys(["span", "rotation", "mass", "seconds"], float),
    "seed": "Int64",
    **dict.fromkeys(["folder", "warnings"], object),
}
PLANET_COLUMNS = {
    **dict.fromkeys(["star", "file"], object),
    **dict.fromkeys(["period", "K", "ecc", "probability"], float),
    **dict.fromkeys(["flags", "aliases"], object),
    **dict.fromkeys(["period_probability", "period_sd", "K_sd", "K_upper", "msini"], float),
    **dict.fromkeys(["known", "verdict", "folder", "name"], object),
}
FIT_COLUMNS = {f"fit_{name}{suffix}": float for name in FITTED_ELEMENTS for suffix in ("", "_sd")}
PERIODS = 10 ** (np.arange(-40, 121) / 20)  # days
AMPLITUDES = 10 ** (np.arange(-40, 101) / 20)  # m/s
MAX_PRINTED_FAILURES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The result of `survey`. Print it for a summary.

    Attributes
    ----------
    stars, planets : pandas.DataFrame
        The tables of stars.csv and planets.csv.
    completeness : pandas.DataFrame
        The fraction of the finished stars for which an additional planet is excluded, with a row
        for each period in days and a column for each K in m/s.
    failed : pandas.DataFrame
        The rows of `stars` that failed, each with its `reason`.
    folder : pathlib.Path
        The output directory.
    random_seed : int
        The seed that reproduces the survey.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("empty.csv").write_text("time,rv,rv_err")
    >>> result = ps.survey("empty.csv", "results", random_seed=1, progressbar=False)
    >>> result.failed["star"].tolist(), len(result.planets), result.random_seed
    (['empty'], 0, 1)
    """

    stars: pd.DataFrame
    planets: pd.DataFrame
    completeness: pd.DataFrame
    folder: Path
    random_seed: int

    @property
    def failed(self) -> pd.DataFrame:
        return self.stars[self.stars["status"] == FAILED]

    @property
    def headline(self) -> str:
        status, planets = self.stars["status"], len(self.planets)
        counts = [f"{n} {name}" for name in (DONE, FAILED, WAITING) if (n := sum(status == name))]
        unconverged_count = sum((status == DONE) & (self.stars["verdict"] != "converged"))
        host_count = self.planets["folder"].nunique()
        return (
            f"{len(status)} star{'s' * (len(status) != 1)}: {', '.join(counts)}. "
            + f"{unconverged_count} did NOT converge. " * bool(unconverged_count)
            + f"{planets or 'No'} planet{'s' * (planets != 1)}"
            + f", around {host_count} star{'s' * (host_count != 1)}" * bool(host_count)
            + f". Seed {self.random_seed}."
        )

    def __repr__(self) -> str:
        lines = [f"Failed: {row.star}: {row.reason}" for row in self.failed.itertuples()]
        if (omitted_count := len(lines) - MAX_PRINTED_FAILURES) > 0:
            lines[MAX_PRINTED_FAILURES:] = [f"{omitted_count} more failures are in {STARS}."]
        lines += [self.headline, f"See {self.folder / INDEX}."]
        # Star names must not inject terminal control sequences.
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _build_table(rows: list[dict[str, Any]], columns: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(columns), dtype=object)
    for name, dtype in columns.items():
        if dtype is object:
            texts = ((x if isinstance(x, str) else "") for x in table[name])
            table[name] = [x.encode("utf-8", "backslashreplace").decode() for x in texts]
    return table.astype(columns)


def _get_limits_on_grid(edges: list[float], K: list[float]) -> np.ndarray:
    """Return the upper limit on K at `PERIODS`: infinite outside the searched period range."""
    return np.array([np.inf, *K, np.inf])[np.searchsorted(edges, PERIODS)]


def collect_results(store: Store, targets: list[Target], fit: bool, seed: int) -> Survey:
    stars, planets, done_count = [], [], 0
    excluded_counts = np.zeros((len(PERIODS), len(AMPLITUDES)))
    is_searched = np.zeros(len(PERIODS), bool)
    for target in targets:
        names = {"star": target.name, "file": target.file}
        row = names | {"mass": None if target.mass is None else np.ravel(target.mass)[0]}
        record = None if target.failure else store.read_record(target.directory_name)
        if record is None:
            row |= {"status": FAILED if target.failure else WAITING, "reason": target.failure}
        else:
            names |= {"folder": target.directory_name, "verdict": record["row"]["verdict"]}
            row |= names | record["row"] | {"status": DONE}
            planets += [names | planet for planet in record["planets"]]
            limit = _get_limits_on_grid(**record["limits"])
            excluded_counts += limit[:, None] <= AMPLITUDES
            is_searched |= np.isfinite(limit)
            done_count += 1
        stars.append(row)
    completeness = pd.DataFrame(
        excluded_counts / max(done_count, 1),
        pd.Index(PERIODS, name="period"),
        pd.Index(AMPLITUDES, name="K"),
    )
    return Survey(
        _build_table(stars, STAR_COLUMNS),
        _build_table(planets, PLANET_COLUMNS | (FIT_COLUMNS if fit else {})),
        completeness[
            np.maximum.accumulate(is_searched) & np.maximum.accumulate(is_searched[::-1])[::-1]
        ],
        store.directory,
        seed,
    )
