"""The table of priors."""

import re
from collections import defaultdict

from pymc_spleaf.reporting import formatting, symbols
from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.latex import escape_latex
from pymc_spleaf.reporting.section import Cell, Label, Section, Table

COLUMNS = r"p{0.42\textwidth}p{0.52\textwidth}"
RAGGED_RIGHT = r"\rightskip=0pt plus 8em\relax "  # starts a cell that is not justified
MAX_LISTED_NAMES = 6
LONG_NUMBER = re.compile(r"\b[1-9]\d*\.\d{10,}(?!\d|e)")
# A power of x, a number's exponent, or its minus sign.
MATH_PATTERN = re.compile(r"(x\^-?[\d.]+|(?<=\d)e[+-]\d+|(?<![\w.])-(?=[\dπ]))")


def build_section(context: ReportContext) -> Section | None:
    fit = context.fit
    if fit is None:
        return None
    # The planets, instruments or regressors that have the same prior share a row.
    owners: dict[symbols.Quantity, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for parameter, prior in fit.priors.items():
        quantity, owner = _resolve_parameter(parameter, fit)
        owners[quantity][prior].append(owner)
    rows: list[list[Cell]] = []
    for quantity, by_prior in owners.items():
        for prior, names in by_prior.items():
            is_all = len(by_prior) == 1 and len(names) > MAX_LISTED_NAMES
            owner_label = "each" if is_all else formatting.format_list(names)
            text, latex = symbols.format_label(quantity, owner_label)
            rows.append([Label(text, RAGGED_RIGHT + latex), _typeset_prior(prior)])
    caption = f"The priors for {context.title}."
    table = Table(["Parameter", "Prior"], rows, caption=caption, columns=COLUMNS)
    return Section("priors", "Priors", [table])


def _resolve_parameter(parameter: str, fit: PosteriorView) -> tuple[symbols.Quantity, str]:
    """Return the quantity of `parameter`, and its planet, instrument or regressor."""
    for planet in fit.planet_names:
        key = parameter.removeprefix(f"{planet}_")
        if key != parameter and key in symbols.PLANET_QUANTITIES:
            quantity = symbols.PLANET_QUANTITIES[key]
            return quantity._replace(unit="rad") if key == "omega" else quantity, planet
    name, index = symbols.split_label(parameter)
    return symbols.get_quantity(name), index


def _typeset_prior(prior: str) -> Label:
    """Typeset a prior's description with Greek letters, and LaTeX powers and minus signs."""
    text = LONG_NUMBER.sub(lambda number: f"{round(float(number[0]), 9):.13g}", prior)
    for word, letter in (("mu", "μ"), ("sigma", "σ"), ("pi", "π")):
        text = re.sub(rf"(?<=[(\s-]){word}(?=[=,)])", letter, text)
    pieces = MATH_PATTERN.split(text)
    pieces[::2] = map(escape_latex, pieces[::2])
    pieces[1::2] = map(_to_latex_math, pieces[1::2])
    return Label(text, RAGGED_RIGHT + "".join(pieces))


def _to_latex_math(piece: str) -> str:
    if piece == "-":
        return "$-$"
    if piece.startswith("x^"):
        return f"$x^{{{piece[2:]}}}$"
    return rf"${{}}\times 10^{{{int(piece[1:])}}}$"
