"""How much input is taken. Each limit is checked before the work that it guards."""

LIMITS = {
    "bytes": 250_000_000,
    "characters in a line": 100_000,
    "lines": 3_000_000,
    "rows": 1_500_000,
    "columns": 1_000,
    "cells": 20_000_000,
    "instruments": 100,
    # NumPy gives every row the room of the longest name.
    "characters of instrument names": 100_000_000,
}


def check_limit(where: str, what: str, count: int, hint: str = "") -> None:
    if count > LIMITS[what]:
        hint = hint or "Check that this is a table of observations, or give a part of it."
        place = " ".join(where.splitlines())
        raise ValueError(f"{place}: more {what} than the limit of {LIMITS[what]:,}. {hint}")


def check_shape(where: str, rows: int, columns: int) -> None:
    check_limit(where, "rows", rows)
    check_limit(where, "columns", columns, "Give each observation a row, and drop unused columns.")
    check_limit(where, "cells", rows * columns)
