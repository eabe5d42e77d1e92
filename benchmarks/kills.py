"""Kill a job at random moments, and compare its results with an unbroken run's."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import imagereg as ir
from benchmarks.common import main, print_table
from imagereg.results.container import group

JOB = """
[simulate]
design = "stcar_image_on_scalar"
n = 100
shape = [12, 12]
[model]
name = "stcar"
formula = "image ~ exposure"
threshold = 0.6
scale = 0.3
correlation = 0.95
nugget = 0.01
[fit]
method = "gibbs"
num_samples = 8000
memory_budget = 5e6
[grid]
seeds = [0, 1]
"""


def progress(folder):
    saved = {path.parent.name: "all" for path in folder.glob("*/fit.nc")}
    for path in folder.glob("*/checkpoint.npz"):
        with suppress(FileNotFoundError):
            saved.setdefault(path.parent.name, int(np.load(path)["done"]))
    return saved


def sigkill(replicates):
    """A two-task Gibbs job, killed as many times as there are replicates."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng, rows = Path(name), np.random.default_rng(0), []
        (folder / "job.toml").write_text(JOB)
        command = [sys.executable, "-m", "imagereg", "run", folder / "job.toml", "--out"]
        subprocess.run([*command, folder / "whole"], check=True, capture_output=True)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for delay in rng.uniform(0, 6, replicates):
            # A kill during start-up would test nothing, so the clock starts at the first progress.
            before = progress(folder / "broken")
            with subprocess.Popen([*command, folder / "broken"], **quiet) as process:
                while process.poll() is None and progress(folder / "broken") == before:
                    time.sleep(0.05)
                time.sleep(delay)
                process.kill()
            rows.append({"exit": process.returncode, "sweeps saved": progress(folder / "broken")})
        print_table(rows)
        subprocess.run([*command, folder / "broken"], check=True, capture_output=True)
        for task in ("seed-0", "seed-1"):
            whole, broken = (ir.load(folder / run / task / "fit.nc") for run in ("whole", "broken"))
            same = all(group(whole, g).equals(group(broken, g)) for g in ("posterior", "maps"))
            print(f"{task}: {'identical' if same else 'DIFFERENT'}")


if __name__ == "__main__":
    main([sigkill], replicates=5)
