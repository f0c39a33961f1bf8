"""A separate package, installed by pip, adds an engine through its entry point."""

import os
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "writing-an-engine.md"
SCRIPT = """
import sys
import minippl as mp
from minippl.testing import check_protocol

assert "axis-walk" in mp.engines() and "axis_walk" not in sys.modules
check_protocol("axis-walk")

@mp.model
def model():
    mp.sample("x", mp.Gamma(3, 2))

x = model().fit("axis-walk", seed=0, progress=False, step=1.5)["x"]
print(x.mean(), x.std())
"""


def test_the_manual_s_engine_installs_and_fits(tmp_path):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name, language in (("axis_walk.py", "python"), ("pyproject.toml", "toml")):
        (source / name).write_text(next(text for kind, text in blocks if kind == language), "utf-8")
    install = "install --quiet --no-index --no-deps --no-build-isolation --no-cache-dir --target"
    subprocess.run([sys.executable, "-m", "pip", *install.split(), site, source], check=True)

    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env={**os.environ, "PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    mean, sd = map(float, run.stdout.split())
    # About 1,500 effective draws: errors of 0.022 and 0.023.
    assert abs(mean - 1.5) < 0.1 and abs(sd - 3**0.5 / 2) < 0.1
