"""One star's analysis on a worker. Input tables and output files are passed by value."""

import tempfile
import time
import warnings
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from pymc_spleaf._base.defaults import STELLAR
from pymc_spleaf.inference.rjmcmc.record import format_aliases
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.io.table import Table
from pymc_spleaf.model.config import merge_arguments
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.posterior.physical import compute_mass_and_axis, get_mean_stellar_mass
from pymc_spleaf.workflow.analysis_file import AnalysisFile
from pymc_spleaf.workflow.detect import detect
from pymc_spleaf.workflow.detection_result import Detection
from pymc_spleaf.workflow.fit import fit
from pymc_spleaf.workflow.fit_result import Fit

FITTED_ELEMENTS = ("period", "K", "ecc")


@dataclass(frozen=True)
class Job:
    name: str
    directory_name: str
    tables: list[Table]
    mass: Any
    known: dict[str, Any]
    seed: int
    settings: dict[str, Any]
    # Set if the star's analysis file lists its data files, which the client then reads.
    data: RVData | None = None
    warnings: list[str] = field(default_factory=list)

    def apply_analysis_file(self, file: AnalysisFile) -> Job:
        """Return a copy in which the star's analysis file overrides the survey's settings."""
        config = file.config
        for name in config.model.keys() & {"periods", "max_fap"}:
            raise ValueError(f"{file.path}: a survey takes no model.{name}.")
        if file.light_curves[0]:
            raise ValueError(f"{file.path}: a survey takes no photometry. Fit this star by itself.")
        detection = merge_arguments(
            self.settings["detection"] | {"known": self.known}, config.model
        )
        sampling = {name: x for name, x in config.sampling.items() if name != "random_seed"}
        overrides = {
            "reading": self.settings["reading"] | file.reading,
            "detection": detection,
            "sampling": self.settings["sampling"] | sampling,
        }
        return replace(
            self,
            mass=config.report.get("stellar_mass", self.mass),
            known=detection["known"],
            seed=self.seed if config.seed is None else config.seed,
            settings=self.settings | overrides,
        )


@dataclass(frozen=True)
class JobResult:
    record: dict[str, Any]  # for the survey's tables; JSON-serializable
    files: dict[str, bytes]


def _get_fit_columns(summary: Any, name: str) -> dict[str, float]:
    rows = {
        key: summary.loc[row]
        for key in FITTED_ELEMENTS
        if (row := f"{name}_{key}") in summary.index
    }
    return {
        f"fit_{key}{suffix}": float(row[column])
        for key, row in rows.items()
        for suffix, column in (("", "mean"), ("_sd", "sd"))
    }


def _build_planet_rows(detection: Detection, result: Fit | None, mass: Any) -> list[dict[str, Any]]:
    planets = detection.planets.sort_values("period").drop(columns="planet")
    planets["aliases"] = [format_aliases(pairs) if pairs else "" for pairs in planets["aliases"]]
    # A known planet is assumed, so the data give it no probability.
    planets.loc[planets["known"] != "", ["probability", "period_probability"]] = np.nan
    if mass is not None:
        period, K, ecc = (planets[name].to_numpy() for name in FITTED_ELEMENTS)
        planets["msini"] = compute_mass_and_axis(period, K, ecc, get_mean_stellar_mass(mass))[0]
        planets["msini"] = planets["msini"].where(planets["K_upper"].isna())
    rows = planets.to_dict("records")
    if result is None:
        return rows
    summary = result.summary(digits=None)
    return [row | _get_fit_columns(summary, row["name"]) for row in rows]


def _build_record(
    detection: Detection, result: Fit | None, mass: Any, messages: list[str]
) -> dict[str, Any]:
    data, limits = detection.data, detection.limits()
    stages = {"detect": detection, "fit": result}
    unconverged = [
        name for name, stage in stages.items() if stage is not None and not stage.converged
    ]
    row = {
        "verdict": f"not converged ({', '.join(unconverged)})" if unconverged else "converged",
        "planets": len(detection.planets),
        "signals": len(detection.signals),
        "rows": len(data),
        "nights": len(np.unique(data.night)),
        "outliers": len(detection.outliers),
        "span": float(np.ptp(data.t)),
        "rotation": detection.rotation,
        "warnings": " ".join(dict.fromkeys([*messages, *(result or detection).warnings])),
    }
    edges = [*limits["shortest"], limits["longest"].iloc[-1]]
    return {
        "row": row,
        "planets": _build_planet_rows(detection, result, mass),
        "limits": {"edges": edges, "K": limits["K"].tolist()},
    }


def analyze_star(job: Job) -> JobResult:
    start_time, settings, worker_version = time.monotonic(), job.settings, version("pymc_spleaf")
    if settings["version"] != worker_version:
        raise ValueError(f"The worker has pymc_spleaf {worker_version}, not {settings['version']}.")
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = job.data or read_rv(job.tables, **settings["reading"])
    options = settings["detection"] | {"known": job.known or None, "random_seed": job.seed}
    options |= {"cores": 1, "progressbar": False}
    with tempfile.TemporaryDirectory() as temp_directory, warnings.catch_warnings(action="ignore"):
        output_directory, result = Path(temp_directory) / job.directory_name, None
        if settings["fit"]:
            if options.get("noise", STELLAR) != STELLAR:
                raise ValueError(f"noise must be {STELLAR} for a survey that fits.")
            result = fit(data, **{"noise": STELLAR} | options, **settings["sampling"])
            result.save(output_directory, stellar_mass=job.mass, title=job.name)
            assert result.detection is not None
            detection = result.detection
        else:
            detection = detect(data, **options)
            detection.save(output_directory, stellar_mass=job.mass, title=job.name)
        messages = [*job.warnings, *(str(warning.message) for warning in caught)]
        record = _build_record(detection, result, job.mass, messages)
        record["row"] |= {"seed": job.seed, "seconds": round(time.monotonic() - start_time, 1)}
        return JobResult(
            record, {path.name: path.read_bytes() for path in output_directory.iterdir()}
        )
