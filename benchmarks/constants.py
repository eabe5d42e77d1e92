"""What each of ST-CAR's constants buys, on three cohorts that had no part in choosing them."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

import imagereg as ir
from benchmarks import real
from benchmarks.common import main, print_table
from imagereg.components import dense_prior
from imagereg.components.noise import patterns
from imagereg.locationwise import errors
from imagereg.models.stcar.image_on_scalar import dense, discovery

COHORTS = ("fcon1000", "grape", "tracts")


def _limits(**changes):
    limits = dense._limits
    return patch.object(dense, "_limits", lambda *given: limits(*given)._replace(**changes))


def _first_components(training, rank):
    return np.ones(training.shape[1]), patterns._principal_components(training, rank)


WITHOUT = {
    "nothing": nullcontext(),
    "the plateau prior": patch.object(ir.STCAR, "_is_stacked", return_value=False),
    "the chance of being sparse alone": patch.object(dense_prior, "_ALONE", 0),
    "neighbours' weights": patch.object(discovery, "neighbour_weighted", lambda p, *_: p),
    "the nugget's floor": _limits(nugget=0.0),
    "the threshold's ceiling": _limits(ratio=np.inf),
    "the scale's floor": _limits(scale=0.0),
    "the leading components' variance": patch.object(dense_prior, "_LEADING", 0),
    "the dense part's least variance": patch.object(dense_prior, "UNSEEN", 1e-4),
    "the unshrunk mean": patch.object(dense_prior, "_MEAN", 0),
    "the noise's own scale": patch.object(patterns, "_factors", _first_components),
    "lifting small variances": patch.object(patterns, "_PRIOR_DOF", 0),
    "the sandwich's limit": patch.object(errors, "_LIMIT", 1e3),
}


def _scores(seeds):
    method, shapes = (
        partial(real.fitted, ir.STCAR),
        (real.patches, real.lobe, real.scatter, real.network),
    )
    given = [real.cohort(name) for name in COHORTS]
    error = np.mean([real.replication(method, *own, seeds)["error"] for own in given])
    planted = [real.planted(method, *own, seeds, shape) for own in given for shape in shapes]
    return pd.DataFrame(planted)[["mse", "power", "coverage"]].assign(error=error).mean()


def stcar(replicates):
    """Changes from the default, times 100, on seeds from 100."""

    def rows():
        default = None
        for label, change in WITHOUT.items():
            with change:
                scores = _scores(range(100, 100 + replicates))
            default = scores if default is None else default
            yield {"without": label} | (100 * (scores - default)).round(1).to_dict()

    print_table(rows())


if __name__ == "__main__":
    main([stcar], replicates=4)
