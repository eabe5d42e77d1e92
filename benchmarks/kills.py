"""Kill, crowd and starve jobs at random moments, and compare them with unbroken runs."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

import imagereg as ir
from benchmarks.common import main, print_table
from imagereg.results.container import group

JOB = """
[simulate]
design = "stcar_scalar_on_image"
n = 60
shape = [8, 8]
pattern = "disc"
seed = {seed}
[model]
name = "stcar"
formula = "outcome ~ image"
threshold = 0.3
scale = 0.3
correlation = 0.9
nugget = 0.01
[fit]
method = "gibbs"
num_chains = 2
num_samples = 3000
memory_budget = 1e6
[grid]
folds = 2
"""
TASKS = ("fold-0", "fold-1")
FAULTS = ("SIGKILL", "second writer", "full disk", "SIGTERM")
# A fault strikes up to this many seconds after the file has changed.
MOMENTS = {"checkpoint.npz": 2.0, "report.html": 0.003, "fit.nc": 0.5, "maps/index.tsv": 0.01}

# A design, its arguments, a model and its options, for fits that take more than ten seconds.
LONG_FITS = [
    ("splines_brain_slice", "n = 500", "bpst", 'formula = "image ~ x1"\nband = "recalibrated"'),
    ("lasir_cube", "n = 1000", "lasir", 'formula = "image ~ x"\nrestarts = 200'),
    ("sblf_latent", "n = 150", "sblf", 'formula = "outcome ~ image"'),
    ("ping_scalar_on_image", "n = 100", "ping", 'formula = "outcome ~ image"'),
    ("stcar_scalar_on_image", "n = 1000", "stcar", 'formula = "outcome ~ image"'),
]


@contextmanager
def running(job, out):
    command = [sys.executable, "-m", "imagereg", "run", job, "--out", out, "--overwrite"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # A fit that cannot be saved is kept among the temporary files.
    with subprocess.Popen(
        command, env=os.environ | {"TMPDIR": str(job.parent)}, **quiet
    ) as process:
        yield process


def run(job, out):
    with running(job, out) as process:
        return process.wait()


def versions(out, name):
    found = []
    for task in TASKS:
        with suppress(FileNotFoundError):
            found.append((out / task / name).stat().st_mtime_ns)
    return found


def signatures(folder):
    """What identifies each result file in a task's folder, leaving out its timings."""
    found = {}
    for path in (*folder.glob("[!.]*"), *folder.glob("maps/*")):
        if path.name == "fit.nc":
            groups = [group(ir.load(path), name) for name in ("posterior", "maps")]
            content = b"".join(a.values.tobytes() for g in groups for a in g.data_vars.values())
        elif path.name == "report.html":
            content = b"".join(re.findall(rb"base64,[^\"]+", path.read_bytes()))
        elif path.name == "task.json":
            if not (record := json.loads(path.read_text())).get("fingerprint"):
                continue
            content = repr(record["fingerprint"]).encode()
        elif path.is_file() and not path.name.startswith("checkpoint"):
            content = path.read_bytes()
        else:
            continue
        found[str(path.relative_to(folder))] = hashlib.sha256(content).hexdigest()
    return found


def is_mixed(out, references):
    """Whether a task's files are not all those of one unbroken run."""
    return not all(
        any(signatures(out / task).items() <= whole[task].items() for whole in references)
        for task in TASKS
    )


def strike(fault, process, rival, out, rng):
    """Do the harm, and return a note on how it ended."""
    if fault == "second writer":
        # Paused, the first cannot finish while the second is still starting.
        psutil.Process(process.pid).suspend()
        code = run(rival, out)
        psutil.Process(process.pid).resume()
        time.sleep(rng.uniform(0, 1))
        process.kill()
        return f"second exit {code}"
    if fault == "full disk":
        size = int(rng.choice([300, 20_000, 200_000]))
        psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, size))
    else:
        process.kill() if fault == "SIGKILL" else process.terminate()
    return f"exit {process.wait()}"


def rounds(replicates, faults):
    """Two jobs take turns to overwrite each other's folder, through each round's faults."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        jobs, out, references = [folder / "a.toml", folder / "b.toml"], folder / "broken", []
        for seed, job in enumerate(jobs):
            job.write_text(JOB.format(seed=seed))
            whole = out if seed else folder / "whole"
            if run(job, whole):
                raise RuntimeError("The unbroken run failed.")
            references.append({task: signatures(whole / task) for task in TASKS})
        for number in range(replicates):
            job, rival, notes, mixed = jobs[number % 2], jobs[1 - number % 2], [], False
            for fault in faults(rng):
                moment = str(rng.choice(list(MOMENTS)))
                before = versions(out, moment)
                with running(job, out) as process:
                    while process.poll() is None and versions(out, moment) == before:
                        time.sleep(0.001)
                    time.sleep(rng.uniform(0, MOMENTS[moment]))
                    if process.poll() is None:
                        notes.append(
                            f"{fault} at {moment}, {strike(fault, process, rival, out, rng)}"
                        )
                mixed |= is_mixed(out, references)
            code = run(job, out)
            same = {task: signatures(out / task) for task in TASKS} == references[number % 2]
            yield {"faults": "; ".join(notes), "mixed": mixed, "resumed": code == 0 and same}


def report_rounds(replicates, faults):
    rows = []
    print_table(rows.append(row) or row for row in rounds(replicates, faults))
    mixed, resumed = (sum(row[column] for row in rows) for column in ("mixed", "resumed"))
    print(f"Of {len(rows)} rounds, {mixed} mixed two fits and {resumed} resumed identically.\n")
    if mixed or resumed < len(rows):
        sys.exit(1)


def sigkill(replicates):
    """A two-task Gibbs job, killed once in each round."""
    report_rounds(replicates, lambda rng: ["SIGKILL"])


def mixed_faults(replicates):
    """The same with two faults a round: kills, a second writer and failed writes. Needs Linux."""
    report_rounds(replicates, lambda rng: rng.choice(FAULTS, 2, replace=False))


def sigterm(replicates):
    """Seconds from SIGTERM, at a random moment of a fit's first ten, until the command ends."""

    def measure(design, arguments, model, options):
        seconds, rng = [], np.random.default_rng(0)
        for delay in rng.uniform(0, 10, replicates):
            with tempfile.TemporaryDirectory() as name:
                job, out = Path(name, "job.toml"), Path(name, "out")
                simulation = f'[simulate]\ndesign = "{design}"\n{arguments}'
                job.write_text(f'{simulation}\n[model]\nname = "{model}"\n{options}')
                with running(job, out) as process:
                    while process.poll() is None and not (out / "task.json").exists():
                        time.sleep(0.05)
                    time.sleep(delay)
                    began = time.monotonic()
                    process.terminate()
                if process.returncode == 143:
                    seconds.append(time.monotonic() - began)
        return {"model": model, "stopped": len(seconds), "longest": max(seconds, default=np.nan)}

    print_table(measure(*fit) for fit in LONG_FITS)


if __name__ == "__main__":
    main([sigkill, mixed_faults, sigterm])
