"""Groups of rows that have a jitter of their own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_spleaf.io.rows import SourceRows
from pymc_spleaf.io.rules import RuleContext, parse_rules
from pymc_spleaf.io.table import ReadLog


def parse_groups(given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping) or not all(str(name).strip() for name in given):
        raise ValueError(
            "jitter_groups takes names with their rules, as in {'no drift': 'drift is missing'}."
        )
    return {str(name): parse_rules(rules, "jitter_groups") for name, rules in given.items()}


def label_jitter_groups(where: str, parts: list[SourceRows], groups: Any, log: ReadLog) -> None:
    """Gives the rows a column "group", which is empty for those that no rule chooses."""
    rows = RuleContext(parts)
    labels = np.full(len(rows.t), "", dtype=object)
    for name, rules in parse_groups(groups).items():
        chosen = np.zeros(len(labels), bool)
        for rule in rules:
            chosen |= rows.select_rows(rule, "jitter_groups")
        if taken := set(labels[chosen]) - {""}:
            raise ValueError(
                f"{where}: some rows are in both jitter groups {min(taken)!r} and {name!r}. A row "
                "has one jitter, so narrow one of the rules."
            )
        labels[chosen] = name
        if chosen.any():
            log.info(f"Jitter group {name!r}: {chosen.sum()} of {len(chosen)} rows.")
        else:
            log.warn(where, f"the jitter group {name!r} has no rows.")
    for part, own in zip(parts, rows.split_by_source(labels), strict=True):
        part.rows["group"] = own
