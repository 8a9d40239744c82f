"""The result of reading."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_spleaf._base.diagnostic import Diagnostic
from pymc_spleaf.io.request import Reading
from pymc_spleaf.io.table import format_list
from pymc_spleaf.io.time_axis import TimeAxis

_ARRAYS = ("t", "rv", "rv_err", "instrument", "instrument_index", "night", "cal_err")


@dataclass(frozen=True, eq=False, repr=False)
class RVData:
    """Radial velocities as `read_rv` returns them: read-only arrays, in the source's row order.

    Attributes
    ----------
    t
        Times in days, as written; full Julian dates if the sources' zero points differ.
    rv, rv_err
        Velocities and their errors, in m/s.
    instrument, instruments, instrument_index
        Each row's instrument; the names in order of first appearance; each row's index into them.
    jitter_group
        The name of each row's jitter: its instrument's, unless `jitter_groups=` chose the row.
    night
        Integer night labels, distinct between instruments.
    cal_err
        Each row's calibration error in m/s, or None.
    columns
        The other columns, in their own units. `data["name"]` gives one as an array.
    description
        What was read, and how.
    time_axis
        The zero point and the standard of `t`.
    diagnostics
        The warnings of the reader.

    Examples
    --------
    >>> data = ps.read_rv(ps.simulate_star())
    >>> data.rv.shape == data.t.shape == (len(data),)
    True
    """

    t: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    instrument: np.ndarray
    instruments: tuple[str, ...]
    instrument_index: np.ndarray
    night: np.ndarray
    cal_err: np.ndarray | None
    description: str
    column_table: pd.DataFrame
    source_locations: np.ndarray | None = (
        None  # where each row stands in its source, such as "line 12"
    )
    time_axis: TimeAxis = field(default_factory=TimeAxis)
    jitter_labels: np.ndarray | None = None  # None if every row has its instrument's jitter
    diagnostics: tuple[Diagnostic, ...] = ()
    # How to read the rows again. `dataclasses.replace` drops it, since the rows may have changed.
    reading: Reading | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        for name in (*_ARRAYS, "jitter_labels"):
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name))
                array.flags.writeable = False
                object.__setattr__(self, name, array)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come back from a pickle writeable.
        self.__dict__.update(state)
        self.__post_init__()

    def set_reading(self, reading: Reading | None) -> None:
        """Record how to read these rows again.

        :meta private:
        """
        object.__setattr__(self, "reading", reading)

    @property
    def jitter_group(self) -> np.ndarray:
        return self.instrument if self.jitter_labels is None else self.jitter_labels

    @property
    def columns(self) -> pd.DataFrame:
        return self.column_table.copy()

    def __contains__(self, name: object) -> bool:
        return name in self.column_table or (
            name in _ARRAYS and getattr(self, str(name)) is not None
        )

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.column_table:
            return self.column_table[name].to_numpy(copy=True)
        if name in self:
            return getattr(self, name)
        names = [name for name in (*_ARRAYS, *self.column_table) if name in self]
        raise KeyError(f"No column {name!r}. There are {format_list(names, 60)}.")

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"RVData with {len(self)} rows\n{self.description}"


def list_jitter_groups(data: RVData) -> list[str]:
    """The instruments, then any groups of their rows that have a jitter of their own."""
    return list(dict.fromkeys([*data.instruments, *np.unique(data.jitter_group).tolist()]))
