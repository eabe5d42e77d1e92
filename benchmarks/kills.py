"""Kill a job at random moments, and compare its results with an unbroken run's."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import imagereg as ir
from benchmarks.common import main, print_table, timed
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


def sigkill(replicates):
    """A two-task Gibbs job, killed as many times as there are replicates."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng, rows = Path(name), np.random.default_rng(0), []
        (folder / "job.toml").write_text(JOB)
        command = [sys.executable, "-m", "imagereg", "run", folder / "job.toml", "--out"]
        _, seconds = timed(
            subprocess.run, [*command, folder / "whole"], check=True, capture_output=True
        )
        for moment in rng.uniform(0.08, 0.25, replicates) * seconds:
            try:
                subprocess.run([*command, folder / "broken"], timeout=moment, capture_output=True)
                state = "finished first"
            except subprocess.TimeoutExpired:
                state = ", ".join(
                    sorted(f"{p.parent.name}/{p.name}" for p in folder.glob("broken/*/[cf]*"))
                )
            rows.append({"killed after, s": moment, "on disk": state or "nothing"})
        print_table(rows)
        subprocess.run([*command, folder / "broken"], check=True, capture_output=True)
        for task in ("seed-0", "seed-1"):
            whole, broken = (ir.load(folder / run / task / "fit.nc") for run in ("whole", "broken"))
            same = all(group(whole, g).equals(group(broken, g)) for g in ("posterior", "maps"))
            print(f"{task}: {'identical' if same else 'DIFFERENT'}")


if __name__ == "__main__":
    main([sigkill], replicates=5)
