"""The `pymc-spleaf` command."""

import atexit
import gc
import os
import re
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from pymc_spleaf._base.caches import guard_cache_access
from pymc_spleaf._base.diagnostic import ResultWarning
from pymc_spleaf._base.interrupts import interrupt_on_sigterm
from pymc_spleaf.cli.options import COLUMNS, format_flag
from pymc_spleaf.cli.parser import PROGRAM, UsageError, build_parser
from pymc_spleaf.model.settings import OPTIONS

__all__ = ["main"]

EXIT_FAILURE = 1
EXIT_USAGE_ERROR = 2
EXIT_INTERRUPTED = 130

# The library's messages name Python arguments, which are converted to options here. Reader
# arguments appear with a value, as in unit="m/s"; the others start a message.
TIME_OPTIONS = ("time_zero", "time_standard", "coordinates")
READER_ARGUMENTS = "|".join(
    [
        *COLUMNS,
        "unit",
        "split",
        "star",
        "encoding",
        *TIME_OPTIONS,
        "exclude",
        "exposure",
        "regressors",
    ]
)
VALUE_PATTERN = r"""False\b|\(["'][^"']*["'], ["'][^"']*["']\)|"[^"]*"|'[^']*'|"""
KEYWORD_PATTERN = re.compile(rf"\b({READER_ARGUMENTS})=({VALUE_PATTERN})")
OTHER_ARGUMENTS = (
    "target_accept",
    "random_seed",
    "time_limit",
    "memory_limit",
    "conjunctions_after",
)
SETTING_PATTERN = re.compile(rf"^({'|'.join([*OPTIONS, *OTHER_ARGUMENTS])})\b")


def _format_reader_option(match: re.Match) -> str:
    name, value = match.groups()
    if value == "False":
        value = "none"
    elif value.startswith("("):  # a pair of units
        value = re.sub(r"""[()"' ]""", "", value)
    has_value = value or match.string[match.end() : match.end() + 1].isalnum()
    return f"{format_flag(name)} {value}" if has_value else format_flag(name)


def _print_error(kind: str, message: object) -> None:
    line = KEYWORD_PATTERN.sub(_format_reader_option, " ".join(str(message).split()))
    line = SETTING_PATTERN.sub(lambda match: format_flag(match[1].removeprefix("random_")), line)
    print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _print_error("warning", message)


def _import_commands() -> ModuleType:
    with guard_cache_access():
        return import_module("pymc_spleaf.cli.commands")


def _run_command(args: Namespace, owns_process: bool) -> int:
    """Run `args.command`. Imports are deferred: pandas takes half a second, and PyMC several."""
    if owns_process:  # otherwise garbage collection spends seconds traversing imported objects
        gc.set_threshold(2_000_000 if args.command == "fit" else 200_000)
        atexit.register(gc.freeze)
    if owns_process and args.command == "fit":  # BLAS threads would spin on the chains' cores
        for library in ("OPENBLAS", "MKL"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    args.owns_process = owns_process
    from pymc_spleaf.cli import inputs

    if args.command == "simulate":
        inputs.run_simulate(args)
        return 0
    if args.command == "survey":
        return _import_commands().run_survey(args)
    data = inputs.read_inputs(args)
    description = inputs.get_rv_data(data).description
    if args.light_curves is not None:
        description += f"\n{args.light_curves.description}"
    inputs.print_message(f"{description}\n")
    getattr(_import_commands(), f"run_{args.command}")(args, data)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = build_parser().parse_args(argv)
        args.typed = shlex.join([PROGRAM, *(sys.argv[1:] if argv is None else argv)])
        with interrupt_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", ResultWarning)  # the result is printed with them
            # Nothing in these models uses it.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return _run_command(args, argv is None)
    except SystemExit as exit_request:  # after --help or --version
        return int(exit_request.code or 0)
    except UsageError as error:
        _print_error("error", error)
        return EXIT_USAGE_ERROR
    except (ValueError, OSError) as error:
        _print_error("error", error)
        return EXIT_FAILURE
    except KeyboardInterrupt as interrupt:
        _print_error("interrupted", str(interrupt) or "nothing was saved.")
        return EXIT_INTERRUPTED
