"""The reader on damaged, absurd and large files. `pytest -s` shows the figures.

FUZZ_SECONDS sets the processor time for damaged files, and FUZZ_SEED their first seed.
"""

import gzip
import os
import resource
import subprocess
import sys
import time
import warnings
from itertools import count

import numpy as np
import pandas as pd
import pytest
from reader.tables import ABSURD, WRITERS, as_bytes, random_table, simulated
from reader.test_reader_round_trip import assert_read_back

from pymc_spleaf.io.limits import LIMITS
from pymc_spleaf.observations.rv.reader import read_rv

PIECES = [
    *"\n\r\t \"',;|#%&\\{}()[]$^-+.0e±−\0\x0c\xa0\u2028²٣",
    *["nan", "1e999", "1e-320", "-99999", "9" * 30, "\\\\", "\\pm", "------", "--- --- ---\n"],
    *["HD 1", "HARPS", "bad", "star", "time", "rv", "e_RV", "km/s", "unit", "offset", "flag"],
    *["\\multicolumn{3}{c}{a}", "\\enddata", "# instrument = ", "BJD-2450000", "night", "calerr"],
]
EXTRAS = {"star": ["HD 1", "HD 2"], "Set": ["a", "b"], "flag": [0.0, 1.0], "offset": [0.0, 1.0]}
OPTIONS = [{}] * 6 + [{"star": "HD 1"}, {"star": False}, {"unit": "km/s"}, {"time": 0, "rv": 1}]


def corrupt_content(content, rng):
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(len(content) + 1) // rng.choice([1, 1, 10])
        piece = PIECES[rng.integers(len(PIECES))].encode()
        lines = content.split(b"\n")
        content = [
            content[:at] + piece + content[at:],
            content[:at] + piece + content[at + len(piece) :],
            content[:at] + piece * (rng.choice([3, 90_000]) // len(piece)) + content[at:],
            content[:at] + rng.bytes(1) + content[at + 1 :],
            content[:at] + content[at + rng.integers(40) :],
            content[:at],
            content.replace(content[at : at + 2] or b" ", piece, 200),
            b"\n".join(line for line in lines if rng.random() < 0.8),
            b"\n".join(lines[1:]),
            content + content[at:],
        ][rng.integers(10)]
    return gzip.compress(content)[: rng.choice([-5, None])] if rng.random() < 0.02 else content


def case(seed):
    rng = np.random.default_rng(seed)
    frame = random_table(rng)
    for name, values in EXTRAS.items():
        if rng.random() < 0.15:
            frame[name] = rng.choice(values, len(frame))
    writer = list(WRITERS.values())[rng.integers(len(WRITERS) + 6) % len(WRITERS)]
    return corrupt_content(as_bytes(writer(frame, rng)), rng), OPTIONS[rng.integers(len(OPTIONS))]


def fault(path, options):
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            data = read_rv(path, **options)
        if not (np.isfinite([data.t, data.rv, data.rv_err]).all() and (data.rv_err > 0).all()):
            return "unusable numbers"
    except ValueError as error:
        # A ValueError that leaks from a library does not name the file.
        if not str(error).startswith(str(path)) or "\n" in str(error):
            return repr(error)[:200]
    except Exception as error:
        return repr(error)[:200]
    return "slow" if time.process_time() - start > 5 else None


def test_damaged_files(tmp_path):
    path, faults = tmp_path / "star.txt", {}
    end = time.process_time() + float(os.environ.get("FUZZ_SECONDS", 120))
    first = int(os.environ.get("FUZZ_SEED", 0))
    for seed in count(first):
        content, options = case(seed)
        path.write_bytes(content)
        if problem := fault(path, options):
            faults[seed] = problem
        if time.process_time() > end:
            break
    print(f"{seed + 1 - first} files")
    assert not faults


@pytest.mark.parametrize("form", WRITERS)
def test_many_random_tables(tmp_path, form):
    for seed in range(100, 150):
        rng = np.random.default_rng(seed)
        frame, path = random_table(rng), tmp_path / f"seed{seed}.txt"
        path.write_bytes(as_bytes(WRITERS[form](frame, rng)))
        assert_read_back(path, frame)


MEASURED = """
import time, pymc_spleaf.cli
def used():  # getrusage would count the parent's peak
    peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
    return time.process_time(), int(peak) * 1024 / 1e6
before = used()
result = {}
print(result, *(b - a for a, b in zip(before, used())))
"""


def run_with_memory_limit(expression):
    """Its value, seconds, megabytes and messages, in a process with 4 GB, less the imports."""
    done = subprocess.run(
        [sys.executable, "-c", MEASURED.format(expression)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-500:]
    result, seconds, megabytes = map(float, done.stdout.splitlines()[-1].split())
    print(f"{seconds:.2f} s, {megabytes:.0f} MB")
    return result, seconds, megabytes, done.stderr


@pytest.mark.parametrize("what", [*ABSURD, "frequencies"])
def test_command_rejects_oversized_input_quickly(tmp_path, what):
    path = tmp_path / "star.txt"
    path.write_bytes(
        as_bytes(ABSURD[what](LIMITS[what]) if what in ABSURD else simulated().to_csv())
    )
    arguments = ["search", str(path)] + ["--min-period", "1e-4"] * (what not in ABSURD)
    status, seconds, _, message = run_with_memory_limit(f"pymc_spleaf.cli.main({arguments})")
    assert (status, message.count("\n")) == (1, 1)
    assert what in message and "limit" in message
    assert seconds < 10


def read_large(path, rows, columns=4, delimiter=","):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "BJD": np.sort(rng.uniform(2456000, 2459000, rows)).round(6),
            "RV": rng.uniform(-9, 9, rows).round(2),
            "e_RV": rng.uniform(1, 2, rows).round(2),
            "Inst": rng.choice(["HARPS", "HIRES"], rows),
        }
        | {f"index{n}": rng.uniform(0, 9, rows).round(7) for n in range(columns - 4)}
    )
    frame.to_csv(path, sep=delimiter, index=False)
    count, seconds, megabytes, _ = run_with_memory_limit(f"len(pymc_spleaf.read_rv({str(path)!r}))")
    assert count == rows
    return np.array([seconds, megabytes])


def test_time_and_memory_grow_linearly(tmp_path):
    _, middle, large = (read_large(tmp_path / "star.csv", 10**n) for n in (4, 5, 6))
    assert (large < 15 * middle).all()


def test_the_largest_table_fits_in_memory(tmp_path):
    read_large(tmp_path / "star.txt", LIMITS["rows"], LIMITS["cells"] // LIMITS["rows"], " ")
