"""What each constant buys: on three cohorts that had no part in choosing it, and elsewhere."""

import json
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import ndimage

import imagereg as ir
from benchmarks import real
from benchmarks.common import main, print_table
from imagereg.components import dense_prior
from imagereg.components.noise import patterns
from imagereg.inference.adjustments import widening
from imagereg.locationwise import errors
from imagereg.models.ping import inputs
from imagereg.models.stcar.image_on_scalar import dense, discovery

COHORTS = ("fcon1000", "grape", "tracts")
SHAPES = (real.patches, real.lobe, real.scatter, real.network)
RADIUS = np.hypot(*np.indices((20, 20)) - 9.5)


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
    method, given = partial(real.fitted, ir.STCAR), [real.cohort(name) for name in COHORTS]
    error = np.mean([real.replication(method, *own, seeds)["error"] for own in given])
    planted = [real.planted(method, *own, seeds, shape) for own in given for shape in SHAPES]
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


def _by_shape(names, labels, seeds, subjects=None):
    def scores(label, shape):
        method, given = partial(real.fitted, ir.STCAR), map(real.cohort, names)
        with WITHOUT[label]:
            rows = [real.planted(method, *own, subjects or n, seeds, shape) for *own, n in given]
        return pd.DataFrame(rows)[["mse", "fdr", "power", "coverage"]].mean()

    default = {shape: scores("nothing", shape) for shape in SHAPES}
    print_table(
        {"without": label, "shape": shape.__name__}
        | (100 * (scores(label, shape) - default[shape])).round(1).to_dict()
        for label in labels
        for shape in SHAPES
    )


def other_cohorts(replicates):
    """The same by shape, in four other cohorts, for two that gain nothing in the three."""
    names = ("nspn thickness", "caudate", "stroke", "dlbs")
    labels = ("neighbours' weights", "the threshold's ceiling")
    _by_shape(names, labels, range(400, 400 + replicates))


def few_subjects(replicates):
    """The same for lifting small variances, with 10 subjects."""
    names, seeds = ("nspn thickness", "fcon1000", "tracts"), range(400, 400 + replicates)
    _by_shape(names, ["lifting small variances"], seeds, subjects=10)


def _ping_scores(truth, noise, change, **options):
    """In groups of 20 and 80, without and with the change."""
    domain, x = ir.Domain.grid(RADIUS >= 0), np.repeat([1.0, 0], [20, 80])

    def scores(images):
        study = ir.Study({"y": images + x[:, None, None] * truth}, pd.DataFrame({"x": x}), domain)
        idata = ir.PING("y ~ x").fit(study, progress=False, **options)
        own, true = ir.maps(idata).sel(term="x"), truth.ravel()
        return {
            "rmse": float(np.sqrt(np.mean((own["mean"] - true) ** 2))),
            "coverage": float(np.mean((own["lower"] <= true) & (true <= own["upper"]))),
            "solver iterations": json.loads(idata.attrs["details"])["solver_iterations"],
        }

    for kept, context in ((True, nullcontext()), (False, change)):
        with context:
            found = pd.DataFrame(map(scores, noise))
        yield {"kept": kept} | found.mean().to_dict()


def ping_damping(replicates):
    """A disc of effect, in noise that falls to a hundredth at the corners, by Gibbs."""
    noise = np.random.default_rng(0).normal(size=(3 * replicates, 100, *RADIUS.shape))
    noise *= 100 ** -((RADIUS / RADIUS.max()) ** 4)
    chain = {"method": "gibbs", "num_chains": 1, "num_warmup": 30, "num_samples": 70}
    change = patch.object(inputs, "_QUIET", 1e-6)
    print_table(_ping_scores(0.6 * (RADIUS < 4), noise, change, **chain))


def ping_widening(replicates):
    """A broad effect, where the small group has smooth noise as large as the white, by `vi`."""
    noise, smooth = np.random.default_rng(0).normal(size=(2, 3 * replicates, 100, *RADIUS.shape))
    smooth = ndimage.gaussian_filter(smooth[:, :20], (0, 0, 3, 3), mode="wrap")
    noise[:, :20] += smooth / smooth.std()
    change = patch.object(widening, "_ROUNDS", 0)
    print_table(_ping_scores(np.exp(-((RADIUS / 8) ** 2)), noise, change, method="vi"))


if __name__ == "__main__":
    main([stcar, other_cohorts, few_subjects, ping_damping, ping_widening], replicates=4)
