"""`read_photometry`: from one or several sources to `Photometry`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf.io.columns import find_requested_column
from pymc_spleaf.io.limits import check_limit
from pymc_spleaf.io.photometry_data import Photometry
from pymc_spleaf.io.pipeline import Pipeline, load_tables
from pymc_spleaf.io.request import CoordinatesLike, SourceLike, list_sources, record_reading
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, format_list
from pymc_spleaf.observations.photometry.overlaps import Product, find_distinct_rows
from pymc_spleaf.observations.photometry.quality import infer_mission
from pymc_spleaf.observations.photometry.schema import SCHEMA
from pymc_spleaf.observations.photometry.segments import convert_source


def _read_regressors(parts: list[SourceRows]) -> dict[str, np.ndarray]:
    """A column that is asked of all sources need be in only one of them."""
    by_name: dict[str, list[np.ndarray]] = {}
    errors: dict[Any, ValueError] = {}
    satisfied = set()
    for index, part in enumerate(parts):
        choices = part.request.options["regressors"]
        for choice in np.atleast_1d(np.array([] if choices is None else choices, object)).tolist():
            try:
                column = find_requested_column(part.table, "regressors", choice)
            except ValueError as error:
                if "regressors" in part.request.own:
                    raise
                errors[choice] = error
                continue
            values = part.parse_column(column)
            if values.dtype.kind not in "iufb" or values.isna().all():
                raise part.table.error(f"the regressor {choice!r} is not a column of numbers.")
            if column == part.columns["flux"]:
                raise part.table.error(f"the regressor {choice!r} is the flux itself.")
            name = part.table.names[column] or f"column_{column}"
            blanks = [np.full(len(one.rows), np.nan) for one in parts]
            by_name.setdefault(name, blanks)[index] = values.to_numpy(float)
            satisfied.add(choice)
    for choice in errors.keys() - satisfied:
        raise errors[choice]
    return {name: np.concatenate(pieces) for name, pieces in by_name.items()}


def _list_products(parts: list[SourceRows]) -> list[Product]:
    products, offset = [], 0
    for part in parts:
        t, flux, exposure = (part.rows[name].to_numpy() for name in ("time", "flux", "exposure"))
        is_named = bool(part.request.name or part.columns.keys() & {"instrument", "band"})
        has_given_exposure = part.request.options["exposure"] is not None
        for rows in part.rows.groupby("product").indices.values():
            rows = rows[np.argsort(t[rows], kind="stable")]
            instrument = part.rows["instrument"].iloc[rows[0]]
            mission = infer_mission(part, instrument, t[rows])
            facts = part.source, instrument, mission, is_named, has_given_exposure
            products.append(Product(*facts, offset + rows, t[rows], flux[rows], exposure[rows]))
        offset += len(t)
    return products


def _name_segments(rows: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's segment, and their names in order of first appearance."""
    index = rows.groupby(["source", "product", "night"], sort=False).ngroup().to_numpy()
    instruments = rows["instrument"].iloc[np.unique(index, return_index=True)[1]]
    numbers = instruments.groupby(instruments).cumcount() + 1
    names = instruments.mask(
        instruments.duplicated(keep=False), instruments + " " + numbers.astype(str)
    )
    return index, tuple(names)


def _equalize_dilution(rows: pd.DataFrame, log: ReadLog) -> dict[str, float]:
    """Rescale an instrument's sectors to their mean dilution, which the model has one of."""
    if not rows["dilution"].any():
        return {}
    by_instrument = rows.groupby("instrument", sort=False)["dilution"]
    dilution = by_instrument.mean().round(6)
    if (by_instrument.nunique() > 1).any():
        scale = (1 - rows["instrument"].map(dilution)) / (1 - rows["dilution"])
        rows["flux"], rows["flux_err"] = 1 + (rows["flux"] - 1) * scale, rows["flux_err"] * scale
    dilution = dilution[dilution > 0]
    fractions = format_list(f"{name} {fraction:.3g}" for name, fraction in dilution.items())
    log.info(f"The fraction of the flux from other stars, which sets the dilution: {fractions}.")
    return {str(name): float(fraction) for name, fraction in dilution.items()}


def read_photometry(
    source: SourceLike,
    *,
    time: str | int | None = None,
    flux: str | int | None = None,
    flux_err: str | int | None = None,
    instrument: str | int | None = None,
    segment: str | int | None = None,
    flags: str | int | None = None,
    unit: str | None = None,
    exposure: float | str | None = None,
    dilution: float | Mapping[str, float] | None = None,
    regressors: str | Sequence[str | int] | None = None,
    exclude: str | Sequence[str] | None = None,
    star: str | int | None = None,
    encoding: str | None = None,
    time_zero: float | str | None = None,
    time_standard: str | None = None,
    coordinates: CoordinatesLike | None = None,
) -> Photometry:
    """Read light curves as relative fluxes, without the rows that are flagged as bad.

    Parameters
    ----------
    source : path, DataFrame, astropy table, lightkurve object, list or dict
        One source, a list of them, or a dict of them by instrument. Within either,
        ``{"file": source, "time_zero": "btjd"}`` gives a source options of its own.
    time, flux, flux_err, instrument, segment, flags : str or int, optional
        A column's name, or its index from 0. By default columns are recognised by their usual
        names. False leaves one of the last four unused; ``segment=False`` also keeps nights
        together.
    unit : str, optional
        "flux", "mag", "mmag", "normalized" for a flux that is not to be divided by its median, or
        for changes about 0: "relative", "percent", "ppt" or "ppm".
    exposure : float or str, optional
        In days, or a column's name. By default as the source states it, if the spacing of the rows
        agrees, and else that spacing.
    dilution : float or dict, optional
        The fraction of the flux that comes from other stars, or that by instrument. By default it
        is 1 - CROWDSAP for a flux that has not been corrected, and else 0.
    regressors : str or list, optional
        Columns that `fit` detrends against.
    exclude, star, encoding, time_zero, time_standard, coordinates : optional
        As in `read_rv`. In a rule, ``flux`` and ``flux_err`` are relative.

    Returns
    -------
    Photometry
        Its `description` says what was done.

    Raises
    ------
    ValueError
        If the input is ambiguous or invalid. The message names the argument that resolves it.

    Examples
    --------
    >>> import pandas as pd
    >>> t = 2000 + np.arange(100) / 720
    >>> table = pd.DataFrame({"btjd": t, "flux": 500 + np.sin(t**2), "flux_err": 0.1})
    >>> photometry = ps.read_photometry(table, exclude="time > 2000.1")
    >>> len(photometry), float(photometry.t[0])
    (73, 2459000.0)
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    source = [source] if isinstance(source, Mapping) and "file" in source else source
    sources, log = list_sources(source, options, SCHEMA), ReadLog()
    tables = load_tables(sources, SCHEMA)
    inputs = list(zip(sources, tables, strict=True))
    parts = Pipeline(SCHEMA, convert_source).read(inputs, exclude, log)
    reading = record_reading(source, options, sources, tables)
    regressor_values = _read_regressors(parts)
    del inputs, tables
    for part in parts:  # a long file's cells take more memory than all that follows
        part.table = replace(part.table, cells=pd.DataFrame())
    products = _list_products(parts)
    check_limit(format_list(part.source for part in parts), "instruments", len(products))
    kept = find_distinct_rows(products, log)
    del products
    regressor_values = {name: values[kept] for name, values in regressor_values.items()}
    rows = pd.concat(
        [part.rows.assign(source=n) for n, part in enumerate(parts)], ignore_index=True
    )
    rows = rows if len(kept) == len(rows) else rows.iloc[kept].copy()
    dilutions, axis = _equalize_dilution(rows, log), parts[0].time_axis
    instrument_index, instruments = pd.factorize(rows["instrument"])
    segment_index, segments = _name_segments(rows)
    return Photometry(
        t=rows["time"].to_numpy() + (axis.zero_point or 0),
        flux=rows["flux"].to_numpy(),
        flux_err=rows["flux_err"].to_numpy(),
        exposure=rows["exposure"].to_numpy(),
        instruments=tuple(map(str, instruments)),
        instrument_index=instrument_index,
        segments=segments,
        segment_index=segment_index,
        description=log.publish(),
        time_axis=axis if axis.zero_point is None else replace(axis, zero_point=0.0),
        regressors=regressor_values,
        dilution=dilutions,
        diagnostics=tuple(log.diagnostics),
        reading=reading,
        assumed_flux_instruments=tuple(rows["instrument"][rows["is_unit_assumed"]].unique()),
    )
