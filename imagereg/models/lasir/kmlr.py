"""KMLR: k-means on the images, and then a regression in each cluster."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from imagereg.data.formula.regression import Regression
from imagereg.inference.settings import Settings
from imagereg.models.lasir.fitting import wald_estimate
from imagereg.models.lasir.mixture import Noise, dissolve, solve
from imagereg.models.lasir.prediction import scores_of
from imagereg.models.lasir.subgroups import Subgroups
from imagereg.models.lasir.tuning import Candidate, choose
from imagereg.results.assemble import Estimate
from imagereg.results.container import Result, group


@dataclass(frozen=True, eq=False, repr=False)
class KMLR(Subgroups):
    """LASIR's baseline, whose groups come from k-means on the images and ignore the covariates.

    The options, the regression and the result are those of `LASIR`, with probabilities of 0 or 1.

    Args:
        formula, controls, site, groups, restarts, degree, roughness: As for `LASIR`.
        variance_ratio, eigenvectors, errors: As for `LASIR`.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.lasir_cube(90, shape=(8, 8), sites=2)
        >>> ir.maps(ir.KMLR("image ~ x", groups=2).fit(study, progress=False))["mean"].dims
        ('group', 'term', 'location')
    """

    methods = ("kmeans",)
    kinds = ("image-on-scalar",)

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        from sklearn.cluster import KMeans

        inputs = self._inputs(regression)

        def fit(groups: int) -> Candidate:
            means = KMeans(groups, n_init=self.restarts, random_state=settings.seed)
            labels = dissolve(inputs, -means.fit_transform(inputs.scores))
            solution = solve(inputs, labels, Noise())
            solution = solution._replace(probability=np.eye(labels.max() + 1)[labels])
            return Candidate(solution, means.n_iter_ < means.max_iter, means.n_iter_)

        choice = choose(inputs, fit, self._numbers(inputs), Noise(), settings.progress)
        return wald_estimate(regression, inputs, choice, False, settings)

    def _membership(
        self, idata: Result, scores: np.ndarray, designs: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        members = group(idata, "membership")["probability"].values
        centres = members.T @ scores_of(idata) / members.sum(axis=0)[:, None]
        return np.eye(len(centres))[cdist(scores, centres).argmin(axis=1)]

    def _describe(self, idata: Result) -> str:
        return (
            f"The subjects were clustered by k-means on their images, from {self.restarts} starts, "
            f"and each cluster was given its own coefficient maps. {self._describe_basis(idata)}"
        )
