"""p-values that allow for every location of a map, from the resamples' largest statistic."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from imagereg.data.formula.factorisation import factorise
from imagereg.locationwise.joint import uncorrelated
from imagereg.locationwise.large_sample import Flipper, joint_flippers, resampler_for
from imagereg.locationwise.resampling import Resampler, Shuffles
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.tfce import Enhancer
from imagereg.runtime.messages import InputError
from imagereg.runtime.stopping import check_stop

# Rounding lets the shuffles that give the data back tie with it.
_TIE = 1 - 1e-5


def familywise_p_values(
    resamplers: list[Resampler],
    enhance: Enhancer | None,
    resamples: int,
    seed: int,
    sign: int | None = None,
) -> np.ndarray:
    """The share of maps, the observed one included, that reach each location's size anywhere.

    The statistic is t, or its enhancement (Nichols and Holmes 2002). With a `sign`, it is 0 on the
    other side. For the resamplers of a joint test, it is the root of F times a constant.
    """
    p_values = np.zeros(())
    for shuffles in resamplers[0].schemes(resamples, seed):
        largest: list[float] = []
        for t in _statistics(resamplers, shuffles):
            check_stop()
            t = t if sign is None else np.maximum(sign * t, 0)
            size = np.abs(t if enhance is None else enhance(t))
            if not largest:
                observed = size
            largest.append(size.max())
        below = np.searchsorted(np.sort(largest), observed * _TIE)
        p_values = np.maximum(p_values, (len(largest) - below) / len(largest))
    return p_values


def joint_resamplers(sample: Sample, columns: list[int], errors: str) -> list[Any]:
    """One for each of some orthogonal directions in the columns' span, beside the other columns.

    Each then starts from the residuals of the model that lacks all the tested columns, and the
    squares of their correlations sum to the partial R². Of many people, they are `Flipper`s.
    """
    contrasts = np.eye(sample.columns)[columns]
    if len(columns) == 1:
        return [resampler_for(sample, contrasts[0], errors)]
    if max(columns) >= (scalars := sample.design.shape[1]):
        raise InputError("Familywise control tests a predictor image alone, not with other terms.")
    contrasts = uncorrelated(sample, contrasts) if errors == "robust" else contrasts
    directions = factorise(whitened := sample.whitened(sample.design)).unscaled
    directions = directions @ contrasts[:, :scalars].T
    turn = factorise(whitened @ directions).root
    if flippers := joint_flippers(sample, turn.T @ contrasts, errors):
        return flippers
    tested = sample.design @ directions @ turn
    others = np.delete(sample.design, columns, axis=1)
    first = np.eye(sample.columns - len(columns) + 1)[0]
    return [Resampler(replace(sample, design=np.c_[x, others]), first, errors) for x in tested.T]


def _statistics(resamplers: list[Resampler], shuffles: Shuffles) -> Iterator[np.ndarray]:
    """A (location,) map for each shuffle."""
    for batch in zip(*(resampler.maps(shuffles) for resampler in resamplers), strict=True):
        if len(batch) == 1:
            yield from np.ascontiguousarray(batch[0].t.T)
            continue
        if isinstance(resamplers[0], Flipper):
            yield from np.ascontiguousarray(np.sqrt(sum(np.square(own.t) for own in batch)).T)
            continue
        squares = [np.square(np.asarray(maps.correlation)) for maps in batch]
        scales = [maps.dof / maps.inflation**2 for maps in batch]
        explained = sum(own * scale for own, scale in zip(squares, scales, strict=True))
        yield from np.ascontiguousarray(np.sqrt(explained / np.maximum(1 - sum(squares), 1e-6)).T)
