"""Whether the data contradicts a model's maps.

If a map is the truth, its gap to least squares is least squares' noise. If it is the mean of a
sound posterior, the gap is smaller still. So a gap larger than the noise ever is convicts the map.
"""

from typing import Any

import numpy as np
from scipy import stats

from imagereg.data.regression import Regression
from imagereg.evidence.errors import sandwich, standard_errors
from imagereg.evidence.sample import Sample

# The chance that a fit whose maps are the truth is warned of, over all its terms.
_LEVEL = 0.04
# A gap under this many squared standard errors misleads nobody, however surely it is there.
_HARMLESS = 1.2
_LOCATIONS = 4000
_NULL_DRAWS = 4000


def check_maps(regression: Regression, maps: np.ndarray) -> dict[str, Any]:
    """Compare (term, location) maps of the formula's terms and predictors with least squares.

    Returns entries for a result's `details`. `least_squares_check` has each term's `gap`, the mean
    squared difference in standard errors, and its `p_value`. `contradictions` has the warnings.
    """
    names, whole = regression.design.names + regression.predictor_names, Sample.of(regression)
    size = regression.domain.size
    some = np.sort(np.random.default_rng(0).permutation(size)[:_LOCATIONS])
    predictors = regression.predictors[..., some]
    sample = Sample(whole.design, whole.images[:, some], predictors, whole.people)
    columns = np.r_[: len(regression.design.names), whole.design.shape[1] : whole.columns]
    contrasts = np.eye(whole.columns)[columns]
    errors = standard_errors(sample, contrasts, "robust")
    t = errors._replace(estimate=errors.estimate - maps[:, some]).t
    z = stats.norm.isf(np.maximum(stats.t.sf(np.abs(t), errors.dof), 1e-100))

    checks = {}
    for name, contrast, gap in zip(names, contrasts, np.mean(z**2, axis=1), strict=True):
        beyond = np.sum(_null_gaps(sample, contrast) >= gap)
        checks[name] = {"gap": round(float(gap), 3), "p_value": (beyond + 1) / (_NULL_DRAWS + 1)}
    # An intercept only follows the other terms' maps.
    judged = [name for name in names if name != "Intercept"] or list(names)
    contradictions = [
        f"The data contradicts the map of {name}: it lies {checks[name]['gap'] ** 0.5:.1f} "
        "standard errors from least squares, in root mean square, where noise explains about 1 "
        f"(p = {checks[name]['p_value']:.2g}). The prior does not suit this effect. Do not rely "
        "on the map or its intervals; compare it with MassUnivariate's."
        for name in judged
        if checks[name]["p_value"] <= _LEVEL / len(judged) and checks[name]["gap"] > _HARMLESS
    ]
    return {"least_squares_check": checks, "contradictions": contradictions}


def _null_gaps(sample: Sample, contrast: np.ndarray) -> np.ndarray:
    """Draws of the mean of z² over locations, for noise as correlated as the people's scores."""
    gram = np.zeros((sample.members.shape[0],) * 2)
    for fit in sample.fits():
        scores = sandwich(fit, contrast, sample.members).scores
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
        gram += scores @ scores.T / sample.images.shape[1]
    shares = np.linalg.eigvalsh(gram).clip(0)
    return np.random.default_rng(0).chisquare(1, (_NULL_DRAWS, len(shares))) @ shares
