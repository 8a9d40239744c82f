"""Runs a page's commands and Python as a reader would. As a script, it redraws the pictures."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from pymc_spleaf.cli import main

BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
TUTORIALS = sorted(Path(__file__).parent.absolute().glob("*.md"))


def pictures(page):
    return re.findall(r"\]\(([\w-]+\.png)\)", page.read_text())


def run(page):
    """In the working folder. Returns the page's variables."""
    scope = {}
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), scope)
        if language == "toml":  # its first line is a comment with its name
            Path(block.split()[1]).write_text(block)
        for line in re.findall(r"^pymc-spleaf (.*)", block.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0
    return scope


if __name__ == "__main__":
    for page in [Path(name).absolute() for name in sys.argv[1:]] or TUTORIALS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
            for name in pictures(page):
                shutil.copy(next(Path().rglob(name)), page.parent)
