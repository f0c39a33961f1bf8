"""Store what the installed minippl writes, for later versions to read: run it once per release.

    python tests/compatibility/make_files.py tests/compatibility/release-0.1.0

The folder gets an archive of saved results and checkpoints, and the numbers that they hold.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
from clinics import INTEGRATORS, SAMPLERS, STORED_DRAWS, WARMUP, clinics, evidence, fit

import minippl as mp

#: Too few calls for two chains to finish their warm-up.
CALLS_IN_WARMUP = 600


def numbers_of(result):
    """Sums that any changed, lost or reordered draw would alter."""
    if isinstance(result, mp.Evidence):
        own = {"log_z": result.log_z, "log_z_err": result.log_z_err, "n_evals": result.n_evals}
        return numbers_of(result.fit) | own
    weights = np.arange(1, result["mu"].size + 1)
    sums = {name: float(weights @ result[name].reshape(len(weights), -1).sum(1)) for name in result}
    return {"shape": list(result.shape), "n_evals": result.n_evals, "sums": sums}


def write_files(folder):
    numbers = {}
    for method in SAMPLERS:
        result = fit(method, draws=STORED_DRAWS, checkpoint=folder / f"{method}-sampling.ckpt")
        result.save(folder / f"{method}.nc")
        numbers[method] = numbers_of(result)
        with contextlib.suppress(mp.ModelError):  # it says that there are no draws yet
            path = folder / f"{method}-warmup.ckpt"
            fit(method, warmup=WARMUP, max_evals=CALLS_IN_WARMUP, checkpoint=path)
    for method in INTEGRATORS:
        result = evidence(method, checkpoint=folder / f"{method}-finished.ckpt")
        result.save(folder / f"{method}.nc")
        numbers[method] = numbers_of(result)
    for stage, calls in {"early": 300, "late": numbers["nested"]["n_evals"] - 100}.items():
        evidence("nested", max_evals=calls, checkpoint=folder / f"nested-{stage}.ckpt")
    with contextlib.suppress(mp.ModelError):
        path = folder / "bridge-warmup.ckpt"
        evidence("bridge", warmup=WARMUP, max_evals=CALLS_IN_WARMUP, checkpoint=path)
    long_enough_to_bridge = clinics().fit(draws=250, seed=1, progress=False)
    long_enough_to_bridge.save(folder / "nuts-long.nc", log_likelihood=False)
    return numbers | {"nuts-long": numbers_of(long_enough_to_bridge)}


def main(destination):
    warnings.simplefilter("ignore", mp.InferenceWarning)
    with tempfile.TemporaryDirectory() as folder:
        numbers = write_files(Path(folder))
        with tarfile.open(destination / "files.tar.xz", "w:xz") as archive:
            for path in sorted(Path(folder).iterdir()):
                entry = tarfile.TarInfo(path.name)
                entry.size = path.stat().st_size
                with path.open("rb") as file:
                    archive.addfile(entry, file)
    (destination / "numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
