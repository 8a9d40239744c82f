"""The form that every source is brought into, and the record of what was done with it."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf._base.diagnostic import (
    Code,
    Diagnostic,
    emit_warning,
)

FOLDED = "the series is folded on a period. Give the unfolded one, with its dates."
# Python keeps each byte of a file's name that is not UTF-8 as a lone surrogate, U+DC80 to U+DCFF.
_SURROGATES_TO_LATIN_1 = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}


def to_readable_name(name: str | os.PathLike) -> str:
    """A file's name as text that can be printed and saved, though it may no longer open the file.

    Bytes that are not UTF-8 are read as Latin-1, as they are within a file.
    """
    return os.fspath(name).translate(_SURROGATES_TO_LATIN_1)


def format_list(items: Iterable[object], limit: int = 6) -> str:
    rest = iter(items)
    words = ", ".join(" ".join(str(item).split()) for item in islice(rest, limit))
    more = sum(1 for _ in rest)
    return f"{words} and {more} more" if more else words


def make_input_error(where: str, problem: str) -> ValueError:
    return ValueError(" ".join(f"{where}: {problem}".splitlines()))


@dataclass
class ReadLog:
    lines: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def info(self, text: str) -> None:
        self.lines.append(text)

    def warn(
        self, where: str, text: str, is_quiet: bool = False, code: Code = Code.INPUT_DATA
    ) -> None:
        self.lines.append(text[0].upper() + text[1:])
        if not is_quiet:
            self.diagnostics.append(Diagnostic(code, f"{where}: {text}", {"source": where}))

    def publish(self) -> str:
        """Log the description and issue the warnings, for a public reader. Return the former."""
        description = "\n".join(self.lines)
        logging.getLogger("pymc_spleaf").info("%s", description)
        for diagnostic in self.diagnostics:
            emit_warning(diagnostic, stacklevel=3)
        return description


@dataclass
class Table:
    """Cells as the source holds them, in columns numbered from 0."""

    source: str
    cells: pd.DataFrame
    names: list[str]
    # The line of the file, or the row of the table, that each row of cells came from.
    line_numbers: np.ndarray
    line_word: str = "row"
    units: dict[int, str] = field(default_factory=dict)
    explanations: dict[int, str] = field(default_factory=dict)
    # Of columns that were an astropy Time, such as "TDB".
    time_scales: dict[int, str] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)  # of a header, in capitals
    # With no header, the columns are taken to be time, value, error.
    headerless: bool = False
    has_commented_header: bool = False
    guessed_encoding: bool = False
    remarks: list[str] = field(default_factory=list)
    # The file's name, which names an instrument that has no other.
    stem: str = ""
    # The SHA-256 of each file that it was read from.
    digests: dict[Path, str] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> Table:
        cells = self.cells.iloc[rows].reset_index(drop=True)
        return replace(self, cells=cells, line_numbers=self.line_numbers[rows])

    def argument(self, column: int) -> str:
        """What a user would pass to choose this column."""
        return repr(self.names[column] or column)

    def title(self, column: int) -> str:
        name = self.names[column]
        return f"column {name!r}" if name else f"column {column}"

    def format_lines(self, rows: np.ndarray) -> str:
        return f"{self.line_word}{'s' * (len(rows) > 1)} {format_list(self.line_numbers[rows])}"

    def error(self, problem: str, row: int | None = None) -> ValueError:
        place = "" if row is None else f", {self.line_word} {self.line_numbers[row]}"
        return make_input_error(self.source + place, problem)
