"""Runs the documentation's Python blocks, and the examples, on small simulated data."""

import functools
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pymc as pm
import pytensor
import pytest

import pymc_spleaf
from pymc_spleaf.simulation import write_star

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
RUNNER = runpy.run_path(str(ROOT / "docs" / "tutorials" / "run.py"))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


@pytest.fixture
def short_sampling(tmp_path, monkeypatch):
    """In a folder with star.rdb; `pm.sample` makes a few short draws, and compiles nothing."""
    write_star(tmp_path / "star.rdb", 1)
    sample = pm.sample

    @functools.wraps(sample)  # the package reads its signature
    def sample_briefly(*_, model=None, initvals=None, **__):
        options = dict(tune=8, chains=2, cores=1, random_seed=1, progressbar=False)
        options |= dict(nuts_sampler="pymc", nuts=dict(max_treedepth=2, early_max_treedepth=2))
        return sample(12, model=model, initvals=initvals, **options)

    monkeypatch.setattr(pm, "sample", sample_briefly)
    monkeypatch.chdir(tmp_path)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_python_blocks(page, short_sampling):
    scope = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), scope)
    assert scope["ps"].__name__ == "pymc_spleaf"
    if page.name == "README.md":  # no chain has lost a planet to the spots
        assert abs(scope["idata"].posterior["c_period"].mean("draw") - 61.3).max() < 1


@pytest.fixture
def tutorial(request, tmp_path, monkeypatch):
    """Its variables, after a run in full."""
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorials" / f"{request.param}.md"
    yield SimpleNamespace(**RUNNER["run"](page))
    plt.close("all")
    assert {*RUNNER["pictures"](page)} <= {path.name for path in tmp_path.rglob("*.png")}


def assert_recovers(table, **truth):
    for name, value in truth.items():
        assert abs(table.at[name, "mean"] - value) < 3 * table.at[name, "sd"]
        assert table.at[name, "r_hat"] < 1.01


@pytest.mark.parametrize("tutorial", ["first-fit"], indirect=True)
def test_first_fit_tutorial(tutorial):
    assert tutorial.result.converged and list(tutorial.result.planets) == ["b", "c"]
    assert_recovers(tutorial.result.summary(), b_K=3, c_K=5, c_ecc=0.25)


@pytest.mark.parametrize("tutorial", ["own-model"], indirect=True)
def test_custom_model_tutorial(tutorial):
    white, nightly = map(tutorial.ps.summary, tutorial.traces.values())
    assert_recovers(nightly, b_K=2, jitter=0.5, calibration=1.5)
    assert white.at["b_K", "sd"] < 0.6 * nightly.at["b_K", "sd"]
    assert tutorial.comparison.index[0] == "nightly"


@pytest.mark.parametrize("tutorial", ["active-star"], indirect=True)
def test_active_star_tutorial(tutorial):
    assert len(tutorial.naive.planets) > 2 and len(tutorial.detection.planets) == 1
    assert_recovers(tutorial.ps.summary(tutorial.idata), b_K=3, b_period=7.3, rotation_period=31)


@pytest.mark.slow
@pytest.mark.parametrize("tutorial", ["transit-mass"], indirect=True)
def test_transit_mass_tutorial(tutorial):
    assert tutorial.result.converged
    # m = K (P/2πG)^⅓ M^⅔ / sin i, and m/(4/3 π R³).
    assert_recovers(
        tutorial.summary, b_K=2, b_radius_earth=1.5, b_mass_earth=3.97, b_density_cgs=6.46
    )
    assert_recovers(tutorial.ps.summary(tutorial.idata), b_K=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*share a period")  # two of its stars' planets do
@pytest.mark.parametrize("tutorial", ["hierarchy"], indirect=True)
def test_hierarchy_tutorial(tutorial):
    assert_recovers(tutorial.ps.summary(tutorial.idata), typical=1, spread=0.3)
    K = tutorial.recovered.posterior["b_K"].mean("star")
    assert abs(K.mean() - 4) < 3 * K.std() < 0.5


@pytest.mark.parametrize("tutorial", ["analysis-file"], indirect=True)
def test_analysis_file_tutorial(tutorial):
    result = pymc_spleaf.load_fit("result")
    assert result.converged and result.priors["rotation_period"].endswith("as given")
    assert "Under the prior that was given" in Path("result/report.txt").read_text("utf-8")
    assert_recovers(result.summary(), b_K=3, c_K=5, c_ecc=0.25)


def test_api_reference_lists_public_names():
    listed = re.findall(r":: (?:pymc_spleaf\.)?(\w+)", (ROOT / "docs" / "api.rst").read_text())
    assert set(pymc_spleaf.__all__) <= set(listed)


@pytest.mark.parametrize("page", PAGES + RUNNER["TUTORIALS"], ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("script", "arguments", "shown"),
    [
        ("hd136352.py", [], "d_K"),
        ("activity.py", [], "rotation"),
        ("light_curve.py", ["--points", "2000"], "granulation"),
    ],
)
@pytest.mark.slow
def test_examples(script, arguments, shown, short_sampling, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "simulated" in printed and shown in printed.split("\n", 1)[1]
