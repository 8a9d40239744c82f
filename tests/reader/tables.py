"""Simulated velocities, and a writer for each text format that the reader takes."""

import gzip
import io
import textwrap

import numpy as np
import pandas as pd
from astropy.table import Table

DIGITS = {"BJD": 5, "RV": 2, "e_RV": 2}
UNITS = {"BJD": "d", "RV": "m/s", "e_RV": "m/s"}


def simulated(n=24, seed=0, **columns):
    """Observed by night over three years, and rounded as files are."""
    rng = np.random.default_rng(seed)
    t = 2456000.55 + np.sort(rng.choice(1000, n, replace=False)) + rng.uniform(0, 0.25, n)
    rv = 12 * np.sin(t / 2.3) + rng.normal(0, 1.5, n)
    frame = pd.DataFrame({"BJD": t, "RV": rv, "e_RV": rng.uniform(1, 2, n)}).round(DIGITS)
    return frame.assign(**{k: np.resize(v, n) for k, v in columns.items()})


def random_table(rng):
    frame = simulated(int(rng.integers(3, 40)), rng.integers(2**32))
    if rng.random() < 0.5:
        frame["Inst"] = rng.choice(["j", "HARPS-N", "K2", "APF"], len(frame))
    for name in rng.choice(["BIS", "FWHM", "Halpha"], rng.integers(3), replace=False):
        frame[str(name)] = rng.normal(0, 50, len(frame)).round(2)
    return frame[rng.permutation(frame.columns)]


def _cells(frame):
    return [
        [v if isinstance(v, str) else f"{v:.{DIGITS.get(k, 2)}f}" for k, v in row.items()]
        for row in frame.to_dict("records")
    ]


def _aligned(frame, rng, gap=" "):
    rows = _cells(frame)
    widths = [max(map(len, column)) + int(rng.integers(3)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if name == "Inst" else str.rjust for name in frame]
    lines = [gap.join(p(c, w) for p, c, w in zip(pads, r, widths, strict=True)) for r in rows]
    return widths, lines


def _format(name, width):
    return f"A{width}" if name == "Inst" else f"F{width}.{DIGITS.get(name, 2)}"


def delimited(frame, rng):
    mark = str(rng.choice([",", ", ", ";", "\t", " ", "   ", " | "]))
    rows = [mark.join(row) for row in _cells(frame)]
    if mark == ";" and rng.random() < 0.5:
        rows = [row.replace(".", ",") for row in rows]
    comments = ["", "", "", " #thin cloud", " # seeing 1.5", "  #cloud, moon"]
    rows = [row + str(rng.choice(comments)) for row in rows]
    return "\n".join([str(rng.choice(["", "# ", "#"])) + mark.join(frame.columns), *rows])


def tabs_and_spaces(frame, rng):
    def line(cells):
        gaps = rng.choice(["\t", " \t", " ", "\t\t"], len(cells), p=[0.6, 0.25, 0.1, 0.05])
        return "".join(cell + gap for cell, gap in zip(cells, gaps, strict=True)).rstrip()

    return "\n".join(map(line, [list(frame), *_cells(frame)]))


def rdb(frame, rng):
    return "\n".join(map("\t".join, [frame, ["-" * len(n) for n in frame], *_cells(frame)]))


def vizier(frame, rng):
    gap = str(rng.choice([" ", "|"]))
    widths, lines = _aligned(frame, rng, gap)
    titles = [f"{name} ({UNITS[name]})" if name in UNITS else name for name in frame]
    details = [
        f"    {title:14} ({_format(name, width)})  Made up [ucd=meta.code]"
        for name, title, width in zip(frame, titles, widths, strict=True)
    ]
    wrapped = [textwrap.wrap(title, width) for title, width in zip(titles, widths, strict=True)]
    height = max(map(len, wrapped))
    header = [
        gap.join(
            ([""] * height + parts)[n].ljust(w) for parts, w in zip(wrapped, widths, strict=True)
        )
        for n in range(-height, 0)
    ]
    ruler = gap.join("-" * width for width in widths)
    top = ["#", "#   VizieR Astronomical Server", "#INFO\t-out.max=50", "", "#Title: Made up"]
    end = [ruler, "", "#END#"][rng.integers(4) :]
    return "\n".join(
        [*top, "#---Details of Columns:", *details, ruler, *header, ruler, *lines, *end]
    )


def machine_readable(frame, rng):
    widths, lines = _aligned(frame, rng)
    ends = np.cumsum(np.add(widths, 1)) - 1
    details = [
        f"{end - w + 1:4}-{end:3} {_format(name, w):6} {UNITS.get(name, '---'):5} {name:6} Made up"
        for name, w, end in zip(frame, widths, ends, strict=True)
    ]
    row = rng.integers(len(lines))
    lines[row] = rng.choice([" " + lines[row], lines[row].removeprefix(" "), " \n" + lines[row]])
    rule = "-" * 80
    top = ["Title: Made up", "=" * 80, "Byte-by-byte Description of file: t.txt", rule]
    return "\n".join([*top, " Bytes Format Units Label Explanations", rule, *details, rule, *lines])


def latex(frame, rng):
    typeset = {"BJD": r"BJD$_{\rm TDB}$", "e_RV": r"$\sigma_{\mathrm{RV}}$"}
    names = [typeset.get(name, name) for name in frame]
    speed = str(rng.choice([r"(m\,s$^{-1}$)", r"[\ms]", r"m~s$^{-1}$", r"($\mathrm{m\,s^{-1}}$)"]))
    units = [speed if UNITS.get(name) == "m/s" else "" for name in frame]
    minus = str(rng.choice(["-", "$-$", "--"]))
    rows = [[minus + c[1:] if c[0] == "-" else c for c in row] for row in _cells(frame)]
    rows[0][0] += str(rng.choice(["", r"\tablenotemark{a}", "$^{a}$", r"$^\dagger$"]))
    body = " \\\\ % checked & kept\n".join(map(" & ".join, rows))
    if rng.random() < 0.5:
        head = " \\\\\n".join(" &\n".join(rf"\colhead{{{c}}}" for c in r) for r in (names, units))
        start = r"\begin{deluxetable}{lrr}" "\n" r"\tablecaption{Made up\label{tab:rv}}"
        return (
            f"{start}\n\\tablehead{{{head}}}\n\\startdata\n{body}\n\\enddata\n\\end{{deluxetable}}"
        )
    head = "".join(" & ".join(row) + " \\\\\n" for row in (names, units))
    start = "\\begin{table}\n\\caption{Made up}\n\\begin{tabular}{@{}lrr@{}}\n\\hline\\hline\n"
    return f"{start}{head}\\hline\n{body} \\\\\n\\hline\n\\end{{tabular}}\n\\end{{table}}"


def _through_astropy(form):
    def write(frame, rng):
        out = io.BytesIO() if form in ("fits", "votable") else io.StringIO()
        table = Table.from_pandas(frame)
        table["RV"].unit = table["e_RV"].unit = "m/s"
        table.write(out, format=form)
        return out.getvalue()

    return write


WRITERS = {
    writer.__name__: writer
    for writer in (delimited, tabs_and_spaces, rdb, vizier, machine_readable, latex)
} | {form: _through_astropy(form) for form in ("ascii.ecsv", "ascii.ipac", "fits", "votable")}


_ROW = "2456004.5 1.5 1.2\n"
# For each limit, a file well past it.
ABSURD = {
    "bytes": lambda limit: gzip.compress(b" " * (limit // 25)) * 400,
    "characters in a line": lambda limit: _ROW + "1.5 " * 5 * limit,
    "lines": lambda limit: _ROW + "\n" * 2 * limit,
    "rows": lambda limit: _ROW * (limit * 4 // 3),
    "columns": lambda limit: ("1.5 " * 2 * limit + "\n") * 3,
    "cells": lambda limit: ("1.5," * 499 + "1\n") * (limit // 400),
    "instruments": lambda limit: simulated(3 * limit, tel=np.arange(3 * limit)).to_csv(),
}


def as_bytes(content):
    return content if isinstance(content, bytes) else (content + "\n").encode()
