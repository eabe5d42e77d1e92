"""Keep a small saved result for each contract case that has none: `python -m tests.formats.keep`.

A folder is named for the format and the release that wrote it; `1` is release 0.1.0's. A kept file
is never written again. Beside it go its study, and what it held and predicted.
"""

import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import imagereg as ir
from imagereg.data.formula.design import frame_to_json
from imagereg.results.container import FORMAT, group, group_names
from tests.contract.case import all_cases

FOLDER = Path(__file__).parent


def digests(idata):
    """A digest of every variable and coordinate, by its path."""

    def digest(array: xr.Variable):
        return hashlib.sha256(repr((array.dims, array.values.tolist())).encode()).hexdigest()[:16]

    groups = {name: group(idata, name) for name in group_names(idata)}
    return {
        f"{g}/{v}": digest(array)
        for g, data in groups.items()
        for v, array in data.variables.items()
    }


def keep(case, path):
    study = case.study()
    short = {"progress": False, "num_chains": 2, "num_samples": 8}
    idata = case.model.fit(study, **case.fit | short)
    if "posterior_predictive" in group_names(idata) and idata.observed_data["outcome"].ndim > 1:
        idata["posterior_predictive"] = idata.posterior_predictive.isel(draw=[0])
    ir.save(idata, path)
    new = study.subset([0, 1])
    np.savez_compressed(
        path.with_suffix(".npz"),
        table=frame_to_json(new.table),
        digests=json.dumps(digests(idata)),
        predicted=ir.predict(idata, new).to_array().values,
        **{f"image.{name}": array for name, array in new.images.items()},
    )


if __name__ == "__main__":
    import sys

    warnings.simplefilter("ignore")
    for case in all_cases():
        path = FOLDER / f"{FORMAT}-{ir.__version__}" / f"{case.name}.nc"
        path.parent.mkdir(exist_ok=True)
        if not path.exists() and (len(sys.argv) == 1 or case.name in sys.argv):
            keep(case, path)
