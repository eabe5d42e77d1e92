"""A mixture of regressions bound to its data, with maps that take the chosen labels as known."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from imagereg.components.matrices import subtract_product
from imagereg.data.formula.design import Design
from imagereg.data.formula.regression import Regression
from imagereg.data.images.blocks import Images
from imagereg.inference.problem import Problem
from imagereg.inference.settings import Settings
from imagereg.locationwise.check import check_maps
from imagereg.locationwise.sample import Sample
from imagereg.models.lasir.inputs import set_up
from imagereg.models.lasir.mixture import Solution, joint_design
from imagereg.models.lasir.search import Search
from imagereg.models.lasir.wald import Outcome, draw_errors, sandwich, wald_maps
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.runtime.messages import InputError, count, listing

MAP = ("group", "term", "location")
DIMS = {
    "basis_coef": ("group", "term", "basis_function"),
    "shared_coef": ("shared_term", "basis_function"),
    "sigma": ("basis_function",),
    "membership_coef": ("group", "membership_term"),
}

_MOST_GROUPS = 8
# Below this overlap a group is usually taken as doubtful (Hennig 2007).
_STABLE = 0.6


class Mixtures(Problem):
    """What LASIR and KMLR share. They differ in the `search` for labels.

    Attributes:
        inputs: The scores and the designs.
        numbers: The numbers of groups to try.
        choice: After `estimate`, what the search found.
        design: Likewise, the `joint_design` of its labels, less any column that they determine.
        sandwich: And the errors of each group's maps in turn.
    """

    def __init__(self, model: Any, regression: Regression) -> None:
        super().__init__(model, regression)
        self.inputs = set_up(regression, model)
        subjects, width = self.inputs.terms.shape
        most = max((subjects - self.inputs.shared.shape[1]) // (width + 3), 1)
        self.numbers = list(range(1, min(most, _MOST_GROUPS) + 1))
        if not isinstance(model.groups, str):
            self.numbers = np.atleast_1d(model.groups).tolist()
        if self.numbers[-1] > most:
            raise InputError(
                f"{count(subjects, 'subject')} can support at most {count(most, 'group')} with "
                f"these terms, not {self.numbers[-1]}. Lower groups."
            )

    def search(self, seed: int) -> Search:
        raise NotImplementedError

    def estimate(self, method: str, settings: Settings) -> Estimate:
        regression, inputs, search = self.regression, self.inputs, self.search(settings.seed)
        self.choice, self.basis = search.choose(settings.progress), inputs.basis.dense()
        labels, mixture, kept, *_ = self.choice.solution
        groups, width, _ = mixture.coef.shape
        self.design = joint_design(inputs.terms, inputs.shared[:, kept], labels, groups)
        outcome = Outcome(regression.outcome, regression.domain, inputs.basis, inputs.scores)
        members = np.repeat(np.eye(groups)[labels].T, width, axis=0)
        contrasts = np.eye(len(members), self.design.shape[1])
        self.sandwich = sandwich(outcome, self.design, contrasts, members)
        stability = search.stability(labels)
        estimate, solution = self.infer(method, settings, search.noise.by_group)
        self._add_solution(estimate, solution, stability)
        self._warn_of_groups(groups, stability)
        return estimate

    def infer(self, method: str, settings: Settings, by_group: bool) -> tuple[Estimate, Solution]:
        """The draws and the maps, and a point estimate whose logit is on the user's controls."""
        solution, rng = self.choice.solution, np.random.default_rng(settings.seed)
        mixture, (subjects, columns) = solution.mixture, self.design.shape
        number = settings.independent_draws(12 * mixture.coef.size, default=400)
        sizes = np.bincount(solution.labels)[:, None] if by_group else np.array(subjects)
        variance = mixture.variance if by_group else mixture.variance[0]
        dof = max(subjects - columns, 1) * sizes / subjects
        sigma = np.sqrt(variance * sizes / rng.chisquare(dof, (1, number, *variance.shape)))
        errors = draw_errors(rng, self.sandwich, number).reshape(1, number, *mixture.coef.shape)
        dims = DIMS | ({"sigma": ("group", "basis_function")} if by_group else {})
        posterior = draws_dataset({"basis_coef": mixture.coef + errors, "sigma": sigma}, dims)
        maps = xr.Dataset(self.by_group_and_term(wald_maps(self.sandwich)))
        estimate = Estimate("asymptotic normal", posterior, maps)
        if not self.choice.converged:
            estimate.problems.append("The best start had not converged. Raise max_iterations.")
        if aliased := np.array(self.inputs.shared_names)[~solution.kept].tolist():
            self.regression.notes.warn(
                f"The groups coincide with {listing(aliased)}, whose effect cannot be told from "
                "theirs. The groups' maps include it."
            )
        mixture = mixture._replace(logit=mixture.logit @ self.inputs.gate_rotation.T)
        return estimate, solution._replace(mixture=mixture)

    def examine(self, estimate: Estimate) -> None:
        if estimate.maps.sizes["group"] == 1:
            shared = Design(self.inputs.shared, self.inputs.shared_names)
            adjusted = replace(self.regression, controls=shared)
            mean = estimate.maps["mean"].values[0]
            estimate.details |= check_maps(adjusted, Sample.of(adjusted), mean)
        self.test_whole_maps(estimate)

    def by_group_and_term(self, maps: dict[str, np.ndarray]) -> dict[str, Any]:
        """Variables over (group, term, location), from each group's maps in turn."""
        shape = (-1, self.inputs.terms.shape[1], len(self.basis))
        return {name: (MAP, values.reshape(shape)) for name, values in maps.items()}

    def _add_solution(
        self, estimate: Estimate, solution: Solution, stability: np.ndarray | None
    ) -> None:
        """Add what prediction and assignment need, and the coordinates."""
        inputs, mixture, groups = self.inputs, solution.mixture, solution.probability.shape[1]
        remainder, noise_sd = self._residual_moments(solution)
        point = {
            "basis_coef": (DIMS["basis_coef"], mixture.coef),
            "variance": (("group", "basis_function"), mixture.variance),
            "membership_coef": (DIMS["membership_coef"], mixture.logit - mixture.logit[-1]),
            "remainder": ("location", remainder),
            "noise_sd": ("location", noise_sd),
        } | self.by_group_and_term({"least_squares_weight": self.sandwich.weight})
        if len(mixture.loadings):
            point["loadings"] = (("factor", "basis_function"), mixture.loadings)
        if inputs.shared_names:
            point["shared_coef"] = (DIMS["shared_coef"], mixture.shared)
        membership = {
            "probability": (("subject", "group"), solution.probability),
            "label": ("subject", solution.labels + 1),
        }
        if stability is not None:
            membership["stability"] = (("resample", "group"), stability)
        estimate.groups |= {
            "mixture": xr.Dataset(point),
            "membership": xr.Dataset(membership),
            "selection": self.choice.table,
            "constant_data": xr.Dataset({"basis": (("location", "basis_function"), self.basis)}),
        }
        coords = {
            "group": np.arange(1, groups + 1),
            "term": np.array(self.regression.design.names),
            "shared_term": np.array(inputs.shared_names, str),
            "membership_term": np.array(("Intercept", *self.regression.controls.names)),
        }
        for dataset in (estimate.posterior, estimate.maps, *estimate.groups.values()):
            dataset.coords.update({k: v for k, v in coords.items() if k in dataset.dims})
        estimate.details |= inputs.details | self.choice.details
        estimate.details |= {"groups": groups, "factors": len(mixture.loadings)}

    def _residual_moments(self, solution: Solution) -> np.ndarray:
        """The mean and the sd, at each location, of the images less their fitted values."""
        inputs, images, (own, shared, *_) = self.inputs, self.regression.outcome, solution.mixture
        design = joint_design(inputs.terms, inputs.shared, solution.labels, len(own))
        maps = inputs.basis.expand(np.vstack([*own, shared]))
        moments, fitted = np.empty((2, images.shape[1])), min(len(maps), len(design) - 1)
        for block, values in Images(images).by_location():
            residual = subtract_product(values.astype(float), design, maps[:, block])
            moments[:, block] = residual.mean(axis=0), residual.std(axis=0, ddof=fitted)
        return moments

    def _warn_of_groups(self, groups: int, stability: np.ndarray | None) -> None:
        numbers, warn = self.numbers, self.regression.notes.warn
        if groups < numbers[0]:
            warn(
                f"The fit has {count(groups, 'group')} and not {numbers[0]}: the others emptied, "
                "or held too few subjects to estimate every term."
            )
        if groups > 1 and self.choice.details["bic_advantage"] < 0:
            warn(
                f"The BIC prefers one group to {groups}. Groups cut from a single population "
                'differ by construction, so their discoveries may be false. Try groups="auto".'
            )
        if stability is not None and (weak := stability.mean(axis=0) < _STABLE).any():
            warn(
                f"Resampling the subjects does not find {count(int(weak.sum()), 'group')} again "
                f"(numbered {listing(1 + np.flatnonzero(weak))}): the mean overlap is below "
                f"{_STABLE}. Such a group should not be reported as a subtype."
            )
