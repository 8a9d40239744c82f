"""What a kind of observation tells the pipeline about its columns."""

import re
from collections.abc import Collection, Mapping
from typing import ClassVar

import numpy as np

from pymc_spleaf.io.names import Tiers, normalize_name
from pymc_spleaf.io.table import Table

type Columns = dict[str, int]  # the index of each role's column


class Schema:
    """The roles of a table's columns. A subclass sets the attributes, and may override methods."""

    reader: ClassVar[str]  # the public function, for messages
    # Each role's label in messages. The first three are the main roles: time, value and error.
    labels: ClassVar[Mapping[str, str]]
    # Each role's normalised column names. An earlier tier takes precedence over a later one.
    names: ClassVar[Mapping[str, Tiers]]
    required_roles: ClassVar[tuple[str, ...]]  # a row that lacks one of them is dropped
    numeric_roles: ClassVar[tuple[str, ...]]
    column_options: ClassVar[tuple[str, ...]]  # the roles that a user may choose a column for
    other_options: ClassVar[tuple[str, ...]]  # the reader's further options for one source
    unit_pattern: ClassVar[re.Pattern[str]]  # a cell in a row of units
    # Whether the series measures times to well under the nine minutes of a barycentric correction.
    is_timing_sensitive: ClassVar[bool] = False
    # Whether a comment is the header if it names only the time.
    accepts_partial_header: ClassVar[bool] = False
    expects_missing_rows: ClassVar[bool] = False  # if so, they are dropped with no warning
    may_be_in_years: ClassVar[bool] = True

    def __init__(self) -> None:
        self.main_roles = tuple(self.labels)[:3]
        self.value_role = self.main_roles[1]
        # A name belongs to the first role that lists it.
        roles = reversed(list(self.names.items()))
        self._roles = {name: role for role, tiers in roles for tier in tiers for name in tier}

    def get_role(self, name: str) -> str | None:
        return self._roles.get(normalize_name(name))

    def get_main_roles(self, names: list[str]) -> list[str]:
        """Return which of the main roles the names hold, in their order."""
        roles = map(self.get_role, names)
        return list(dict.fromkeys(role for role in roles if role and role in self.main_roles))

    def get_name_tiers(self, role: str, table: Table, columns: Columns) -> list[Collection[str]]:
        """Return the names to look for, given the `columns` that are assigned already."""
        return list(self.names[role])

    def get_positional_columns(self, table: Table, first: int) -> Columns:
        """Return the columns of a table that has no header, and whose numbers start at `first`."""
        return dict(zip(self.main_roles, range(first, len(table.names)), strict=False))

    def check_positional_columns(self, table: Table, columns: Columns, assumed: list[str]) -> None:
        """Raise ValueError if the values contradict the position of an `assumed` role."""

    def infer_instrument_column(self, table: Table, used: Collection[int]) -> int | None:
        """Return a column whose values, rather than its name, show it to hold instruments."""
        return None

    def mask_missing_values(self, table: Table, column: int, values: np.ndarray) -> np.ndarray:
        """Return the value column's `values`, with NaN for the sentinels of this kind of data."""
        return values

    def find_flagged_rows(self, table: Table, columns: Columns, options: dict) -> np.ndarray:
        """Return a mask of the rows to drop for their quality."""
        return np.zeros(len(table.cells), bool)
