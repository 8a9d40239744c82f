"""CDS catalogues, whose tables have no header: the ReadMe beside them describes their columns."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

from pymc_spleaf.io.limits import LIMITS

_HEADING = re.compile(r"Byte-by-byte Description of (?:the )?files?:?(.*)", re.IGNORECASE)
_RULE = re.compile(r"(-{6,}|={7,})\s*")


def find_readme(directory: Path) -> Path | None:
    for name in ("ReadMe", "ReadMe.txt"):
        path = directory.expanduser() / name
        if path.is_file() and path.stat().st_size <= LIMITS["bytes"]:
            return path
    return None


def read_column_description(file: Path, readme: Path) -> list[str] | None:
    """The lines of the ReadMe that describe the file's columns, if it has any."""
    lines = [line for line in readme.read_text("latin-1").splitlines() if line.strip()]
    name = file.name.removesuffix(".gz")
    for start, line in enumerate(lines):
        heading = _HEADING.match(line)
        patterns = heading[1].replace(",", " ").split() if heading else []
        if any(fnmatchcase(name, pattern) for pattern in patterns):
            # Two rules enclose the titles, and the third ends the list of columns.
            rules = [n for n in range(start, len(lines)) if _RULE.fullmatch(lines[n])]
            return lines[start : rules[2] + 1] if len(rules) > 2 else lines[start:]
    return None
