"""The times that a user waits for, each in a new process, beside a release's.

Set $IMAGEREG_RELEASE to a checkout of the release. Without it, only this code is timed. The times
are on the clock, so the machine should be idle. A fit's leave out imports and the making of its
input. The stroke command's is the whole.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import SHARED, main, print_table, timed

ROOT = Path(__file__).parent.parent
# This runs under either version, so it uses the released names alone.
FIT = """
import json, logging, sys, time, warnings
import arviz, numpy as np, psutil, imagereg as ir
logging.disable(); warnings.simplefilter("ignore")
ir.STCAR, ir.load_study, ir.simulate
import xarray; xarray.DataArray([0], dims="x")  # which imports Dask
shared, fits = sys.argv[1], int(sys.argv[2])
idle = psutil.Process().memory_info().rss
{setup}
open("/proc/self/clear_refs", "w").write("5")
times = []
for _ in range(fits):
    began, used = time.perf_counter(), time.process_time()
    model.fit(study, progress=False)
    times.append([time.perf_counter() - began, time.process_time() - used])
peak = next(1024 * int(l.split()[1]) for l in open("/proc/self/status") if "VmHWM" in l)
size = sum(4 * images.size for images in study.images.values())
print(json.dumps([times, (peak - idle) / size]))
"""
SCALAR = """
case = np.load(shared + "/reference/stcar_scalar_on_image.npz")
study = ir.Study({"image": case["images"]}, {"outcome": case["outcome"]})
model = ir.STCAR("outcome ~ image")
"""
IMAGE = """
case = np.load(shared + "/reference/stcar_image_on_scalar.npz")
table = {"exposure": case["exposure"], "a": case["controls"][:, 0], "b": case["controls"][:, 1]}
study = ir.Study({"image": case["images"]}, table)
model = ir.STCAR("image ~ exposure", controls="a + b")
"""
FULL_SCALAR = """
study = ir.simulate.stcar_scalar_on_image(1861, shape=(36, 36, 37), pattern="blobs").study
model = ir.STCAR("outcome ~ image")
"""
FULL_IMAGE = """
study = ir.simulate.stcar_image_on_scalar(1861, shape=(36, 36, 37), pattern="blobs").study
model = ir.STCAR("image ~ exposure", controls="control1 + control2")
"""


def _versions():
    release = os.environ.get("IMAGEREG_RELEASE")
    return ({"release": Path(release)} if release else {}) | {"now": ROOT}


def _python(folder, cache, *arguments):
    """Run Python in a version's folder. Gives its output, and its wall and processor seconds."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "PYTHONPATH"))}
    environment["JAX_COMPILATION_CACHE_DIR"] = cache
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, *map(str, arguments)]
    output, seconds = timed(subprocess.check_output, command, cwd=folder, env=environment)
    return output, seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _fits(setups, again):
    for name, setup in setups.items():
        for version, folder in _versions().items():
            with tempfile.TemporaryDirectory() as cache:
                run = (folder, cache, "-c", FIT.format(setup=setup), SHARED)
                (first, *later), memory = json.loads(_python(*run, 4 if again else 1)[0])
                row = {"case": name, "version": version}
                row |= {"first fit": first[0], "its processor seconds": first[1]}
                if again:
                    warm = json.loads(_python(*run, 1)[0])[0][0][0]
                    yield row | {"with the cache warm": warm, "compiled": min(later)[0]}
                else:
                    yield row | {"peak memory over the images'": memory}


def reference(_):
    """ST-CAR's two reference cases."""
    print_table(_fits({"scalar outcome": SCALAR, "image outcome": IMAGE}, again=True))


def full_size(_):
    """The ST-CAR paper's real size: n 1,861 and 47,952 voxels, simulated."""
    print_table(_fits({"scalar outcome": FULL_SCALAR, "image outcome": FULL_IMAGE}, again=False))


def stroke(_):
    """`imagereg fit stcar` at 3 mm, from the 1 mm files to the report."""

    def rows():
        for version, folder in _versions().items():
            with tempfile.TemporaryDirectory() as scratch:
                command = ["-m", "imagereg", "fit", "stcar", "nihss ~ lesion + age + sex"]
                command += ["--table", SHARED / "data" / "stroke" / "participants.tsv"]
                command += ["--image", "lesion=NIfTI/*_lesion.nii.gz", "--replace", "89+=89"]
                command += ["--voxel-size", 3, "--min-nonzero", 10, "--out", Path(scratch, "fit")]
                _, seconds, processor = _python(folder, scratch, *command)
            yield {"version": version, "seconds": seconds, "processor seconds": processor}

    print_table(rows())


if __name__ == "__main__":
    main([reference, full_size, stroke])
