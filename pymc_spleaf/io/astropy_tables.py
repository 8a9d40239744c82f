"""Astropy's tables, and the formats that astropy reads, as a `Table`."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.limits import check_shape
from pymc_spleaf.io.table import FOLDED, Table, make_input_error


def _convert_column(column: Any) -> pd.Series:
    from astropy.time import Time

    if isinstance(column, Time):
        column = column.mjd if column.format == "mjd" else column.jd
    values = np.asarray(getattr(column, "unmasked", column))
    if values.ndim != 1:
        return pd.Series(list(values), dtype=object)
    series = pd.Series(values.astype(values.dtype.newbyteorder("=")), copy=False)
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
    return series.mask(mask) if mask.any() else series


def convert_astropy_table(astropy_table: Any, source: str) -> Table:
    check_shape(source, len(astropy_table), len(astropy_table.colnames))
    if type(astropy_table.columns.get("time")).__name__ == "TimeDelta":
        raise make_input_error(source, FOLDED)
    columns = [astropy_table[name] for name in astropy_table.colnames]
    keywords = dict(astropy_table.meta.get("keywords", {}))
    stated = {name: entry.get("value") for name, entry in keywords.items()} | dict(
        astropy_table.meta
    )
    headerless = re.fullmatch(r"(col\d+)+", "".join(astropy_table.colnames)) is not None
    units = {n: str(c.unit) for n, c in enumerate(columns) if getattr(c, "unit", None)}
    times = {
        n: column
        for n, column in enumerate(columns)
        if getattr(column, "scale", None) and hasattr(column, "jd")
    }
    # The times of other formats are full Julian dates, whatever the column is called.
    units |= {n: "MJD" for n, time in times.items() if time.format == "mjd"}
    return Table(
        source,
        pd.DataFrame(dict(enumerate(map(_convert_column, columns))), copy=False),
        ["" if headerless else name for name in astropy_table.colnames],
        np.arange(len(astropy_table)),
        units=units,
        time_scales={n: time.scale.upper() for n, time in times.items()},
        explanations={n: c.info.description or "" for n, c in enumerate(columns)},
        comments=[f"{name} = {value}" for name, value in stated.items() if isinstance(value, str)]
        + list(map(str, astropy_table.meta.get("comments", []))),
        keywords={str(k).upper(): x for k, x in stated.items() if isinstance(x, str | int | float)},
        headerless=headerless,
    )


def _read_primary_header(content: Any) -> dict[str, Any]:
    from astropy.io import fits

    header = fits.Header.fromfile(io.BytesIO(content))
    return {key: value for key, value in header.items() if isinstance(value, str | int | float)}


def read_with_astropy(content: Any, source: str, form: str) -> Table:
    from astropy.table import Table as AstropyTable

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            astropy_table = AstropyTable.read(
                io.BytesIO(content) if isinstance(content, bytes) else content, format=form
            )
            primary_header = _read_primary_header(content) if form == "fits" else {}
    except Exception as error:  # astropy's readers raise many types
        name = form.removeprefix("ascii.").upper()
        raise make_input_error(
            source, f"not a valid {name} table ({error}). Repair it, or save it as CSV."
        ) from None
    table = convert_astropy_table(astropy_table, source)
    table.keywords = primary_header | table.keywords
    if isinstance(content, list):
        filled = [n for n, line in enumerate(content, start=1) if line.strip()]
        table.line_numbers, table.line_word = (
            np.array(filled[len(filled) - len(astropy_table) :]),
            "line",
        )
    return table
