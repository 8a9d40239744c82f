"""The C library on other processors and systems, as far as a Linux x86-64 machine can try them.

The calls that the library's tests make are replayed under qemu and Wine, and must give what they
give here. It needs ziglang from PyPI, and Debian's qemu-user, gcc-aarch64-linux-gnu,
libc6-dev-arm64-cross, gcc-mingw-w64-x86-64 and wine; a target whose tools are absent is skipped.
"""

import os
import pickle
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from pymc_spleaf._native import binding

ROOT = Path(__file__).parents[1]
ZIG = [sys.executable, "-m", "ziglang", "cc", "-target"]
# A compiler, setuptools' name for its kind, and what runs its programs.
TARGETS = {
    "Linux ARM, GCC": (["aarch64-linux-gnu-gcc", "-static"], "unix", "qemu-aarch64"),
    "Linux ARM, Clang": ([*ZIG, "aarch64-linux-musl"], "unix", "qemu-aarch64"),
    "macOS ARM, Clang": ([*ZIG, "aarch64-macos"], "unix", None),
    "macOS x86, Clang": ([*ZIG, "x86_64-macos"], "unix", None),
    "Windows, Clang": ([*ZIG, "x86_64-windows-gnu"], "unix", "wine"),
    "Windows, MinGW": (["x86_64-w64-mingw32-gcc"], "mingw32", "wine"),
}
RECORDED = ["tests/native", "tests/detect/test_native.py", "tests/ops/test_whole.py"]


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """A file for replay.c, and the calls in it."""
    path, made = tmp_path_factory.mktemp("calls") / "calls", []
    command = [sys.executable, "-m", "pytest", "-q", "-p", "recorder", "-k", "not avx", *RECORDED]
    settings = {"RECORDING": str(path), "PYTHONPATH": str(ROOT / "validation")}
    subprocess.run(command, cwd=ROOT, env=os.environ | settings, check=True)
    with path.open("rb") as file:
        while file.peek(1):
            made.append(pickle.load(file))
    with path.open("wb") as file:
        for _, routine, arrays in made:
            file.write(np.int64([binding.get_routine_id(routine), len(arrays)]).tobytes())
            file.writelines(np.int64([x.size, x.itemsize]).tobytes() + x.tobytes() for x in arrays)
    return path, made


def build(compiler, kind, folder):
    flags_for = runpy.run_path(str(ROOT / "setup.py"))["flags_for"]

    def compile_one(source):
        flags = [*flags_for(source, kind), "-Wall", "-Wextra", "-Werror", f"-I{ROOT / 'csrc'}"]
        subprocess.run(
            [*compiler, *flags, "-c", source, "-o", folder / f"{source.stem}.o"], check=True
        )

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, [*ROOT.glob("csrc/**/*.c"), ROOT / "validation" / "replay.c"]))
    subprocess.run([*compiler, *folder.glob("*.o"), "-lm", "-o", folder / "replay.exe"], check=True)
    return folder / "replay.exe"


def run_here(routine, given, isa):
    """The status, and the arrays afterwards."""
    arrays = [x.copy() for x in given]
    try:
        with mock.patch.object(binding, "isa", isa):
            binding.call_routine(routine, arrays)
    except (ValueError, RuntimeError, MemoryError) as error:
        return next(code for code, (_, text) in binding.ERRORS.items() if text == str(error)), []
    return 0, numbers(arrays)


def numbers(arrays):
    parts = (numbers(x[name] for name in x.dtype.names) if x.dtype.names else [x] for x in arrays)
    return [x.astype(float) for part in parts for x in part]


def gap(x, y):
    """As a share of the largest entry."""
    same = (x == y) | np.isnan(x) & np.isnan(y)
    return np.abs(x[~same] - y[~same]).max(initial=0) / np.abs(y[np.isfinite(y)]).max(initial=1e-3)


def rounding(given, isa, ours):
    """How far each array moves when a likelihood's inputs change in their last bit."""
    rng, moved = np.random.default_rng(0), []
    for _ in range(4):
        near = [
            x + np.spacing(x) * rng.choice([-1, 1], x.shape) if x.dtype == float else x
            for x in given
        ]
        moved.append(
            [
                *map(
                    gap,
                    run_here("log_likelihood", [*map(np.asarray, near)], isa)[1],
                    ours,
                    strict=True,
                )
            ]
        )
    return np.max(moved, axis=0)


def agrees(status, theirs, routine, given, isa):
    """The tolerance is that of the tests against dense algebra, 1e-7.

    Some of them are ill-conditioned on purpose; those may differ by ten times their own rounding.
    """
    expected, ours = run_here(routine, given, isa)
    gaps, allowed = np.array([*map(gap, theirs, ours, strict=True)]), 1e-7
    if routine == "log_likelihood" and (gaps > allowed).any():
        allowed += 10 * rounding(given, isa, ours)
    return status == expected and (gaps <= allowed).all()


def disagreements(made, results, like):
    """With this processor, on each of the instruction sets that the other is `like`."""
    for test, routine, given in made:
        status = np.frombuffer(results.read(8), np.int64)[0]
        theirs = numbers(
            np.frombuffer(results.read(x.nbytes), x.dtype).reshape(x.shape) for x in given
        )
        if not any(agrees(status, theirs, routine, given, isa) for isa in like):
            yield f"{test}: {routine}"


@pytest.mark.parametrize("target", TARGETS)
def test_it_compiles_with_no_warning_and_gives_the_same_results(target, request, tmp_path):
    compiler, kind, emulator = TARGETS[target]
    tools = [compiler[0], emulator or "true"]
    if not all(map(shutil.which, tools)) or ("ziglang" in compiler and not find_spec("ziglang")):
        pytest.skip(f"the tools for {target} are absent")
    program = build(compiler, kind, tmp_path)
    assert program.stat().st_size > 100_000
    if emulator:
        path, made = request.getfixturevalue("calls")
        settings = os.environ | {"WINEPREFIX": str(path.parent / "wine"), "WINEDEBUG": "-all"}
        for isa in range(len(binding.AVAILABLE) if emulator == "wine" else 1):
            command = [emulator, program, str(isa), path, tmp_path / "results"]
            subprocess.run(command, env=settings, check=True)
            with (tmp_path / "results").open("rb") as results:
                # NEON has the baseline's two lanes, and the fused multiply-adds of AVX2.
                like = [isa] if emulator == "wine" else [0, 1]
                assert list(disagreements(made, results, like)) == []
        print(f"{target}: {len(made)} calls of {len({call[1] for call in made})} routines agree")
