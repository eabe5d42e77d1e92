"""Weigh ST-CAR's maps against those of the plateau prior, by held-out error (Yao et al. 2018)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from imagereg.inference.adjustments.stacking import averaged_weights, weight_grid
from imagereg.models.stcar import ep
from imagereg.models.stcar.image_on_scalar.dense import settle
from imagereg.models.stcar.image_on_scalar.maps import (
    MANY,
    Alternatives,
    Maps,
    noise_maps,
    split_maps,
)
from imagereg.models.stcar.image_on_scalar.plateaus import Evidence, Plateaus, fit_plateaus
from imagereg.models.stcar.image_on_scalar.whole_maps import dense_given_sparse
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tuning import Folds
from imagereg.runtime.arrays import placed
from imagereg.runtime.stopping import check_stop


class Stack(NamedTuple):
    """The plateau prior's part in each term's posterior."""

    weight: np.ndarray  # (term, 1)
    gap: np.ndarray  # (term, location): its mean, less ST-CAR's
    square: np.ndarray  # (term, location): its Eβ², without the dense part

    def alternatives(self) -> list[Alternatives]:
        return [
            Alternatives(np.r_[1 - weight, weight], [[0], [1]] - weight, gap[None], weight)
            for weight, gap in zip(self.weight, self.gap, strict=True)
        ]


def stack_plateaus(maps: Maps, inputs: Inputs, state: ep.State) -> Stack:
    """Fit both priors to the maps, and to one half of each of a few splits of them.

    `inputs` and `state` are EP's, where it runs. The splits are by real noise, so a prior gains
    nothing from taking smooth noise for an effect.
    """
    estimate, folds = np.asarray(maps.likelihood.estimate), _splits(maps)
    # (fit, start, term, location), and the first fit is to the maps themselves.
    starts = np.array(
        [(_stcar_mean(maps, inputs, state, own), own) for own in (estimate, *folds["estimate"])]
    )
    parts = []
    for term, own in enumerate(np.moveaxis(starts, 2, 0)):
        fit = partial(_plateaus, maps, inputs, term)
        # An effect like the noise's patterns can pass for noise, as ST-CAR may have let it. So EM
        # starts from least squares as well, and the likelier optimum stands.
        optima = [fit(own[0, 1], start) for start in own[0]]
        best = int(np.argmax([optimum.log_evidence for optimum in optima]))
        gaps = np.array([fit(split[1], split[best]).mean - split[0] for split in own[1:]])
        weight = _weight(maps, term, gaps, folds["held_out"][:, term] - own[1:, 0])
        parts.append(([weight], optima[best].mean - own[0, 0], optima[best].square))
    return Stack(*map(np.array, zip(*parts, strict=True)))


def _splits(maps: Maps) -> Folds:
    likelihood, rng = maps.likelihood, np.random.default_rng(0)
    estimate, sds = np.asarray(likelihood.estimate), np.sqrt(1 + likelihood.variances)
    pairs = 1 if estimate.size > MANY else 2
    scores = np.linalg.cholesky(likelihood.unscaled) @ rng.normal(size=(pairs, *sds.shape)) * sds
    left = noise_maps(likelihood.unscaled, maps.probes, pairs, rng)
    return split_maps(estimate, scores @ maps.noise.components + left)


def _stcar_mean(maps: Maps, inputs: Inputs, state: ep.State, estimate: Any) -> np.ndarray:
    given: Any = inputs.likelihood
    given = given._replace(estimate=placed(estimate, estimate.shape[1]))
    sparse = np.asarray(settle(state, inputs._replace(likelihood=given)).coef)
    return sparse + dense_given_sparse(maps.likelihood._replace(estimate=estimate)).mean(sparse)


def _plateaus(
    maps: Maps, inputs: Inputs, term: int, estimate: np.ndarray, start: np.ndarray
) -> Plateaus:
    check_stop()
    host: Any = maps.likelihood
    root, components = host.dense.root[term], inputs.likelihood.components  # type: ignore[attr-defined]
    evidence = Evidence(estimate, components, host.variances[term], root @ root.T)  # type: ignore[arg-type]
    return jax.device_get(fit_plateaus(*placed((evidence, inputs.graph, start), len(start))))


def _weight(maps: Maps, term: int, gaps: np.ndarray, errors: np.ndarray) -> float:
    """From the (split, location) gaps between the two fits, and ST-CAR's held-out errors."""
    grid, gap = weight_grid(2), gaps.mean(axis=0)
    loss = grid[:, 1] ** 2 * np.vdot(gaps, gaps) - 2 * grid[:, 1] * np.vdot(gaps, errors)
    # The loss is a deviance once it is over the noise's variance in the direction of the gap.
    along = np.square(maps.noise.components @ gap) @ (1 + maps.likelihood.variances[term])
    variance = (np.square(maps.probes @ gap).mean() + along + 1e-300) / (gap @ gap + 1e-300)
    # The weight's prior is about Beta(1, 2), since ST-CAR is the better on real, dense effects.
    # With a flat one their error is 0.005 above ST-CAR's own, and with this one 0.002.
    log_prior = np.log(grid[:, 0] + 0.5 / (len(grid) - 1))
    return float(averaged_weights(grid, loss / len(gaps) / variance - 2 * log_prior)[1])
