"""A fit's detection, as a group of the trace."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from pymc_spleaf._base.diagnostic import Code, Diagnostic, Severity
from pymc_spleaf.inference.rjmcmc.record import DetectionRecord, build_signals_table, name_planets
from pymc_spleaf.model.config import AnalysisConfig
from pymc_spleaf.model.spec import ModelSpec
from pymc_spleaf.storage.names import COMPANION, DETECTION_ARRAYS, DETECTION_VALUES

# The text of formats 2 and 3 that identifies a diagnostic which the report treats specially.
OLDER_BASELINE_FLAG = "longer than the data"
OLDER_MESSAGES = {
    "There is a companion whose orbit is longer than the data": Code.LONG_PERIOD_COMPANION,
    "rests on the velocities alone": Code.ROTATION_UNCONFIRMED,
    "In detect: ": Code.RUNS_DISAGREE,
}


def read_diagnostic(stored: dict[str, Any] | str) -> Diagnostic:
    """Read a diagnostic of any format. Those of formats 1 to 3 are messages with no values."""
    diagnostic = Diagnostic.from_dict(stored)
    if isinstance(stored, str):
        codes = (code for text, code in OLDER_MESSAGES.items() if text in stored)
        return replace(diagnostic, code=next(codes, Code.MESSAGE))
    return diagnostic


def to_dataset(detection: DetectionRecord) -> xr.Dataset:
    values = {stored: getattr(detection, name) for stored, name in DETECTION_VALUES.items()}
    values["signals"] = detection.signals.to_dict("records")
    values["companion"] = detection.companion and COMPANION.encode(detection.companion)
    values["diagnostics"] = [diagnostic.to_dict() for diagnostic in detection.diagnostics]
    arrays = {
        stored: (dims, getattr(detection, name))
        for stored, (name, dims) in DETECTION_ARRAYS.items()
    }
    return xr.Dataset(arrays, attrs={"values": json.dumps(values)})


def _get_fitted_spec(spec: ModelSpec, cores: int) -> ModelSpec:
    """The detection's draws are not stored, but the model that was derived from them is."""
    return spec


def _read_older_diagnostics(values: dict[str, Any]) -> list[Diagnostic]:
    """Convert the messages, the key `verdict` and the column `flags` of formats 2 and 3."""
    flags = [
        Diagnostic(Code.EXCEEDS_BASELINE, OLDER_BASELINE_FLAG, {"signal": index}, Severity.INFO)
        for index, row in enumerate(values["signals"])
        if OLDER_BASELINE_FLAG in row["flags"]
    ]
    convergence = Diagnostic(Code.RUNS_AGREE, values["verdict"], severity=Severity.INFO)
    if not values["converged"]:
        convergence = replace(convergence, code=Code.RUNS_DISAGREE, severity=Severity.ERROR)
    return [*map(read_diagnostic, values["warnings"]), *flags, convergence]


def from_dataset(dataset: xr.Dataset, spec: ModelSpec, config: AnalysisConfig) -> DetectionRecord:
    values = json.loads(dataset.attrs["values"])
    values.setdefault("rotation_is_indicated", bool(values["indicators"]))  # format 2
    fields = {name: values[stored] for stored, name in DETECTION_VALUES.items()}
    fields = {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
    fields |= {name: dataset[stored].values for stored, (name, _) in DETECTION_ARRAYS.items()}
    rows = values["signals"]
    if rows and "name" not in rows[0]:  # format 2
        rows = name_planets(rows)
    if "diagnostics" in values:
        *findings, convergence = map(read_diagnostic, values["diagnostics"])
    else:
        *findings, convergence = _read_older_diagnostics(values)
    return DetectionRecord(
        data=spec.data,
        signals=build_signals_table(rows),
        companion=COMPANION.decode(values["companion"]) if values.get("companion") else None,
        findings=tuple(findings),
        convergence=convergence,
        config=config,
        noise=spec.noise,
        compute_bounds=fields.pop("amplitude_bounds").copy,
        build_spec=partial(_get_fitted_spec, spec),
        **fields,
    )
