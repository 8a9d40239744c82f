"""The steps that every reader shares: from sources to rows on one time axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_spleaf.io.limits import check_limit
from pymc_spleaf.io.request import Source
from pymc_spleaf.io.rows import SourceRows, read_rows
from pymc_spleaf.io.rules import find_excluded_lines
from pymc_spleaf.io.schema import Schema
from pymc_spleaf.io.sources import load_table
from pymc_spleaf.io.table import ReadLog, Table, format_list, make_input_error
from pymc_spleaf.io.time_axis import TimeSeries, align_times


def load_tables(sources: list[Source], schema: Schema) -> list[Table]:
    names = [source.name for source in sources]
    tables = []
    for number, source in enumerate(sources, start=1):
        label = source.name if source.name and names.count(source.name) == 1 else number
        suffix = f" {label}" if len(sources) > 1 else ""
        tables.append(load_table(source.content, schema, source.options["encoding"], suffix))
        where = format_list(table.source for table in tables)
        check_limit(where, "rows", sum(len(table.cells) for table in tables))
    return tables


@dataclass(frozen=True)
class Pipeline:
    """A schema, and the steps that are particular to its kind of observation."""

    schema: Schema
    # Brings one source's values to the kind's units. Its flag says whether to check them.
    convert: Callable[[SourceRows, ReadLog, bool], None]
    # Sees all sources together, before their times are aligned.
    combine: Callable[[list[SourceRows], ReadLog], None] = lambda *_: None

    def read(
        self, inputs: Sequence[tuple[Source, Table]], exclude: Any, log: ReadLog
    ) -> list[SourceRows]:
        """Return each source's rows, less those that the rules in `exclude` select."""
        excluded = [np.array([], int)] * len(inputs)
        if exclude is None:
            return self._read_once(inputs, excluded, log, check_values=True)
        # The rules see a first reading of all the rows. The second is of the rest, so that an
        # excluded row causes no error and no warning.
        parts, rule_log = self._read_once(inputs, excluded, ReadLog(), False), ReadLog()
        excluded = find_excluded_lines(parts, exclude, rule_log)
        kept = [n for n, part in enumerate(parts) if len(excluded[n]) < len(part.rows)]
        parts = self._read_once([inputs[n] for n in kept], [excluded[n] for n in kept], log, True)
        log.lines += rule_log.lines
        log.diagnostics += rule_log.diagnostics
        return parts

    def _read_once(
        self,
        inputs: Sequence[tuple[Source, Table]],
        excluded: list[np.ndarray],
        log: ReadLog,
        check_values: bool,
    ) -> list[SourceRows]:
        parts = []
        for (source, table), lines in zip(inputs, excluded, strict=True):
            parts.append(read_rows(table, source, self.schema, log, lines, check_values))
            self.convert(parts[-1], log, check_values)
        stars = [source.options["star"] for source, _ in inputs]
        stars = [star for star in stars if star is not None and star is not False]
        if stars and not any(part.star_columns for part in parts):
            problem = f"star={str(stars[0])!r} was given, but no column names stars."
            raise make_input_error(format_list(part.source for part in parts), problem)
        self.combine(parts, log)
        is_sensitive = self.schema.is_timing_sensitive and check_values
        series = [
            TimeSeries(part.source, part.rows["time"].to_numpy(), part.time_axis, is_sensitive)
            for part in parts
        ]
        series = align_times(series, log)
        axis = series[0].axis
        if len({one.axis.standard for one in series}) > 1:
            axis = replace(axis, standard=None)
        for part, one in zip(parts, series, strict=True):
            part.rows["time"], part.time_axis = one.t, axis
        return parts
