"""The commands and their arguments."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from pymc_spleaf._base.defaults import SAMPLERS
from pymc_spleaf.cli import options
from pymc_spleaf.cli.values import KNOWN_EXAMPLE, parse_positive_measurement
from pymc_spleaf.model.settings import DETECT, SEARCH

PROGRAM = "pymc-spleaf"
EXIT_PARTIAL_FAILURE = 3  # the exit status of a survey in which a star failed
EXAMPLES = f"""examples:
  {PROGRAM} detect star.rdb
  {PROGRAM} detect star.rdb --known {KNOWN_EXAMPLE}
  {PROGRAM} search star.rdb --noise s+leaf
  {PROGRAM} fit star.rdb --seed 1
  {PROGRAM} fit star.rdb --prior ecc=0 --prior rotation_period=20+-0.5 --compare
  {PROGRAM} fit star.rdb --photometry tess.fits --known {KNOWN_EXAMPLE}
  {PROGRAM} fit star_fit/analysis.toml -o again
  {PROGRAM} fit harps.rdb hires.vels --periods 11.58 27.58 --trend -o two_planets
  {PROGRAM} fit star.csv --split HARPS=2457170 --rv RV_drs --unit m/s"""
SURVEY_EXAMPLES = f"""examples:
  {PROGRAM} survey archive/ -o results --workers 8 --seed 1
  {PROGRAM} survey --manifest stars.csv -o results --fit --time-limit 1800
  {PROGRAM} survey catalogue.csv -o results --scheduler tcp://node1:8786"""
PARSER_OPTIONS: dict[str, Any] = {
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _add_detect_command(commands: Any) -> None:
    parser = commands.add_parser(
        "detect",
        help="detect planets, and give the probability of each",
        description="Sample the number of planets, their orbits and the star's noise together,\n"
        "and print each signal's probability.",
        epilog=EXAMPLES,
        **PARSER_OPTIONS,
    )
    options.add_input_options(parser)
    options.add_photometry_options(parser)
    options.add_model_options(parser, DETECT)
    options.add_seed_option(parser)
    parser.add_argument("--cores", type=int, metavar="N", help="threads; the result is the same")
    options.add_output_options(parser, "write no file")


def _add_search_command(commands: Any) -> None:
    parser = commands.add_parser(
        "search",
        help="find planets by periodograms and maximum likelihood",
        description="Add planets one at a time while the highest peak is significant, and print\n"
        "the best fit. Nothing is random, and no file is written. It takes a star's rotation\n"
        "for a planet: `detect` tells them apart.",
        epilog=EXAMPLES,
        **PARSER_OPTIONS,
    )
    options.add_input_options(parser)
    options.add_model_options(parser, SEARCH)


def _add_fit_command(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="find planets, sample their posterior, and save it with plots",
        description="Detect planets, or take their periods; sample the posterior by NUTS; and\n"
        "write the trace, a summary and plots to a new directory.",
        epilog=EXAMPLES,
        **PARSER_OPTIONS,
    )
    options.add_input_options(parser)
    options.add_photometry_options(parser)
    options.add_model_options(parser, DETECT, SEARCH)
    add = options.add_sampling_options(parser).add_argument
    add("--cores", type=int, metavar="N", help="chains run at once (default: one per processor)")
    add(
        "--compare",
        action="store_true",
        help="compare the fit with its variants: circular orbits, a planet fewer, other trends "
        "and simpler noise",
    )
    add("--sampler", choices=SAMPLERS, help="(default: nutpie if installed, else pymc)")
    add = options.add_output_options(parser, "star_fit, for star.rdb").add_argument
    add(
        "--stellar-radius",
        type=parse_positive_measurement,
        metavar="R[+-E]",
        help="in solar radii; gives the transiting planets' radii and densities",
    )
    add(
        "--conjunctions-after",
        type=float,
        metavar="TIME",
        help="predict each planet's next three conjunctions; in days, on the data's time scale",
    )


def _add_simulate_command(commands: Any) -> None:
    add = commands.add_parser(
        "simulate",
        help="write a simulated star to try the others on",
        description="Write velocities and indicators of a simulated spotted star with two planets.",
        allow_abbrev=False,
    ).add_argument
    add("output", type=Path, metavar="FILE", help="a new file, such as star.rdb")
    add("--seed", type=int, default=1, metavar="N", help="(default: %(default)s)")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def _add_survey_command(commands: Any) -> None:
    parser = commands.add_parser(
        "survey",
        help="detect, and perhaps fit, every star of an archive",
        description="Run `detect` on each star, and write a report for each, tables and "
        f"index.html.\nRun it again to resume. The exit status is {EXIT_PARTIAL_FAILURE} if it ran "
        "to the end but a star failed.",
        epilog=SURVEY_EXAMPLES,
        **PARSER_OPTIONS,
    )
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="a star, a catalogue of stars, or a directory of them",
    )
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="new, or one to resume")
    add("--manifest", metavar="CSV", help="gives each star's files, mass and known planets")
    add("--analysis", metavar="TOML", help="an analysis file whose settings serve all stars")
    add("-q", "--quiet", action="store_true", help="no progress bars")
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="stars at a time (default: one per processor)")
    add("--scheduler", metavar="ADDRESS", help="of your own Dask cluster")
    add("--time-limit", type=float, metavar="SECONDS", help="for one star (default: none)")
    add("--memory-limit", metavar="SIZE", help="for one star, such as 4GB (default: an equal part)")
    add("--dashboard", type=int, metavar="PORT", help="serve Dask's, to this machine only")
    options.add_reader_options(parser)
    options.add_model_options(
        parser, DETECT, hidden=("known", "names")
    )  # rejected with an error that refers to --manifest
    options.add_sampling_options(parser).add_argument(
        "--fit", action="store_true", help="sample each star's orbits too, as `fit` does"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Planets in radial velocities with correlated noise.",
        epilog=EXAMPLES,
        **PARSER_OPTIONS,
    )
    parser.add_argument("--version", action="version", version=version("pymc_spleaf"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (
        _add_detect_command,
        _add_search_command,
        _add_fit_command,
        _add_simulate_command,
        _add_survey_command,
    ):
        add_command(commands)
    return parser
