"""The analyses of real data are short, run without a warning, and find what others have found."""

import runpy
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parents[2] / "examples" / "analyses"


def flipper_slope(run):
    """Least squares with a level for each species gives 40.7 g for each mm."""
    return run["fit"]["slope"] / run["table"]["flipper_length_mm"].std(), 40.7


def herd_spread(run):
    """Maximum likelihood, with a level for each period, gives 0.65."""
    return run["fit"]["spread"], 0.65


def drug_gain(run):
    """A Weibull regression by maximum likelihood gives 1.27."""
    return run["fit"]["gain"], 1.27


@pytest.mark.parametrize(
    ("name", "finding"),
    [("penguins", flipper_slope), ("herds", herd_spread), ("leukaemia", drug_gain)],
)
def test_an_analysis_takes_under_thirty_lines(name, finding, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(FOLDER, tmp_path / "examples" / "analyses")
    monkeypatch.chdir(tmp_path)
    script = FOLDER / f"{name}.py"
    assert len(script.read_text("utf-8").splitlines()) < 30
    draws, classical = finding(runpy.run_path(str(script)))
    plt.close("all")
    assert abs(draws.mean() - classical) < draws.std()
    assert (tmp_path / f"{name}-prior.png").exists() and (tmp_path / f"{name}-check.png").exists()
