"""Studies larger than memory: fits from a disk beside one plain pass, and making a store."""

import gzip
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import nibabel as nib
import numpy as np
import pandas as pd
import psutil
from isal import igzip
from scipy import ndimage

import imagereg as ir
from benchmarks.common import alone, main, print_table, processor_timed, timed
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.summary import Summary
from imagereg.results.container import group

SITES = "y ~ x + age + (1 | site)"


def biobank(_):
    """40,000 people at 20 sites, by 97,336 voxels: 16 GB in a memory map."""
    _fits(40_000, 46, [("MassUnivariate", SITES), ("STCAR", SITES)])


def many_terms(_):
    """10,000 people by 46,656 voxels, with no site and with 19 terms for it; and the splines."""
    formulas = ("y ~ x + age", "y ~ x + age + site")
    _fits(10_000, 36, [*(("MassUnivariate", own) for own in formulas), ("PCST", SITES)])


def named_device(_):
    """10,000 people by 46,656 voxels: the summary in NumPy, and in JAX on its first device."""
    with tempfile.TemporaryDirectory() as folder:
        path, table, truth = _write(Path(folder, "y.npy"), 10_000, 36)
        study = ir.Study({"y": np.load(path, mmap_mode="r").reshape(-1, *truth.shape)}, table)
        regression, row = ir.MassUnivariate(SITES)._prepare(study), {}
        for name, device in (("by default", None), ("on a named device", jax.devices()[0])):
            with jax.default_device(device):
                arguments = Sample.of(regression), regression.mapped, "robust"
                row[name] = processor_timed(Summary, *arguments)[1]
        print_table([row])


def own_designs(_):
    """20,000 rows by 1,000 voxels: the summary's passes where each voxel has its own design."""
    with tempfile.TemporaryDirectory() as folder:
        path, table, _ = _write(Path(folder, "y.npy"), 20_000, 10)
        whole, rng = np.load(path), np.random.default_rng(1)
    person = table.groupby("site").cumcount() // 2 * 20 + pd.factorize(table["site"])[0]
    whole += rng.standard_normal((person.max() + 1, whole.shape[1]), np.float32)[person]
    table["person"], gapped = person, np.where(rng.random(whole.shape) < 0.03, np.nan, whole)
    unit = min(processor_timed(_one_pass, whole, table)[1] for _ in range(3))

    def passes(images, formula, **options):
        regression = ir.MassUnivariate(formula, **options)._prepare(ir.Study({"y": images}, table))
        arguments = Sample.of(regression), regression.mapped, "robust"
        return processor_timed(Summary, *arguments)[1] / unit

    designs = {
        "none": ("y ~ x + age", {}),
        "site as a control": ("y ~ x + age", {"controls": "site"}),
        "random site": (SITES, {}),
        "with sigma": (SITES, {"sigma": "site"}),
        "two visits": ("y ~ x + age + (1 | person)", {}),
        "two visits, random site": (f"{SITES} + (1 | person)", {}),
    }
    print_table(
        {
            "design": name,
            "complete": passes(whole, own, **more),
            "gaps": passes(gapped, own, **more),
        }
        for name, (own, more) in designs.items()
    )


def store(_):
    """2,000 gzipped volumes of 64³ voxels, a third of which are brain."""
    rng = np.random.default_rng(0)
    mask = np.linalg.norm(np.indices((64,) * 3) - 32, axis=0) < 27.5
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"sub-{k:04}.nii.gz") for k in range(2000)]
        for path in paths:
            nib.save(nib.Nifti1Image(mask * rng.random(mask.shape, np.float32), np.eye(4)), path)

        def unpack(library):
            with ThreadPoolExecutor(2) as pool:
                return sum(pool.map(lambda path: len(library.decompress(path.read_bytes())), paths))

        def load():
            table = pd.DataFrame({"id": [path.name[:8] for path in paths]})
            options = {"mask": mask, "store": Path(folder, "study.zarr"), "progress": False}
            return ir.load_study(table, {"y": f"{folder}/*.nii.gz"}, **options)

        ir.Study({"y": np.eye(2)})  # imports
        steps = {f"only {own.__name__}": partial(unpack, own) for own in (gzip, igzip)}
        steps |= {"making the store": load, "opening it again": load}
        times = {name: processor_timed(timed, step) for name, step in steps.items()}
        print_table(
            {"step": name, "seconds": clock, "processor seconds": processor}
            for name, ((_, clock), processor) in times.items()
        )


def _fits(people, side, models):
    with tempfile.TemporaryDirectory() as folder:
        data = _write(Path(folder, "y.npy"), people, side)
        print_table(alone(_fit, *data, *model) for model in models)


def _write(path, people, side):
    """White noise, 10 smooth patterns of people and one of each site; a ball of effect of x."""
    rng, shape = np.random.default_rng(0), (side,) * 3
    x, site = rng.normal(size=people), rng.integers(20, size=people)
    fields = ndimage.gaussian_filter(rng.normal(size=(30, *shape)), (0, 3, 3, 3), mode="wrap")
    fields = (0.3 * fields / fields.std()).reshape(30, -1).astype(np.float32)
    ball = np.linalg.norm(np.indices(shape) - side / 2, axis=0).ravel() < side / 8
    truth = ball * np.float32(8 / people**0.5)
    images = np.lib.format.open_memmap(path, "w+", np.float32, (people, ball.size))
    for rows in np.array_split(np.arange(people), people // 200):
        own = rng.standard_normal((len(rows), 10), np.float32) @ fields[20:] + fields[site[rows]]
        own[:, ball] += x[rows, None] * truth[ball]
        images[rows] = own + rng.standard_normal(own.shape, np.float32)
    images.flush()
    table = {"x": x, "age": rng.uniform(45, 80, people), "site": [f"s{k}" for k in site]}
    return path, pd.DataFrame(table), truth.reshape(shape)


def _one_pass(images, table):
    """x's estimate and sandwich variance in NumPy, in single precision, with the site fixed."""
    design = np.c_[table[["x", "age"]], pd.get_dummies(table["site"])].astype(np.float32)
    inverse, found = np.linalg.pinv(design), []
    for block in np.array_split(images, images.shape[1] // 1000, axis=1):
        coef = inverse @ (values := np.array(block))
        found.append([coef[0], np.square(inverse[0]) @ np.square(values - design @ coef)])
    return np.hstack(found)


def _fit(path, table, truth, name, formula):
    import arviz  # noqa: F401  (imports are not timed)

    images, model, held = np.load(path, mmap_mode="r"), getattr(ir, name)(formula), []
    _one_pass(images, table)  # a file's first reading takes several times as long
    (plain, _), unit = processor_timed(_one_pass, images, table)
    study, done = ir.Study({"y": images.reshape(-1, *truth.shape)}, table), threading.Event()

    def watch():
        while not held or not done.wait(0.05):
            memory = psutil.Process().memory_info()
            held.append(memory.rss - memory.shared)  # without the map's own pages

    threading.Thread(target=watch, daemon=True).start()
    idata, seconds = processor_timed(model.fit, study, progress=False)
    done.set()
    regression, draws = model._prepare(study), group(idata, "posterior").nbytes
    estimate = model._memory(regression, idata.attrs["method"]) + draws + held[0]
    mean, truth = ir.maps(idata)["mean"].sel(term="x").values, truth.ravel()
    found = ir.discoveries(idata).sel(term="x").values
    return {
        "model": name,
        "formula": formula.replace("|", r"\|"),
        "seconds": seconds,
        "passes": seconds / unit,
        "peak GB": max(held) / 1e9,
        "estimated": estimate / 1e9,
        "error": np.mean((mean - truth) ** 2) / np.mean((plain - truth) ** 2),
        "power": found[truth > 0].mean(),
        "FDR": found[truth == 0].sum() / max(found.sum(), 1),
    }


if __name__ == "__main__":
    main([biobank, many_terms, named_device, own_designs, store])
