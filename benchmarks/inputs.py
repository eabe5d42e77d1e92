"""Loading many files, refusing bad ones, and diagnosing a whole brain."""

import tempfile
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import imagereg as ir
from benchmarks.common import main, print_table, timed
from imagereg.results.diagnostics import chain_statistics


def many_files(replicates):
    """10,000 images of 20³ voxels, of which 10³ are not background."""
    rng, volume = np.random.default_rng(0), np.zeros((20, 20, 20), np.float32)
    table = pd.DataFrame({"participant_id": [f"sub-{k}" for k in range(10_000)]})
    with tempfile.TemporaryDirectory() as folder:
        for subject in table["participant_id"]:
            volume[5:15, 5:15, 5:15] = rng.normal(size=(10, 10, 10))
            nib.Nifti1Image(volume, np.eye(4)).to_filename(Path(folder, f"{subject}.nii"))
        load = ir.load_study
        tracemalloc.start()
        study, seconds = timed(load, table, {"scan": f"{folder}/*.nii"})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    sizes = {"unmasked MB": volume.nbytes / 100, "masked MB": study.images["scan"].nbytes / 1e6}
    print_table([sizes | {"peak MB": peak / 1e6, "seconds, traced": seconds}])


def refusals(replicates):
    """How soon impossible work is refused."""

    def refused(label, function, *arguments):
        def attempt():
            try:
                function(*arguments)
            except ir.InputError as error:
                return str(error).replace(folder, "")

        message, seconds = timed(attempt)
        return {"case": label, "seconds": seconds, "message": message}

    table, header = pd.DataFrame({"id": ["a"]}), nib.Nifti1Header()
    header.set_data_shape((10_000,) * 3)
    header["vox_offset"] = 352
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"site": np.arange(2000) % 400})
    study = ir.Study({"scan": rng.standard_normal((2000, 20_000), np.float32)}, wide)
    with tempfile.TemporaryDirectory() as folder:
        huge, cut = Path(folder, "a.nii"), Path(folder, "a.nii.gz")
        huge.write_bytes(header.binaryblock + bytes(100))
        nib.Nifti1Image(rng.normal(size=(90, 90, 90)), np.eye(4)).to_filename(cut)
        cut.write_bytes(cut.read_bytes()[:-1000])
        print_table(
            [
                refused("10¹² voxels", ir.load_study, table, {"scan": huge}),
                refused("truncated", ir.load_study, table, {"scan": cut}),
                refused("400 maps", ir.STCAR("scan ~ C(site)").fit, study),
            ]
        )


def diagnostics(replicates):
    """R-hat, ESS and MCSE for 4 chains of 500 draws at 47,636 locations."""
    draws = np.random.default_rng(0).standard_normal((4, 500, 47_636), np.float32)
    print_table([{"seconds": timed(chain_statistics, draws)[1]}])


if __name__ == "__main__":
    main([many_files, refusals, diagnostics])
