"""What the benchmarks share: clocks, tables, the data folder, and calls to R."""

import argparse
import logging
import os
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

SHARED = Path(os.environ.get("IMAGEREG_SHARED", Path(__file__).parents[2] / "shared"))


def timed(function, *arguments, **options):
    """The result, and the wall seconds that it took."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began


def peak_gb():
    """This process's largest resident size so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def print_table(rows):
    """Print dicts with the same keys as a Markdown table, each as it comes."""
    for number, row in enumerate(rows):
        if not number:
            print("| " + " | ".join(row) + " |\n|" + "---|" * len(row))
        cells = (f"{v:.3g}" if isinstance(v, float | np.floating) else str(v) for v in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def has_r_package(name):
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode


def run_r(script, **arrays):
    """Run `benchmarks/r/<script>.R` on named arrays, and return the arrays that it gives back.

    The script reads an array with `input("name")` and gives one with `output("name", value)`.
    """
    folder = Path(__file__).parent / "r"
    with tempfile.TemporaryDirectory() as exchange:
        for name, value in arrays.items():
            array = np.atleast_1d(np.asarray(value, float))
            np.r_[array.ndim, array.shape, array.ravel("F")].tofile(Path(exchange, f"{name}.in"))
        sources = [f"source('{folder / name}.R')" for name in ("exchange", script)]
        command = ["Rscript", "-e", "; ".join(sources)]
        subprocess.run(command, cwd=exchange, check=True, stdout=subprocess.DEVNULL)
        results = {}
        for path in Path(exchange).glob("*.out"):
            axes, *rest = np.fromfile(path)
            shape, values = np.split(rest, [int(axes)])
            results[path.stem] = values.reshape(shape.astype(int), order="F").squeeze()
    return results


def main(parts, replicates=20):
    """Run the part named on the command line. Each is a function of the number of replicates."""
    named = {part.__name__.replace("_", "-"): part for part in parts}
    summaries = "\n".join(f"  {name}: {part.__doc__}" for name, part in named.items())
    parser = argparse.ArgumentParser(
        epilog=summaries, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=named, metavar="PART")
    parser.add_argument("--replicates", type=int, default=replicates)
    options = parser.parse_args()
    logging.getLogger("imagereg").setLevel(logging.ERROR)
    for name in options.parts:
        print(f"### {name}\n", flush=True)
        named[name](options.replicates)
