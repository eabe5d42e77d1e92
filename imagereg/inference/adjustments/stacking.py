"""A scalar outcome's posterior, mixed with a focal and a dense one.

No one prior suits a small region, a diffuse effect and total volume alike. So the posterior becomes
a mixture of the model's own, that of single effects and that of ridge regression, with weights from
held-out subjects (Yao, Vehtari, Simpson and Gelman 2018).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from imagereg.components.families import GAUSSIAN, Family
from imagereg.components.free_shapes import FreeShapes
from imagereg.components.linear_data import LinearData
from imagereg.components.ridge import Spectrum, condition, fit_folds
from imagereg.components.scaling import SCALAR_SD, Standardised
from imagereg.components.single_effects import SingleEffects
from imagereg.components.sketch import Sketch
from imagereg.locationwise.localisation import locate
from imagereg.locationwise.multiple_testing import interval_agrees
from imagereg.results import held_out, sets
from imagereg.results.assemble import Estimate
from imagereg.results.maps import maps_from_draws, sd_of_draws
from imagereg.spatial.patches import Patches

# The weights are tried in steps of a tenth, and one that averages less than a step is dropped.
_STEPS = 10
# The level at which a mixture has to predict better than the prior of highest evidence.
_LEVEL = 0.01
# A member's sd is measured on at least this many draws, to 7%.
FEWEST_DRAWS = 100


class Member(NamedTuple):
    """A posterior that stands beside the model's own, on the standardised scale."""

    mean: np.ndarray  # (term · location,)
    draw: Callable[[np.random.Generator, int], np.ndarray]  # (draw, term · location)
    noise: float  # σ²
    held_out: np.ndarray  # its predictor for the subjects that the folds leave out
    gamma: np.ndarray  # (scalar,)


class Stack:
    """The three posteriors' weights, with the model's own first.

    Args:
        name: The model's.
        own: Its predictor for the subjects that the folds of `split` leave out.
        tuned: How many parameters it chose on those subjects.
        data: The standardised data.
        split: The same, with the folds.
        known: The images' spectrum, or each fit's sketch.
        patches: Those of the single effects.
        family: The likelihood.
        offset: What the formula adds to each subject's predictor.
    """

    def __init__(
        self,
        name: str,
        own: np.ndarray,
        tuned: int,
        data: Standardised,
        split: LinearData,
        known: Spectrum | list[Sketch],
        patches: Patches,
        family: Family,
        offset: np.ndarray,
    ) -> None:
        self._names, self._data, self._family = (name, "single effects", "ridge"), data, family
        self._dof, self._offset, outcome = split.dof[0], offset, data.outcome[split.tested]
        if not family.is_normal:
            split = split._replace(outcome=family.scores(data.outcome, offset))
        effects = SingleEffects(split, patches)
        linear, evidence = fit_members(effects, data.scalars, known)
        self._members = [_on_link_scale(own, data, split, family, offset) for own in linear]
        predictors = np.stack([own, *(member.held_out for member in self._members)])
        predictors, counts = predictors + offset[split.tested], np.array([tuned, 0, 1])
        self.weights = stacking_weights(predictors, outcome, counts, family)
        # In correlated images very different maps predict alike, and a mixture would blur a focal
        # one. The marginal likelihood tells focal from dense far sooner than held-out error does.
        # It knows nothing of the model's own prior, so ridge must outdo that in held-out error too.
        favourite = int(np.argmax([0, *evidence])) or None
        if favourite in (1, self.weights.argmax()):
            self.weights = stacking_weights(predictors, outcome, counts, family, favourite)
        if self.weights[1] and effects.effects:
            shapes = FreeShapes(effects)
            free = linear[0]._replace(mean=shapes.mean, draw=shapes.draw)
            self._members[0] = _on_link_scale(free, data, split, family, offset)
        self._errors = data.units.outcome * (outcome - self.weights @ predictors)
        self._sets = sets.effects_group(locate(effects), patches.cells.shape[1])

    def mix(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        """Keep the first of the estimate's draws, and replace the members' share of them."""
        estimate.details["stacking_weights"] = dict(zip(self._names, self.weights, strict=True))
        estimate.groups[sets.GROUP] = self._sets
        if self.weights[0] == 1:
            return False
        if held_out.GROUP in estimate.groups:
            held_out.revise(
                estimate, estimate.groups[held_out.GROUP]["observed"].values - self._errors
            )
        maps, units = estimate.maps, self._data.units
        draws = {str(name): array.values[0] for name, array in estimate.posterior.items()}
        own, number = maps["mean"].values, len(draws["coef"])
        source = np.searchsorted(np.cumsum(self.weights), (np.arange(number) + 0.5) / number)
        parts = [(own, maps["sd"].values, maps["scalar_mean"].values)]
        for k, member in enumerate(self._members, 1):
            mean = units.coef * member.mean.reshape(own.shape)
            sd = (
                self._draw(member, draws, np.flatnonzero(source == k), rng)
                if self.weights[k]
                else 0 * mean
            )
            parts.append((mean, sd, units.scalar_coef(member.gamma, mean.ravel())))
        order = rng.permutation(number)
        for values in draws.values():
            values[:] = values[order]
        means, sds, scalars = map(np.array, zip(*parts, strict=True))
        mean = np.tensordot(self.weights, means, 1)
        sd = np.sqrt(np.tensordot(self.weights, sds**2 + (means - mean) ** 2, 1))
        maps.update(maps_from_draws(maps["term"].values.tolist(), mean, sd, draws["coef"][None]))
        maps["scalar_mean"] = ("scalar_term", self.weights @ scalars)
        agrees = interval_agrees(own, maps["lower"], maps["upper"])
        maps["q_value"] = maps["q_value"].where(agrees, 1)
        return True

    def _draw(
        self,
        member: Member,
        draws: dict[str, np.ndarray],
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Put a member's draws in these rows, in the user's units, and return its map's sd."""
        units, number = self._data.units, max(len(rows), FEWEST_DRAWS)
        coef = member.draw(rng, number).reshape(number, *draws["coef"].shape[1:])
        coef *= units.coef.astype(coef.dtype)
        sd = np.full(number, np.sqrt(member.noise))
        if self._family.is_normal:
            sd *= np.sqrt(self._dof / rng.chisquare(self._dof, number))
        scalars = self._data.draw_scalar_coef(
            member.gamma, sd, coef, rng, self._family, self._offset
        )
        made = {"coef": coef, "scalar_coef": scalars, "sigma": units.outcome * sd}
        for name, values in draws.items():
            values[rows] = made[name][: len(rows)]
        return sd_of_draws(coef)


def stacking_weights(
    predictors: np.ndarray,
    outcome: np.ndarray,
    tuned: np.ndarray,
    family: Family = GAUSSIAN,
    favourite: int | None = None,
) -> np.ndarray:
    """Weights that sum to 1, for (fit, subject) linear predictors.

    `tuned` counts the parameters that each fit chose on the same subjects, which Mallows's penalty
    allows for.
    A `favourite` takes all the weight, unless a likelihood-ratio test finds a mixture better.
    """
    grid = weight_grid(len(predictors))
    mixed = grid @ predictors
    if family.is_normal:
        deviance = len(outcome) * np.log(np.square(outcome - mixed).sum(axis=1) + 1e-300)
    else:
        deviance = -2 * family.log_density(outcome, mixed).sum(axis=1)
    deviance += 2 * grid @ tuned
    if favourite is not None:
        alone = grid[:, favourite].argmax()
        if stats.chi2.sf(deviance[alone] - deviance.min(), len(predictors) - 1) > _LEVEL:
            return grid[alone]
    return averaged_weights(grid, deviance)


def weight_grid(members: int) -> np.ndarray:
    """The (candidate, member) weights that are tried."""
    shares = itertools.product(range(_STEPS + 1), repeat=members)
    return np.array([own for own in shares if sum(own) == _STEPS]) / _STEPS


def averaged_weights(grid: np.ndarray, deviance: np.ndarray) -> np.ndarray:
    """The best weights are noisy, so these are their mean under the held-out likelihood."""
    weights = special.softmax(-deviance / 2) @ grid
    weights[weights < 1 / _STEPS] = 0
    return weights / weights.sum()


def fit_members(
    effects: SingleEffects, scalars: np.ndarray, known: Spectrum | list[Sketch]
) -> tuple[list[Member], list[float]]:
    """The single effects and ridge regression, and their log Bayes factors against no effect."""
    data = effects.data
    ridge = fit_folds(data, scalars, known)
    gamma = data.outcome @ scalars / len(scalars)

    def draw_ridge(rng: np.random.Generator, number: int) -> np.ndarray:
        variance = ridge.noise / ridge.penalty
        prior = rng.standard_normal((number, len(ridge.coef)), np.float32)
        prior *= np.sqrt(variance)
        return np.add(condition(prior, variance, data.images, ridge.noise, rng), ridge.coef, prior)

    focal = data.predictions(effects.signal())
    dense = (data.outcome - ridge.errors)[data.tested]
    members = [
        Member(effects.mean(), effects.draw, float(effects.noise[0]), focal, gamma),
        Member(ridge.coef, draw_ridge, ridge.noise, dense, gamma),
    ]
    return members, [effects.log_evidence(), ridge.log_evidence]


def _on_link_scale(
    member: Member, data: Standardised, split: LinearData, family: Family, given: np.ndarray
) -> Member:
    """A linear fit to the likelihood's scores, as a predictor η.

    As in linear discriminant analysis, η's slopes are the linear ones over the residual variance.
    Counts can vary more than their family says, so the information is a limit to that variance.
    The scalar terms are then fitted again, under the family's own likelihood and `given` offset.
    """
    if family.is_normal:
        return member
    outcome, scalars = data.outcome[split.tested], data.scalars[split.tested]
    given = given[split.tested]
    constant = family.constant(outcome, given)
    variance = np.mean((split.outcome[split.tested] - member.held_out) ** 2)
    variance = max(min(variance, family.derivatives(outcome, constant + given)[1].mean()), 1e-3)
    offset = (member.held_out - scalars @ member.gamma) / variance

    def loss(gamma: np.ndarray) -> tuple[float, np.ndarray]:
        predictor = given + offset + scalars @ gamma
        value = gamma @ gamma / (2 * SCALAR_SD**2) - family.log_density(outcome, predictor).sum()
        return value, gamma / SCALAR_SD**2 - family.derivatives(outcome, predictor)[0] @ scalars

    gamma = constant @ scalars / len(scalars)
    if gamma.size:
        gamma = optimize.minimize(loss, gamma, jac=True).x
    return Member(
        member.mean / variance,
        lambda rng, number: member.draw(rng, number) / variance,
        1 / variance,
        offset + scalars @ gamma,
        gamma,
    )
