"""q-values from the posterior."""

import numpy as np
from scipy import stats

from imagereg.locationwise.multiple_testing import benjamini_hochberg


def posterior_q_values(mean: np.ndarray, sd: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Benjamini-Hochberg on mean / sd, for (term, location) maps.

    The prior gives zero no mass, so a mean of sign errors would count half of every exact zero
    as a true discovery. Shrinkage makes these tail areas conservative as p-values.
    """
    score = np.divide(np.abs(mean), sd, out=np.zeros_like(mean), where=sd > 0)
    return benjamini_hochberg(2 * stats.t.sf(score, dof))
