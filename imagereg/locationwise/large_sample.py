"""A contrast's maps as they would be if it were zero, by the cheapest resampling that is valid.

With many people, an estimate is close to normal. Flipping the signs of its bundled scores then
gives its null maps at no further pass over the images (Kline and Santos 2012, Journal of
Econometric Methods 1, 23). Where the scores are too skewed for that, as with rare lesions in a
small group, the people themselves are rearranged, as they are in a small study.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from imagereg.locationwise.bundles import BUNDLES, BundledScores, contrasts_at_once, read_scores
from imagereg.locationwise.resampling import NullMaps, Rarity, Resampler, Shuffles
from imagereg.locationwise.sample import Sample
from imagereg.runtime.arrays import place
from imagereg.runtime.compiling import product

_AT_ONCE = 50
# For one contrast there is room for more bundles, which steadies a familywise threshold.
_BUNDLES = 512
_GRID = 2**20


class Flipper:
    """A `Resampler` of bundles, whose null scores are the fit's plus their share of its t.

    Its t is the classical one over `inflation`.
    """

    def __init__(self, found: BundledScores, most_dof: float, inflation: float = 1) -> None:
        size, dof = len(found.sd), np.minimum(found.dof, most_dof)
        t = found.estimate / np.where(found.sd > 0, found.sd, np.inf)
        missing = t - found.scores.sum(axis=0, dtype=float)
        # The last row completes the observed map. It is zero for a term that lies between few
        # sites, whose resamples then tie with that map when no sign changes.
        shares = np.r_[found.shares, 1 - found.shares.sum()]
        rows = np.outer(missing.astype(np.float32), shares.astype(np.float32))
        rows[:, :-1] += found.scores.T
        # On this grid their sums are exact in any order, so rounding breaks no tie.
        rows *= _GRID / np.sqrt(dof + t**2, dtype=np.float32)[:, None]
        rows = np.divide(np.round(rows, out=rows), _GRID, out=rows)
        self._rows, self._rarity = place((rows, Rarity.of(dof, np.ones(size))), size)
        self._dof, self._inflation = float(dof.max()), np.float32(inflation)

    def schemes(self, resamples: int, seed: int = 0) -> list[Shuffles]:
        shape = (resamples + 1, self._rows.shape[1])
        signs = np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), shape)
        signs[:, -1], signs[0] = 0, 1
        return [Shuffles(signs[:, :0], signs, signs[:, :0])]

    def maps(self, shuffles: Shuffles) -> Iterator[NullMaps]:
        for some in shuffles.batches(_AT_ONCE):
            correlation = product(self._rows, some.signs.T)
            correlation = correlation if self._rarity is None else self._rarity.apply(correlation)
            yield NullMaps(correlation, self._dof, np.full(len(some.signs), self._inflation))


def resampler_for(
    sample: Sample, contrast: np.ndarray, errors: str, scores: BundledScores | None = None
) -> Any:
    """A `Resampler` or a `Flipper`. `scores` are the contrast's, for a caller who has them."""
    if sample.has_many_people:
        scores = scores or next(read_scores(sample, contrast[None], _BUNDLES))
        if scores.is_symmetric:
            return Flipper(scores, sample.most_dof(contrast))
    return Resampler(sample, contrast, errors)


def joint_flippers(sample: Sample, contrasts: np.ndarray, errors: str) -> list[Flipper] | None:
    """One for each of some uncorrelated contrasts, with the same bundles, if that is valid.

    Each takes only its own contrast to be zero. That differs from the joint null where the units
    are few, as they are for a term between sites.
    """
    most = [sample.most_dof(contrast) for contrast in contrasts]
    if not sample.has_many_people or min(most) < BUNDLES:
        return None
    flippers, has_room = [], len(contrasts) <= contrasts_at_once(sample, _BUNDLES)
    bundled = read_scores(sample, contrasts, _BUNDLES if has_room else BUNDLES)
    for found, dof in zip(bundled, most, strict=True):
        if not (found.is_symmetric and found.sd.any()):
            return None
        ratio = np.vecdot(found.scores, found.scores).sum() / np.count_nonzero(found.sd)
        flippers.append(Flipper(found, dof, ratio**0.5 if errors == "robust" else 1))
    return flippers
