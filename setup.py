"""Builds the C library into one abi3 extension that needs nothing from NumPy."""

import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cffi
from setuptools import setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("csrc")
LIBRARY = Path("pymc_spleaf/_native/_library" + (".pyd" if os.name == "nt" else ".abi3.so"))
# Contraction into fused multiply-adds is the one liberty taken with floating point.
FLAGS = ["-std=c11", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]
if "-O0" not in os.environ.get("CFLAGS", "").split():
    FLAGS.append("-O2")
# GCC does not align Windows' stack for AVX, so the assembler must assume nothing (binutils 2.38).
MINGW_FLAGS = ["-Wa,-muse-unaligned-vector-move"]
# By the end of a file's name. Before version 19, clang-cl declares intrinsics only on request.
CLANG_CL_FLAGS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
}
NO_MSVC = """\
pymc_spleaf uses the vector types of GCC and Clang, which MSVC lacks. Either add "C++ Clang Compiler
for Windows" in the Visual Studio Installer, or put LLVM's clang-cl on the PATH, and install again.
For MinGW instead, put these two lines in a file, and its path in DIST_EXTRA_CONFIG:
    [build_ext]
    compiler = mingw32"""

EXPORTED_HEADERS = ("spleaf.h", "detect/layout.h")

builder = cffi.FFI()
for header in EXPORTED_HEADERS:
    builder.cdef(re.split(r"/\* (?:BEGIN|END) CDEF \*/", (SOURCES / header).read_text())[1])
builder.set_source(
    "pymc_spleaf._native._library",
    "\n".join(f'#include "{header}"' for header in EXPORTED_HEADERS),
    sources=sorted(map(str, SOURCES.rglob("*.c"))),
    depends=sorted(map(str, SOURCES.rglob("*.h"))),
    include_dirs=[str(SOURCES)],
    libraries=[] if os.name == "nt" else ["m"],
    py_limited_api=True,
)


def is_built_in_place():
    inputs = [Path("setup.py"), *SOURCES.rglob("*.[ch]")]
    changed = max(path.stat().st_mtime for path in inputs)
    return LIBRARY.exists() and LIBRARY.stat().st_mtime > changed


def flags_for(source, compiler_type):
    if compiler_type != "msvc":
        return FLAGS + MINGW_FLAGS * (compiler_type == "mingw32")
    wide = CLANG_CL_FLAGS.get(Path(source).stem.rpartition("_")[2], [])
    return [f"/clang:{flag}" for flag in FLAGS + wide]


def use_clang_cl(compiler):
    """In place of MSVC's own compiler, with the same headers and linker."""
    if not compiler.initialized:
        compiler.initialize()
    tools = [folder / "Llvm" / "x64" / "bin" for folder in Path(compiler.cc).parents]
    path = os.pathsep.join([os.environ.get("PATH", ""), *map(str, tools)])
    compiler.cc = shutil.which("clang-cl", path=path) or sys.exit(NO_MSVC)
    compiler.compile_options = [flag for flag in compiler.compile_options if flag != "/GL"]


class BuildInParallel(build_ext):
    """The instruction sets take most of a minute each, so compile them side by side."""

    def run(self):
        # Editable installs in several environments share one library, which is built once.
        if not (self.editable_mode and is_built_in_place()):
            super().run()

    def build_extension(self, extension):
        compile_all, kind = self.compiler.compile, self.compiler.compiler_type
        if kind == "msvc":
            use_clang_cl(self.compiler)

        def compile_each(sources, **options):
            def compile_one(source):
                return compile_all(
                    [source], **options | {"extra_postargs": flags_for(source, kind)}
                )

            with ThreadPoolExecutor() as pool:
                return [path for paths in pool.map(compile_one, sources) for path in paths]

        self.compiler.compile = compile_each
        super().build_extension(extension)


if __name__ == "__main__":
    setup(
        cffi_modules=["setup.py:builder"],
        cmdclass={"build_ext": BuildInParallel},
        options={"bdist_wheel": {"py_limited_api": "cp314"}},
    )
