"""The option groups that several commands share."""

import argparse
from pathlib import Path
from typing import Any

from pymc_spleaf._base.defaults import FLUX_UNITS, SAMPLING_DEFAULTS
from pymc_spleaf.cli import values
from pymc_spleaf.model.settings import DETECT, NOISE_NAMES, OPTIONS, SEARCH, Settings

COLUMNS = {
    "time": "times, in days",
    "rv": "velocities",
    "rv_err": "their errors",
    "instrument": "instrument names, or 'none'",
    "night": "night labels, or 'none'",
    "cal_err": "calibration errors, or 'none'",
}
OPTIONAL_COLUMNS = ("instrument", "night", "cal_err")
SAMPLING_HELP = {
    "draws": "per chain",
    "tune": "steps per chain",
    "chains": "number of chains",
    "target_accept": "raise it if draws diverge",
}
# An option's flag is its name and takes one value, except for these.
FLAG_NAMES = {"trend": "--trend-degree", "outliers": "--keep-outliers", "priors": "--prior"}
FLAG_FORMS: dict[str, dict[str, Any]] = {
    "trend": {"type": int, "choices": (0, 1, 2)},
    "periods": {"type": float, "nargs": "*"},
    "known": {"type": values.parse_known_planet, "action": "append"},
    "priors": {"type": values.parse_labelled_prior, "action": "append"},
    "names": {"type": values.parse_named_period, "nargs": "+", "action": "extend"},
    "indicators": {"nargs": "+"},
    "outliers": {"action": "store_const", "const": False},
}


def format_flag(name: str) -> str:
    return FLAG_NAMES.get(name, "--" + name.replace("_", "-"))


def add_model_options(
    parser: argparse.ArgumentParser, *methods: str, hidden: tuple[str, ...] = ()
) -> None:
    """Add an option for each setting of `methods`. An omitted option parses as None."""
    add = parser.add_argument_group("the model, and the search for planets").add_argument
    noises = NOISE_NAMES[DETECT if DETECT in methods else SEARCH]
    forms = FLAG_FORMS | {"noise": {"choices": noises}}
    for name, option in OPTIONS.items():
        if not set(methods) & set(option.methods):
            continue
        text = option.help
        if name not in forms and (default := getattr(Settings, name)) is not None:
            text += f" (default: {default})"
        form = forms.get(name, {"type": option.kind})
        help_text = argparse.SUPPRESS if name in hidden else text
        add(format_flag(name), dest=name, metavar=option.metavar or None, help=help_text, **form)
    if SEARCH in methods:
        add("--trend", action="store_const", const=1, help="fit a slope in time")


def add_seed_option(group: Any) -> None:
    group.add_argument(
        "--seed", type=int, metavar="N", help="(default: a random one, which is printed and saved)"
    )


def add_sampling_options(parser: argparse.ArgumentParser) -> Any:
    """Add the sampling options, and return their group for command-specific additions."""
    group = parser.add_argument_group("sampling")
    add_seed_option(group)
    for name, default in SAMPLING_DEFAULTS.items():
        metavar = "N" if isinstance(default, int) else "P"
        suffix = "" if name == "chains" else "; a stellar fit may choose another"
        text = f"{SAMPLING_HELP[name]} (default: {default}{suffix})"
        group.add_argument(format_flag(name), type=type(default), metavar=metavar, help=text)
    return group


def add_output_options(parser: argparse.ArgumentParser, default: str) -> Any:
    """Add the output options, and return their group for command-specific additions."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", type=Path, metavar="FOLDER", help=f"(default: {default})")
    add("--overwrite", action="store_true", help="replace the directory if this command wrote it")
    add("--pdf", action="store_true", help="also write each figure as a PDF file")
    add(
        "--stellar-mass",
        type=values.parse_positive_measurement,
        metavar="M[+-E]",
        help="in solar masses; gives the planets' masses and distances",
    )
    return group


def add_input_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="[NAME=]FILE",
        help="several files are several instruments, unless they have one NAME; a NAME such as "
        "BIS or FWHM marks an indicator. fit and detect also take one analysis.toml",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress bars")
    add_reader_options(parser)


def add_photometry_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("light curves").add_argument
    add(
        "--photometry",
        nargs="+",
        action="extend",
        type=Path,
        metavar="[NAME=]FILE",
        help="text tables, or TESS or Kepler FITS files. They constrain the rotation; fit takes "
        "the transits of the known planets from them. Options with FILE= apply to them too",
    )
    add("--flux-unit", choices=FLUX_UNITS, help="(default: as the file says, or its values show)")
    add("--flux-exclude", action="append", metavar="RULE", help="as --exclude, for light curves")
    add("--regressors", nargs="+", metavar="COLUMN", help="to detrend against, such as airmass")
    add(
        "--exposure", type=float, metavar="DAYS", help="(default: as the file says, or its cadence)"
    )


def add_reader_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading",
        "Columns are recognised by their usual names. COLUMN is a name, or a number from 0.",
    ).add_argument
    for name, description in COLUMNS.items():
        add(format_flag(name), metavar="COLUMN", help=description)
    add("--unit", help="m/s or km/s; km/s,m/s for velocity and error (default: as the file says)")
    add(
        "--split",
        action="append",
        type=values.parse_split,
        metavar="[INSTRUMENT=]TIME",
        help="a new offset and noise from this time on, as at the HARPS fibre change; repeatable",
    )
    add("--star", metavar="NAME", help="the one to take from a catalogue, or 'none' for every row")
    add("--encoding", help="of the text, such as cp1251 (default: as the bytes show)")
    add(
        "--time-zero",
        action="append",
        type=values.parse_file_option,
        metavar="[FILE=]ZERO",
        help="the offset subtracted from the Julian dates, such as 2457000 or mjd; repeatable",
    )
    add(
        "--time-standard",
        action="append",
        type=values.parse_file_option,
        metavar="[FILE=]STANDARD",
        help="such as BJD_TDB, HJD_UTC or JD_UTC (default: as the file says); repeatable",
    )
    add(
        "--coordinates",
        metavar="RA,DEC",
        help="the star's, to convert JD and HJD to BJD_TDB: 350.92,-1.19 or 23:23:40,-01:11:21",
    )
    add(
        "--exclude",
        action="append",
        metavar="RULE",
        help="rows to exclude: 'lines 12, 20-25', 'time from 2459000 to 2459010', 'snr < 30', "
        "'flag = bad' or 'transit period=3.52, t_conj=2459300.25, duration=0.12'; repeatable",
    )
    add(
        "--jitter-group",
        action="append",
        type=values.parse_jitter_group,
        metavar="NAME=RULE",
        help="rows with a jitter of their own, as in 'no drift=drift is missing'; repeatable",
    )
