"""What the benchmarks share: clocks, tables, the data folder, and the command line."""

import argparse
import logging
import multiprocessing
import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

SHARED = Path(os.environ.get("IMAGEREG_SHARED", Path(__file__).parents[2] / "shared"))


def timed(function, *arguments, **options):
    """The result, and the wall seconds that it took."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began


def processor_timed(function, *arguments, **options):
    """The result, and this process's processor seconds, which other work disturbs less."""
    began = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - began


def memory_gb(name="VmHWM"):
    """This process's largest resident size so far or, as "VmRSS", its present one. Needs Linux."""
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def alone(function, *arguments):
    """Call a function in a new process, where nothing is compiled and memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quieten) as pool:
        return pool.submit(function, *arguments).result()


def quieten():
    """The benchmarks report convergence themselves."""
    from imagereg import ImageregWarning

    logging.getLogger("imagereg").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", ImageregWarning)


def print_table(rows):
    """Print dicts with the same keys as a Markdown table, each as it comes."""
    for number, row in enumerate(rows):
        if not number:
            print("| " + " | ".join(row) + " |\n|" + "---|" * len(row))
        print("| " + " | ".join(map(_cell, row.values())) + " |", flush=True)
    print()


def main(parts, replicates=20):
    """Run the parts named on the command line, or all. Each takes the number of replicates."""
    named = {part.__name__.replace("_", "-"): part for part in parts}
    summaries = "\n".join(f"  {name}: {part.__doc__}" for name, part in named.items())
    parser = argparse.ArgumentParser(
        epilog=summaries, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--replicates", type=int, default=replicates)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(named):
        parser.error(f"no part {min(unknown)!r}; choose from {', '.join(named)}")
    quieten()
    for name in options.parts or named:
        print(f"### {name}\n", flush=True)
        named[name](options.replicates)


def _cell(value):
    if not isinstance(value, float | np.floating):
        return str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
