"""Parsing and validation of analysis.toml. Nothing in the file is evaluated as code."""

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from importlib.metadata import version
from inspect import signature
from pathlib import Path
from typing import Any

from pymc_spleaf._base.defaults import SAMPLERS
from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)
from pymc_spleaf._base.inputs import NON_NEGATIVE, POSITIVE, PROBABILITY, as_number
from pymc_spleaf._base.runtime import as_count, as_seed
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.request import Reading, map_paths
from pymc_spleaf.io.rv_data import RVData
from pymc_spleaf.model.config import (
    MAPPING_OPTIONS,
    SAMPLER_OPTIONS,
    AnalysisConfig,
    merge_arguments,
)
from pymc_spleaf.model.names import as_names
from pymc_spleaf.model.planets import ELEMENT_RANGES, parse_known_planet
from pymc_spleaf.model.settings import DETECT, NOISE_NAMES, OPTIONS
from pymc_spleaf.model.user_priors import SYMMETRIC, as_prior
from pymc_spleaf.observations.photometry.reader import read_photometry
from pymc_spleaf.observations.rv.reader import read_rv
from pymc_spleaf.workflow.analysis_migration import add_assumed_zero_points

MAX_FILE_BYTES = 1_000_000
ValueTypes = tuple[type, ...]
NUMBER, MEASUREMENT, COLUMN = (int, float), (int, float, list, str), (str, int, bool)
TYPE_DESCRIPTIONS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}

# The keys of each table, and the allowed types of each value.
TOP_LEVEL_KEYS: dict[str, ValueTypes] = {
    "version": (str,),
    "seed": (int,),
    "missing": (list,),
    **dict.fromkeys(
        ("data", "photometry", "model", *MAPPING_OPTIONS, "sampling", "report", "checksums"),
        (dict,),
    ),
}
DATA_KEYS: dict[str, ValueTypes] = {
    "files": (str, list, dict),
    **dict.fromkeys(list(signature(read_rv).parameters)[1:], COLUMN),
    "unit": (str, list),
    "split": (*NUMBER, list, dict),
    "encoding": (str,),
    "time_zero": (*NUMBER, str),
    "time_standard": (str,),
    "coordinates": (str, list),
    "exclude": (str, list),
    "jitter_groups": (dict,),
}
PHOTOMETRY_KEYS: dict[str, ValueTypes] = {
    "files": DATA_KEYS["files"],
    **dict.fromkeys(list(signature(read_photometry).parameters)[1:], COLUMN),
    "exposure": (*NUMBER, str),
    "dilution": (*NUMBER, dict),
    "regressors": (str, list),
    **{
        name: DATA_KEYS[name]
        for name in ("encoding", "time_zero", "time_standard", "coordinates", "exclude")
    },
}
MODEL_KEYS: dict[str, ValueTypes] = {
    **{name: NUMBER for name in OPTIONS if name not in MAPPING_OPTIONS},
    "noise": (str,),
    "periods": (list,),
    "indicators": (list, str),
    "outliers": (bool,),
}
PLANET_KEYS: dict[str, ValueTypes] = {
    **dict.fromkeys(ELEMENT_RANGES, MEASUREMENT),
    "circular": (bool,),
}
SAMPLING_KEYS: dict[str, ValueTypes] = {
    **dict.fromkeys(SAMPLER_OPTIONS, (int,)),
    "target_accept": (float,),
    "nuts_sampler": (str,),
}
REPORT_KEYS: dict[str, ValueTypes] = {
    "title": (str,),
    "stellar_mass": MEASUREMENT,
    "stellar_radius": MEASUREMENT,
    "conjunctions_after": NUMBER,
    "pdf": (bool,),
    "compare": (bool,),
}


@dataclass(frozen=True)
class AnalysisFile:
    path: Path
    config: AnalysisConfig
    files: Any  # `read_rv`'s first argument, or None
    reading: dict[str, Any]  # its keyword arguments
    checksums: dict[Path, str]
    light_curves: tuple[Any, dict[str, Any]] = (None, {})  # `read_photometry`'s arguments

    @cached_property
    def data(self) -> RVData:
        """Read the velocities. Warns of each file whose checksum has changed."""
        if not self.files:
            raise ValueError(f"{self.path}: data.files names no file of velocities.")
        with _locate_errors(self.path, "data"):
            data = read_rv(self.files, **self.reading)
        self._check_checksums(data.reading)
        return data

    @cached_property
    def photometry(self) -> Photometry | None:
        files, options = self.light_curves
        if not files:
            return None
        with _locate_errors(self.path, "photometry"):
            photometry = read_photometry(files, **options)
        self._check_checksums(photometry.reading)
        return photometry

    def _check_checksums(self, reading: Reading | None) -> None:
        assert reading is not None
        for file, digest in reading.digests.items():
            if not digest.startswith(self.checksums.get(file.resolve(), "")):
                emit_warning(
                    Diagnostic(
                        Code.ANALYSIS_FILE,
                        f"{file} has changed since {self.path} was written.",
                        {"file": str(file)},
                    ),
                    stacklevel=5,
                )

    def get_arguments(
        self, function: Callable[..., Any], user_arguments: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return the arguments for `detect` or `fit`. Non-default `user_arguments` override."""
        parameters = signature(function).parameters
        for name in self.config.model.keys() - parameters.keys():
            key = name if name in MAPPING_OPTIONS else f"model.{name}"
            raise ValueError(f"{self.path}: {key} is for fit, and not for {function.__name__}.")
        defaults = {name: parameter.default for name, parameter in parameters.items()}
        overrides = {name: x for name, x in user_arguments.items() if x is not defaults.get(name)}
        arguments = merge_arguments(
            self.config.model | {"random_seed": self.config.seed}, overrides
        )
        return {"photometry": self.photometry} | arguments | {"data": self.data}


@contextmanager
def _locate_errors(path: Path, key: str) -> Iterator[None]:
    """Re-raise a validation error as a ValueError that names `path` and `key`."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}, at {key}: {error}") from None


def _validate_table(
    path: Path, key_prefix: str, table: Any, keys: Mapping[str, ValueTypes]
) -> dict[str, Any]:
    """Check keys and value types. `key_prefix` is such as "model.", or empty at the top level."""
    if not isinstance(table, dict):
        raise ValueError(f"{path}: {key_prefix[:-1]} must be a table, but is {table!r}.")
    for name, value in table.items():
        if name not in keys:
            hint = _format_key_hint(name, key_prefix, keys)
            raise ValueError(f"{path}: there is no key {key_prefix}{name}. {hint}")
        if type(value) not in keys[name]:
            types = [x for x in keys[name] if x is not int or float not in keys[name]]
            expected = " or ".join(TYPE_DESCRIPTIONS[value_type] for value_type in types)
            raise ValueError(f"{path}: {key_prefix}{name} must be {expected}, but is {value!r}.")
    return dict(table)


def _format_key_hint(name: str, key_prefix: str, keys: Mapping[str, ValueTypes]) -> str:
    if name in TOP_LEVEL_KEYS and key_prefix:
        return f"Put {name} above the first table."
    tables = {
        "data": DATA_KEYS,
        "model": MODEL_KEYS,
        "sampling": SAMPLING_KEYS,
        "report": REPORT_KEYS,
    }
    if table_name := next((title for title, table in tables.items() if name in table), None):
        return f"It belongs under [{table_name}]."
    matches = get_close_matches(name, keys, n=1)
    return f"Did you mean {matches[0]}?" if matches else f"The keys are {', '.join(keys)}."


def _parse_measurement(value: Any) -> Any:
    """Return a number or a [value, error] pair, which may be written "3.69+-0.01"."""
    if isinstance(value, str) and (match := SYMMETRIC.fullmatch(value)):
        return [float(number) for number in match.groups()]
    is_pair = isinstance(value, list) and len(value) == 2
    if not all(type(x) in NUMBER for x in (value if is_pair else [value])):
        raise ValueError(f'{value!r} is not like 3.69, [3.69, 0.01] or "3.69+-0.01".')
    return value


def _parse_model_options(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    model = _validate_table(path, "model.", content.get("model", {}), MODEL_KEYS)
    for name, value in model.items():
        with _locate_errors(path, f"model.{name}"):
            OPTIONS[name].check(value, name)
            if name == "noise" and value not in NOISE_NAMES[DETECT]:
                raise ValueError(f"{value!r} is not one of {', '.join(NOISE_NAMES[DETECT])}.")
            for period in value if name == "periods" else []:
                as_number(period, "A period", POSITIVE)
    if model.get("indicators") in ([], "none"):
        model["indicators"] = None
    for label, value in content.get("priors", {}).items():
        with _locate_errors(path, f"priors.{label}"):
            as_prior(value)
    for name, period in content.get("names", {}).items():
        with _locate_errors(path, f"names.{name}"):
            as_names({name: period})
    known = content.get("known", {})
    for name in known:
        known[name] = planet = _validate_table(path, f"known.{name}.", known[name], PLANET_KEYS)
        for element in planet.keys() & ELEMENT_RANGES:
            with _locate_errors(path, f"known.{name}.{element}"):
                planet[element] = _parse_measurement(planet[element])
        with _locate_errors(path, f"known.{name}"):
            parse_known_planet(name, planet)
    return model | {name: content[name] for name in MAPPING_OPTIONS if content.get(name)}


def _parse_sampling_options(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    for name, value in _validate_table(path, "sampling.", table, SAMPLING_KEYS).items():
        with _locate_errors(path, f"sampling.{name}"):
            if name == "target_accept":
                as_number(value, name, PROBABILITY)
            elif name != "nuts_sampler":
                as_count(value, name, 0 if name == "random_seed" else 1)
            elif value not in SAMPLERS:
                raise ValueError(f"{value!r} is not one of {', '.join(SAMPLERS)}.")
    return table


def _parse_report_options(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    report = _validate_table(path, "report.", table, REPORT_KEYS)
    for name in report.keys() & {"stellar_mass", "stellar_radius"}:
        with _locate_errors(path, f"report.{name}"):
            report[name] = measurement = _parse_measurement(report[name])
            value, error = measurement if isinstance(measurement, list) else (measurement, 0)
            as_number(value, f"The {name.removeprefix('stellar_')}", POSITIVE)
            as_number(error, "Its error", NON_NEGATIVE)
    return report


def _load_toml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large for an analysis file.")
    try:
        return _validate_table(path, "", tomllib.loads(path.read_text("utf-8-sig")), TOP_LEVEL_KEYS)
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a TOML file in UTF-8: {error}") from None


def read_analysis(file: str | os.PathLike) -> AnalysisFile:
    path = Path(file).expanduser()
    content = _load_toml(path)

    def resolve_path(name: str) -> Path:
        joined = path.parent / Path(name).expanduser()
        normalized = Path(os.path.normpath(joined))  # equivalent, except via a symlink
        return normalized if normalized.parent.resolve() == joined.parent.resolve() else joined

    reading = _validate_table(path, "data.", content.get("data", {}), DATA_KEYS)
    files, reading = map_paths(reading.pop("files", None), reading, resolve_path)
    photometry = _validate_table(
        path, "photometry.", content.get("photometry", {}), PHOTOMETRY_KEYS
    )
    light_curves = map_paths(photometry.pop("files", None), photometry, resolve_path)
    with _locate_errors(path, "seed"):
        seed = as_seed(content["seed"]) if "seed" in content else None
    with _locate_errors(path, "checksums"):
        checksums = {
            resolve_path(x).resolve(): str(s) for x, s in content.get("checksums", {}).items()
        }
    sampling = _parse_sampling_options(path, content.get("sampling", {}))
    report = _parse_report_options(path, content.get("report", {}))
    config = AnalysisConfig(seed, _parse_model_options(path, content), sampling, report)

    if missing := content.get("missing"):
        missing_text = " and ".join(map(str, missing))
        emit_warning(
            Diagnostic(
                Code.ANALYSIS_FILE, f"{path} lacks {missing_text}, so it gives another result."
            ),
            stacklevel=4,
        )
    if content.get("version", current_version := version("pymc_spleaf")) != current_version:
        version_text = (
            f"{path} was written by version {content['version']}, and this is {current_version}"
        )
        emit_warning(
            Diagnostic(
                Code.VERSION_CHANGED,
                f"{version_text}: the digits may differ.",
                {"version": content["version"]},
            ),
            stacklevel=4,
        )
    if content.get("version") == "0.3.0":
        files, light_files = add_assumed_zero_points(path, (files, reading), light_curves)
        light_curves = light_files, light_curves[1]
    return AnalysisFile(path, config, files, reading, checksums, light_curves)


def as_analysis_file(source: Any) -> AnalysisFile | None:
    """Return `source` as an `AnalysisFile`, or None if it is a data source."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return read_analysis(source)
    return source if isinstance(source, AnalysisFile) else None
