"""p-values that allow for every location of a map, from the resamples' largest statistic."""

import numpy as np

from imagereg.locationwise.resampling import Resampler
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.tfce import Enhancer
from imagereg.runtime.stopping import check_stop

# Rounding lets the shuffles that give the data back tie with it.
_TIE = 1 - 1e-5


def familywise_p_values(
    sample: Sample,
    contrast: np.ndarray,
    errors: str,
    enhance: Enhancer | None,
    resamples: int,
    seed: int,
) -> np.ndarray:
    """The share of maps, the observed one included, that reach each location's size anywhere.

    The statistic is t, or its enhancement (Nichols and Holmes 2002).
    """
    resampler, p_values = Resampler(sample, contrast, errors), np.zeros(sample.locations)
    for shuffles in resampler.schemes(resamples, seed):
        largest: list[float] = []
        for maps in resampler.maps(shuffles):
            for t in np.ascontiguousarray(maps.t.T):
                check_stop()
                size = np.abs(t if enhance is None else enhance(t))
                if not largest:
                    observed = size
                largest.append(size.max())
        below = np.searchsorted(np.sort(largest), observed * _TIE)
        p_values = np.maximum(p_values, (len(largest) - below) / len(largest))
    return p_values
