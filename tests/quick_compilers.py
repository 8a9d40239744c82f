"""Makes PyTensor's C++ modules, each of which runs a few times, five times quicker to build.

Import it before PyTensor. Our own C library is built as it is shipped, and `validation/`
compiles as users do.
"""

import os
import subprocess
import sys
from pathlib import Path

# Separate from the user's caches, which must not get unoptimised code.
CACHE = Path(os.environ.get("TEST_CACHE", Path.home() / ".cache" / "pymc_spleaf_tests"))
HEADER = CACHE / f"common-{sys.hexversion:x}.h"
INCLUDES = "Python.h math.h numpy/arrayobject.h numpy/arrayscalars.h vector algorithm iostream"

if not os.environ.get("PYTENSOR_FLAGS"):
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={CACHE},gcc__cxxflags=-O0 -g0 -include{HEADER}"
    import pytensor
    from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

    if pytensor.config.cxx and not HEADER.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        HEADER.write_text("".join(f"#include <{name}>\n" for name in INCLUDES.split()))
        # If this fails, or the flags change, the compiler reads the header itself.
        flags = [flag for flag in GCC_compiler.compile_args() if not flag.startswith("-include")]
        flags += ["-fno-math-errno", *(f"-I{directory}" for directory in std_include_dirs())]
        subprocess.run([pytensor.config.cxx, *flags, "-x", "c++-header", HEADER])
