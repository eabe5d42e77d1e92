"""Average an image outcome's posterior over other priors, of which only the means are known."""

from collections.abc import Sequence

import numpy as np

from imagereg.data.images.blocks import blocks
from imagereg.locationwise.white_maps import Alternatives, WhiteMaps
from imagereg.results.assemble import Estimate
from imagereg.results.maps import maps_from_draws


def average_over(
    white: WhiteMaps,
    alternatives: Sequence[Alternatives],
    estimate: Estimate,
    rng: np.random.Generator,
) -> bool:
    """Move each draw to the posterior mean under a prior of its own, drawn by their chances.

    The variance is then Var(β) + Var E(β | prior) (Kass and Steffey 1989).
    """
    if not any((own.chances[:, None] * (own.shifts + own.centre)).any() for own in alternatives):
        return False
    maps, posterior, terms = estimate.maps, estimate.posterior, len(white.unit)
    draws, mean = posterior["coef"].values, maps["mean"].values.copy()
    variance, flat = maps["sd"].values ** 2, len(mean) - terms
    for term, (chances, shifts, patterns, centre) in enumerate(alternatives):
        # The maps of the intercept and the controls fall as this one rises.
        patterns, falls = patterns * white.unit[term], -white.given.overlap[:, term]
        moved = {"coef": np.r_[falls[:flat], np.arange(terms) == term]}
        if "control_coef" in posterior:
            moved["control_coef"] = falls[flat:]
            maps["control_mean"] = maps["control_mean"] + np.outer(falls[flat:], centre @ patterns)
        spread = (chances * shifts.T) @ shifts @ patterns
        mean += np.outer(moved["coef"], centre @ patterns)
        variance += np.outer(moved["coef"] ** 2, np.einsum("lj,lj->j", spread, patterns))
        shifts, patterns = (shifts + centre).astype(np.float32), patterns.astype(np.float32)
        for chain, number in enumerate(map(len, draws)):
            drawn = shifts[rng.choice(len(chances), number, p=chances)]
            for block in blocks(number, patterns.shape[1]):
                change = drawn[block] @ patterns
                for name, own in moved.items():
                    for row in np.flatnonzero(own):
                        posterior[name].values[chain, block, row] += np.float32(own[row]) * change
    maps.update(maps_from_draws(maps["term"].values.tolist(), mean, np.sqrt(variance), draws))
    return True
