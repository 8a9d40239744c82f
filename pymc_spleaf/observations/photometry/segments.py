"""Divides a source's rows into products and nights, and converts each to relative flux."""

import numpy as np
import pandas as pd

from pymc_spleaf.io.cells import parse_numbers
from pymc_spleaf.io.names import KNOWN_OFFSETS, normalize_name
from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.table import ReadLog, Table
from pymc_spleaf.io.times import get_daylight_gap
from pymc_spleaf.observations.photometry import exposures
from pymc_spleaf.observations.photometry import flux as flux_units
from pymc_spleaf.observations.photometry.quality import get_mission, infer_mission

MIN_ROW_COUNT = 5  # in a segment
MIN_PRODUCT_ROW_COUNT = 20  # in a typical product of a stacked table, and in a typical night
MAX_NIGHT_COUNT = 50  # more nights are a monitoring campaign, whose levels are its signal
NIGHT_GAP, MAX_NIGHT_LENGTH, MIN_DAYLIGHT = 0.3, 0.7, 0.35  # days
# In days, of a TESS sector and of a Kepler quarter or K2 campaign.
MAX_SECTOR_LENGTH = {"tess": 29.0, "kepler": 98.0}
MIN_SECTOR_GAP = 0.1  # days
MAX_LEVEL_RATIO = 1.05  # of nights that share one normalisation


def _name_instruments(part: SourceRows) -> pd.Series:
    keywords = part.table.keywords
    default = keywords.get("MISSION") or keywords.get("TELESCOP") or part.table.stem or "photometry"
    codes, labels = pd.factorize(part.rows["instrument"])
    names = [part.request.name or label or str(default).strip() for label in labels]
    by_row = pd.Series(np.array(names, object)[codes], part.rows.index, object)
    return (
        (by_row + " " + part.get_labels("band")).str.strip() if "band" in part.columns else by_row
    )


def _split_products(t: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each product in a table that stacks several of the same dates."""
    piece = np.cumsum(np.diff(t, prepend=-np.inf) < 0)
    if 0 < piece[-1] < MAX_NIGHT_COUNT and np.bincount(piece).min() >= MIN_PRODUCT_ROW_COUNT:
        # In time order, products of the same dates alternate within a cadence.
        order = np.argsort(t, kind="stable")
        is_switch = (np.diff(piece[order]) != 0) & (np.diff(t[order]) < exposures.MAX_CADENCE)
        if is_switch.sum() > MIN_PRODUCT_ROW_COUNT:
            return np.split(np.arange(len(t)), np.flatnonzero(np.diff(piece)) + 1)
    return [np.arange(len(t))]


def _is_within_header_range(table: Table, t: np.ndarray) -> bool | None:
    """Return whether TSTART and TSTOP enclose `t`, or None if that is unknown."""
    start, stop = map(table.keywords.get, ("TSTART", "TSTOP"))
    if not isinstance(start, int | float) or not isinstance(stop, int | float):
        return None
    shift = next(
        (x for x in (0, *KNOWN_OFFSETS.values()) if t.min() - 1 < start + x < t.max()), None
    )
    if shift is None:
        return True if start - 1 < t.min() and t.max() < stop + 1 else None
    return bool(start - 1 < t.min() - shift and t.max() - shift < stop + 1)


def _find_sector_starts(table: Table, t: np.ndarray, mission: str) -> list[int]:
    """Return the index in the sorted times `t` of the first row of each sector after the first."""
    if mission not in MAX_SECTOR_LENGTH or _is_within_header_range(table, t):
        return []
    max_length, gaps = MAX_SECTOR_LENGTH[mission], np.diff(t, prepend=t[0])
    candidates = np.flatnonzero(gaps[: 1 - MIN_ROW_COUNT] > MIN_SECTOR_GAP)
    starts = [0]
    while (candidates := candidates[candidates >= starts[-1] + MIN_ROW_COUNT]).size:
        start_time = t[starts[-1]]
        in_range = candidates[t[candidates - 1] - start_time <= max_length]
        long_gaps = in_range[gaps[in_range] > max_length / 2]
        # A gap in the middle of a sector is as long as one between consecutive sectors.
        late_gaps = in_range[t[in_range] - start_time > 0.8 * max_length]
        if long_gaps.size:
            starts.append(long_gaps[0])
        elif t[-1] - start_time <= max_length:
            break
        elif late_gaps.size:
            starts.append(late_gaps[gaps[late_gaps].argmax()])
        else:
            starts.append(in_range[-1] if in_range.size else candidates[0])
    return starts[1:]


def _split_sectors(part: SourceRows, product: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each sector in a product that concatenates several."""
    if part.request.options["segment"] is not None or "segment" in part.columns:
        return [product]
    t, instrument = part.rows["time"].to_numpy()[product], part.rows["instrument"].iloc[product[0]]
    order = np.argsort(t, kind="stable")
    t = t[order]
    starts = _find_sector_starts(part.table, t, infer_mission(part, instrument, t))
    return sorted(np.split(product[order], starts), key=np.min) if starts else [product]


def _spans_several_sectors(part: SourceRows, instrument: str) -> bool:
    t = np.sort(part.rows["time"].to_numpy())
    if (is_within := _is_within_header_range(part.table, t)) is not None:
        return not is_within
    max_length = MAX_SECTOR_LENGTH.get(infer_mission(part, instrument, t), np.inf)
    return bool(np.ptp(t) > max_length or np.diff(t).max() > max_length / 2)


def _split_nights(t: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
    """Return each sorted time's night, and the divisor of the flux.

    All rows are night 0 unless they are a few nights of many rows. Windows that were cut from a
    spacecraft's curve are told from nights by their equal levels and by their times of day.
    """
    starts = np.flatnonzero(np.diff(t, prepend=-np.inf) > NIGHT_GAP)
    counts = np.diff(starts, append=len(t))
    if (
        len(starts) <= MAX_NIGHT_COUNT
        and np.max(t[starts + counts - 1] - t[starts]) <= MAX_NIGHT_LENGTH
        and np.median(counts) >= MIN_PRODUCT_ROW_COUNT
    ):
        # A night of too few rows for a baseline joins the one before it.
        night = np.repeat(np.maximum(np.cumsum(counts >= MIN_ROW_COUNT) - 1, 0), counts)
        medians = pd.Series(flux).groupby(night).median().to_numpy()
        if medians.max() > MAX_LEVEL_RATIO * medians.min():
            return night, medians[night]
        if get_daylight_gap(t) > MIN_DAYLIGHT:
            return night, float(np.median(flux))
    return np.zeros(len(t), np.int8), float(np.median(flux))


def _get_dilution(part: SourceRows, instrument: str) -> float:
    """Return the fraction of the flux that is from other stars, and has not been removed."""
    table, dilution = part.table, part.request.options["dilution"]
    dilution = dilution.get(instrument) if isinstance(dilution, dict) else dilution
    name = normalize_name(table.names[part.columns["flux"]])
    origin = normalize_name(str(table.keywords.get("FLUX_ORIGIN"))) if name == "flux" else name
    if dilution is None:
        has_crowding = origin == "sapflux" and "CROWDSAP" in table.keywords
        if has_crowding and _spans_several_sectors(part, instrument):
            raise table.error(
                "the SAP flux spans several sectors, but the header has the CROWDSAP of only one. "
                "Give each sector as a source of its own, such as a LightCurveCollection without "
                "stitch(), or give dilution=."
            )
        crowding = table.keywords.get("CROWDSAP", 1.0)
        is_crowded = origin == "sapflux" and isinstance(crowding, float) and 0 < crowding < 1
        return 1 - crowding if is_crowded else 0.0
    if not isinstance(dilution, int | float) or not 0 <= dilution < 1:
        raise table.error(f"{dilution=} must be a fraction of the flux, from 0 to under 1.")
    return float(dilution)


def _complete_errors(
    where: str, flux: np.ndarray, errors: np.ndarray, written: np.ndarray, log: ReadLog
) -> np.ndarray:
    """Return relative errors, with the scatter in place of missing ones and of placeholders."""
    if (errors < 0).any():
        raise ValueError(f"{where}: an error is negative. Choose another column with flux_err=.")
    scatter, has_error = flux_units.estimate_scatter(flux), errors > 0
    if has_error.any() and flux_units.are_placeholders(
        errors[has_error], written[has_error], scatter
    ):
        log.warn(
            where,
            f"the errors, about {1e6 * np.median(errors[has_error]):.3g} ppm, do not describe a "
            f"scatter of {1e6 * scatter:.3g} ppm between neighbours, which replaces them.",
        )
        return np.full(len(flux), scatter)
    if has_error.all():
        return errors
    default = np.median(errors[has_error]) if has_error.any() else scatter
    if not default > 0:
        raise ValueError(f"{where}: it has no errors, and no scatter to give them.")
    log.info(f"{np.sum(~has_error)} have no error, and get {1e6 * default:.3g} ppm.")
    return np.where(has_error, errors, default)


def _get_exposures(
    part: SourceRows, rows: pd.DataFrame, is_alone: bool, log: ReadLog
) -> np.ndarray:
    table, option, t = part.table, part.request.options["exposure"], rows["time"].to_numpy()
    values = np.full(len(t), np.nan)
    if "exposure" in part.columns:
        column = part.columns["exposure"]
        if option is None or isinstance(option, str):
            values = exposures.convert_exposure_column(
                table, column, rows["exposure"].to_numpy(), t
            )
    elif option is None and "cadenceno" in (names := [*map(normalize_name, table.names)]):
        numbers = parse_numbers(table.cells[names.index("cadenceno")], None)[0][rows.index]
        subsampled = exposures.infer_subsampled_exposures(table, t, numbers)
        values = values if subsampled is None else subsampled
    if isinstance(option, str) and not np.isnan(values).any():
        fraction = 1.0
    elif option is not None and not isinstance(option, str):
        values, fraction = np.full(len(t), exposures.parse_exposure(table, option)), 1.0
    else:
        grid = np.unique(part.all_times[np.isfinite(part.all_times)] if is_alone else t)
        stated = values
        values, fraction = exposures.infer_exposures(table, t, grid, stated)
        if (is_replaced := stated > values).any() and "exposure" in part.columns:
            column = part.columns["exposure"]
            log.warn(
                part.source,
                f"{table.title(column)} gives {exposures.DAY * np.median(stated[is_replaced]):g} "
                f"s, which exceeds the row spacing, so it was ignored in {is_replaced.sum()} "
                f"rows. exposure={table.argument(column)} uses it.",
            )
    seconds = np.unique(np.round(exposures.DAY * np.quantile(values, [0, 1]), 1))
    basis = {0: "from the spacing of the rows", 1: "as stated"}
    basis_text = basis.get(fraction, "as stated where the spacing of the rows agrees")  # type: ignore[call-overload]
    log.info(f"Exposure: {' to '.join(f'{x:g}' for x in seconds)} s, {basis_text}.")
    return values


def _convert_product(
    part: SourceRows, rows: pd.DataFrame, is_alone: bool, log: ReadLog, check_values: bool
) -> dict[str, np.ndarray | float]:
    """Return the new columns of one product's rows, which are in time order."""
    table, options, instrument = part.table, part.request.options, rows["instrument"].iloc[0]
    where = f"The light curve {instrument} in {part.source}"
    values, written = rows["flux"].to_numpy(), rows["flux_err"].to_numpy()
    unit, is_assumed = flux_units.detect_unit(table, part.columns["flux"], values, options["unit"])
    flux, error_factor = flux_units.convert_to_flux(values, unit)
    has_segments = options["segment"] is not None or "segment" in part.columns
    night, level = np.zeros(len(rows), np.int8), np.median(flux)
    if not has_segments and not get_mission(table, instrument):
        night, level = _split_nights(rows["time"].to_numpy(), flux)
    level = 1.0 if unit == "normalized" else level
    if "flux_err" in part.columns:
        own_factor = flux_units.get_error_factor(table, part.columns, unit, flux, level)
        error_factor = error_factor if own_factor is None else own_factor
    if not np.min(level) > 0:
        raise ValueError(f"{where}: the flux is not positive.")
    flux, errors = flux / level, written * error_factor / level
    columns = {"flux": flux, "flux_err": errors, "night": night, "is_unit_assumed": is_assumed}
    if not check_values:
        return columns
    if len(rows) < MIN_ROW_COUNT:
        raise ValueError(f"{where}: {len(rows)} usable rows are too few.")
    nights = f" in {night.max() + 1} nights" * bool(night.any())
    divisor = "each night's median" if np.ndim(level) else f"{level:.6g}"
    log.info(f"{instrument}: {len(rows)} rows{nights}, in the unit {unit!r}, divided by {divisor}.")
    return columns | {
        "flux_err": _complete_errors(where, flux, errors, written, log),
        "exposure": _get_exposures(part, rows, is_alone, log),
        "dilution": _get_dilution(part, instrument),
    }


def convert_source(part: SourceRows, log: ReadLog, check_values: bool) -> None:
    """Give the rows relative fluxes, errors and exposures, and number their products and nights."""
    rows = part.rows
    rows["instrument"] = _name_instruments(part)
    if "flux_err" not in rows:
        rows["flux_err"] = np.nan
    t, keys = rows["time"].to_numpy(), [rows["instrument"]]
    keys += [part.get_labels("segment")] if "segment" in part.columns else []
    groups = sorted(rows.groupby(keys, sort=False).indices.values(), key=lambda group: group[0])
    products = [group[own] for group in groups for own in _split_products(t[group])]
    products = [sector for product in products for sector in _split_sectors(part, product)]
    converted: dict[str, np.ndarray] = {}
    for number, product in enumerate(products):
        if not np.all(np.diff(t[product]) >= 0):
            product = product[np.argsort(t[product], kind="stable")]
        is_whole = len(product) == len(t) and np.all(np.diff(product) == 1)
        own = rows if is_whole else rows.iloc[product]
        columns = _convert_product(part, own, len(products) == 1, log, check_values)
        for name, values in (columns | {"product": np.int32(number)}).items():
            if name not in converted:
                converted[name] = np.empty(len(rows), np.asarray(values).dtype)
            converted[name][product] = values
    del columns, values
    while converted:
        name, values = converted.popitem()
        rows[name] = values
