"""The sections' tables in LaTeX, without any package."""

import math
import re
import unicodedata
from collections.abc import Sequence

from pymc_spleaf.reporting.estimates import Estimate
from pymc_spleaf.reporting.section import Cell, Label, Section, Table

ESCAPE_SEQUENCES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    # After the end of a row these would be read as its arguments.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": "{}`{}",
    "-": "-{}",
    "²": "$^2$",
    "³": "$^3$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "–": "--",
    "…": r"\ldots{}",
}
GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
ESCAPE_SEQUENCES |= {chr(ord("α") + k): f"$\\{name}$" for k, name in enumerate(GREEK.split())}
# An ASCII letter under an accent that LaTeX's default fonts have.
ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
MAX_TABLE_ROWS = 26


def _escape_character(character: str) -> str:
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if character in ESCAPE_SEQUENCES or " " <= character <= "~":
        return ESCAPE_SEQUENCES.get(character, character)
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return f"\\{ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def escape_latex(text: str) -> str:
    """Return `text` as ASCII LaTeX. A character that pdfLaTeX may lack becomes its code point."""
    return "".join(map(_escape_character, re.sub(r"\s+", " ", unicodedata.normalize("NFC", text))))


def _format_estimate(estimate: Estimate) -> str:
    limit = f"$>{estimate.above}$" if estimate.above else f"$<{estimate.below}$"
    if not estimate.value:
        return limit
    text = re.sub(r"e\+?(-?)0*(\d+)$", r" \\times 10^{\1\2}", estimate.value)
    if estimate.plus != estimate.minus:
        text += f"^{{+{estimate.plus}}}_{{-{estimate.minus}}}"
    elif estimate.plus:
        text += rf" \pm {estimate.plus}"
    return f"${text}$ ({limit})" if estimate.limit else f"${text}$"


def _format_cell(cell: Cell) -> str:
    if cell is None:
        return "--"
    if isinstance(cell, Label):
        return cell.latex
    return _format_estimate(cell) if isinstance(cell, Estimate) else escape_latex(cell)


def _format_row(cells: Sequence[Cell]) -> str:
    return " & ".join(map(_format_cell, cells)) + r" \\"


def _format_table(
    table: Table, rows: Sequence[Sequence[Cell]], caption: str, notes: list[str]
) -> str:
    columns = table.columns or "l" + "c" * (len(table.header) - 1)
    lines = [
        r"\begin{table*}",
        r"\centering\small\renewcommand{\arraystretch}{1.3}",
        rf"\caption{{{escape_latex(caption)}}}\smallskip",
        rf"\begin{{tabular}}{{{columns}}}",
        *(
            r"\hline\hline",
            _format_row(table.header),
            r"\hline",
            *map(_format_row, rows),
            r"\hline",
        ),
        r"\end{tabular}",
    ]
    if notes:
        lines.append(r"\par\smallskip\begin{minipage}{0.95\textwidth}\footnotesize")
        lines += [rf"{note}\par" for note in notes]
        lines.append(r"\end{minipage}")
    return "\n".join([*lines, r"\end{table*}"]) + "\n"


def format_latex_tables(
    sections: Sequence[Section],
    caption_notices: list[str],
    warnings: list[str],
    command: str | None,
) -> str:
    """Format the tables that have a caption.

    `caption_notices` are appended to every caption. `warnings` go beneath the tables that set
    `with_warnings`, or else beneath the first table.
    """
    blocks = (block for section in sections for block in section.blocks)
    tables = [block for block in blocks if isinstance(block, Table) and block.caption]
    tables_with_warnings = [table for table in tables if table.with_warnings] or tables[:1]
    parts = []
    if command:  # on one line, so that none of it can leave the comment
        parts.append(f"% {command.encode('unicode_escape').decode()}\n")
    for table in tables:
        notes = [escape_latex(table.note)] if table.note else []
        if any(table is other for other in tables_with_warnings):
            notes += [rf"\textbf{{Caution.}} {escape_latex(message)}" for message in warnings]
        part_count = max(1, math.ceil(len(table.rows) / MAX_TABLE_ROWS))
        rows_per_part = max(1, math.ceil(len(table.rows) / part_count))
        for start in range(0, len(table.rows), rows_per_part):
            caption = " ".join(
                [table.caption, *(["Continued."] if start else []), *caption_notices]
            )
            parts.append(
                _format_table(table, table.rows[start : start + rows_per_part], caption, notes)
            )
    return "\n".join(parts)
