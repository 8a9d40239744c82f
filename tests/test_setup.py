"""The choices that setup.py makes for Windows, with a stand-in for setuptools' compiler."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

pytest.importorskip("setuptools")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    return SimpleNamespace(**runpy.run_path("setup.py"))


def test_clang_cl_lookup(script, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    cl = str(tmp_path / "Tools/MSVC/14/bin/Hostx64/x64/cl")
    compiler = SimpleNamespace(initialized=True, cc=cl, compile_options=["/O2", "/GL"])
    with pytest.raises(SystemExit, match="Visual Studio Installer"):
        script.use_clang_cl(compiler)
    (clang := tmp_path / "Tools/Llvm/x64/bin/clang-cl").parent.mkdir(parents=True)
    clang.touch(0o755)
    script.use_clang_cl(compiler)
    assert (compiler.cc, compiler.compile_options) == (str(clang), ["/O2"])


def test_instruction_set_flags_are_per_file(script):
    for source in Path("csrc").rglob("*.c"):
        flags = script.flags_for(source, "msvc")
        assert any("avx" in flag for flag in flags) == ("avx" in source.name)
        assert ("/clang:-mavx512f" in flags) == ("avx512" in source.name)
