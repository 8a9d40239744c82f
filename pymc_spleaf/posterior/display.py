"""A DataFrame that prints every digit it holds."""

from typing import Any

import numpy as np
import pandas as pd


def _count_decimals(value: float) -> int:
    return len(np.format_float_positional(value, trim="-").partition(".")[2])


def _is_estimate(column: Any) -> bool:
    return column in ("mean", "sd") or str(column).startswith("hdi_")


class SummaryColumn(pd.Series):
    @property
    def _constructor(self) -> type[SummaryColumn]:
        return SummaryColumn

    @property
    def _constructor_expanddim(self) -> type[SummaryTable]:
        return SummaryTable

    def __repr__(self) -> str:
        return self.to_string(float_format=str, name=True, dtype=True, max_rows=200)


class SummaryTable(pd.DataFrame):
    """Formats by row: pandas' six digits per column are too few for a transit time."""

    @property
    def _constructor(self) -> type[SummaryTable]:
        return SummaryTable

    @property
    def _constructor_sliced(self) -> type[SummaryColumn]:
        return SummaryColumn

    def as_text(self) -> pd.DataFrame:
        estimates = [_is_estimate(column) for column in self.columns]
        rows = []
        for row in pd.DataFrame(self).to_numpy(dtype=object):
            decimals = [_count_decimals(x) if isinstance(x, float) else None for x in row]
            # A row's estimates share their decimals, so that 1.60 keeps its zero.
            shared_decimals = max(
                (d or 0 for d, e in zip(decimals, estimates, strict=True) if e), default=0
            )
            cells = zip(self.columns, row, decimals, estimates, strict=True)
            rows.append(
                [
                    x
                    if d is None
                    else f"{x:.{shared_decimals if e else max(d, 3 * (c == 'r_hat'))}f}"
                    for c, x, d, e in cells
                ]
            )
        return pd.DataFrame(rows, index=self.index, columns=self.columns, dtype=object)

    def _format_table(self, options: dict[str, Any]) -> pd.DataFrame:
        custom = options.get("float_format") or options.get("formatters")
        return pd.DataFrame(self) if custom else self.as_text()

    def __repr__(self) -> str:
        return self.as_text().to_string(max_rows=200)

    def _repr_html_(self) -> str:
        return self.as_text().to_html(max_rows=200, notebook=True)

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        return self._format_table(options).to_string(*arguments, **options)

    def to_html(self, *arguments: Any, **options: Any) -> Any:
        return self._format_table(options).to_html(*arguments, **options)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        return self._format_table(options).to_latex(*arguments, **options)

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        return self.as_text().to_markdown(*arguments, **{"disable_numparse": True} | options)
