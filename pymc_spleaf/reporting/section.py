"""The elements of a report: sections, each a list of paragraphs, tables and figures.

A section defines content, not layout. report.html, table.tex and the other output files are all
generated from the same sections. Every `str` in them is plain text, which each format escapes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from pymc_spleaf.reporting.estimates import Estimate


class Label(NamedTuple):
    """A cell that LaTeX sets with a symbol. `latex` is not escaped again."""

    text: str
    latex: str


# None is an empty cell.
type Cell = str | Label | Estimate | None


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: Literal["plain", "lead", "note", "warning", "failure", "verbatim"] = "plain"


@dataclass(frozen=True)
class Table:
    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    # A table that has a caption goes into table.tex too.
    caption: str = ""
    # Whether table.tex repeats the report's warnings beneath it.
    with_warnings: bool = False
    # LaTeX's column specification, if not one left column and then centred ones.
    columns: str = ""

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, note: str = "") -> Table:
        """Build a table from the cells of `frame`, without its index."""
        return cls(list(frame.columns), frame.astype(str).to_numpy().tolist(), note)


@dataclass(frozen=True)
class Figure:
    """A figure that is drawn on demand and saved as `name`.png.

    `draw` receives an empty matplotlib figure of `width` by `height` inches.
    """

    name: str
    caption: str
    draw: Callable[[Any], Any]
    width: float = 10
    height: float = 3.4


type Block = Paragraph | Table | Figure


@dataclass(frozen=True)
class Section:
    """A part of the page, with its output files. An empty `title` omits the heading.

    Each callable in `files` returns its file's content: text, or a table for a CSV file.
    """

    anchor: str
    title: str
    blocks: Sequence[Block]
    files: dict[str, Callable[[], str | pd.DataFrame]] = field(default_factory=dict)
