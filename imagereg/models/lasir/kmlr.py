"""KMLR: k-means on the images, and then a regression in each cluster."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from imagereg.data.formula.regression import Regression
from imagereg.inference.problem import Problem
from imagereg.models.lasir.mixture import Solution, dissolve
from imagereg.models.lasir.prediction import scores_of
from imagereg.models.lasir.problem import Mixtures
from imagereg.models.lasir.search import Labelling, Search
from imagereg.models.lasir.subgroups import Subgroups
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

    def bind(self, regression: Regression, progress: bool) -> Problem:
        return Clusters(self, regression)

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


class Clusters(Mixtures):
    def search(self, seed: int) -> Search:
        return KMeansSearch(self.inputs, self.numbers, self.model.restarts, seed)


class KMeansSearch(Search):
    def label(self, groups: int) -> Labelling:
        from sklearn.cluster import KMeans

        means = KMeans(groups, n_init=self.restarts, random_state=self.seed)
        labels = dissolve(self.inputs, -means.fit_transform(self.inputs.scores))
        return Labelling(labels, means.n_iter_ < means.max_iter, means.n_iter_)

    def finish(self, labels: np.ndarray) -> Solution:
        solution = super().finish(labels)
        return solution._replace(probability=np.eye(labels.max() + 1)[solution.labels])
