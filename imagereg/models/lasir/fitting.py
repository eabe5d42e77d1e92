"""From a solution, or from chains, to an estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from imagereg.components.least_squares import location_blocks
from imagereg.data.formula.design import Design
from imagereg.data.formula.regression import Regression
from imagereg.inference.chains import run_chains
from imagereg.inference.settings import Settings
from imagereg.locationwise.check import check_maps
from imagereg.locationwise.errors import standard_errors
from imagereg.locationwise.sample import Sample
from imagereg.models.lasir import gibbs
from imagereg.models.lasir.factors import Factors
from imagereg.models.lasir.inputs import Inputs
from imagereg.models.lasir.mixture import (
    Mixture,
    Solution,
    joint_design,
)
from imagereg.models.lasir.program import Data, standardised
from imagereg.models.lasir.tuning import Choice
from imagereg.models.lasir.wald import Errors, Images, draw_errors, sandwich, wald_maps, wald_tests
from imagereg.results.assemble import Estimate, draws_dataset, sampler_groups
from imagereg.results.maps import interval
from imagereg.runtime.arrays import to_device
from imagereg.runtime.messages import count, listing

# Below this overlap a group is usually taken as doubtful (Hennig 2007).
_STABLE = 0.6
_MAP = ("group", "term", "location")
_DIMS = {
    "basis_coef": ("group", "term", "basis_function"),
    "shared_coef": ("shared_term", "basis_function"),
    "sigma": ("basis_function",),
    "membership_coef": ("group", "membership_term"),
}


def wald_estimate(
    regression: Regression, inputs: Inputs, choice: Choice, by_group: bool, settings: Settings
) -> Estimate:
    """The maps of the chosen labels, which are taken as known."""
    solution = choice.best.solution
    mixture, errors = solution.mixture, _group_errors(regression, inputs, solution)
    rng = np.random.default_rng(settings.seed)
    number = settings.independent_draws(12 * mixture.coef.size, default=400)
    subjects, variance = len(solution.labels), mixture.variance
    dof = subjects - mixture.coef[..., 0].size - solution.kept.sum()
    sizes = np.bincount(solution.labels)[:, None] if by_group else np.array(subjects)
    variance = variance if by_group else variance[0]
    chi_square = rng.chisquare(max(dof, 1) * sizes / subjects, (number, *variance.shape))
    draws = {
        "basis_coef": (
            mixture.coef + draw_errors(rng, errors, number).reshape(-1, *mixture.coef.shape)
        )[None],
        "sigma": np.sqrt(variance * sizes / chi_square)[None],
    }
    dims = _DIMS | ({"sigma": ("group", "basis_function")} if by_group else {})
    mixture = mixture._replace(logit=mixture.logit @ inputs.gate_rotation.T)
    estimate = Estimate(
        "asymptotic normal", draws_dataset(draws, dims), _maps(wald_maps(errors), mixture)
    )
    if not choice.best.converged:
        estimate.problems.append("The best start had not converged. Raise max_iterations.")
    if aliased := [n for n, k in zip(inputs.shared_names, solution.kept, strict=True) if not k]:
        regression.notes.warn(
            f"The groups coincide with {listing(aliased)}, whose effect cannot be told from "
            "theirs. The groups' maps include it."
        )
    reduced = solution._replace(mixture=mixture)
    return _complete(
        estimate,
        regression,
        inputs,
        choice,
        solution=reduced,
        basis=inputs.basis.dense(),
        errors=errors,
    )


def gibbs_data(inputs: Inputs, choice: Choice) -> Data:
    """The sampler's data, with chains that start from the chosen membership probabilities."""
    solution = choice.best.solution
    noise = Factors(solution.mixture.loadings, solution.mixture.variance.mean(axis=0))
    return standardised(inputs, solution.probability, noise)


def gibbs_estimate(
    regression: Regression, inputs: Inputs, choice: Choice, kind: str, settings: Settings
) -> Estimate:
    """Run the chains, give their groups common numbers, and summarise."""
    start, settings = choice.best.solution, settings.with_defaults(num_warmup=200, num_samples=400)
    chains = run_chains(gibbs.SAMPLER, to_device(gibbs_data(inputs, choice)), settings)
    shape = chains.draws["sigma"].shape[:2]
    flat = {k: v.reshape(shape[0] * shape[1], *v.shape[2:]) for k, v in chains.draws.items()}
    orders = gibbs.relabel(flat["probability"], start.probability)
    probability = np.take_along_axis(flat.pop("probability"), orders[:, None], 2).mean(0, float)
    for name in ("basis_coef", "membership_coef"):
        flat[name] = flat[name][np.arange(len(orders))[:, None], orders]
    flat["membership_coef"] -= flat["membership_coef"][:, -1:].copy()
    means = {name: values.mean(axis=0, dtype=float) for name, values in flat.items()}
    variance = np.tile(np.square(flat["sigma"], dtype=float).mean(axis=0), (orders.shape[1], 1))
    loadings, logit = start.mixture.loadings, means["membership_coef"]
    mixture = Mixture(means["basis_coef"], means["shared_coef"], variance, logit, loadings)

    factor = _widening(inputs, start, kind)
    flat["basis_coef"] += (factor - 1) * (flat["basis_coef"] - mixture.coef)
    basis, mean = inputs.basis.dense(), _expand(inputs, mixture.coef)
    centred = (flat["basis_coef"] - mixture.coef).astype(np.float32)
    sd, bounds = np.empty(mean.shape), np.empty((2, *mean.shape))
    for block in location_blocks(np.broadcast_to(0, (centred[..., 0].size, len(basis)))):
        values = np.tensordot(centred, basis[block].T, 1)
        sd[..., block], bounds[..., block] = values.std(axis=0, dtype=float), interval(values)
    # The posterior takes the scores' noise as the model's, and alike for all subjects. Tests
    # swap that part of its variance for the sandwich's, and keep what the labels add.
    errors = _group_errors(regression, inputs, start)
    mean, sd, bounds = (x.reshape(*x.shape[:-3], *errors.mean.shape) for x in (mean, sd, bounds))
    stretch = factor.reshape(len(mean), -1)
    assumed = np.einsum("vl,vl,ml->mv", basis, basis, stretch**2 * variance[0])
    assumed += sum(np.square(inputs.basis.expand(stretch * row)) for row in loadings)
    assumed *= errors.unscaled
    maps = {"mean": mean, "sd": sd, "lower": mean + bounds[0], "upper": mean + bounds[1]}
    tested = errors.tested + mean - errors.mean
    maps |= wald_tests(tested, errors.test_variance + np.maximum(sd**2 - assumed, 0), errors.dof)
    narrow = (errors.variance > assumed * special.chdtri(errors.dof, 0.01) / errors.dof) & (
        errors.variance > 1.5 * sd**2
    )
    if narrow.mean() > 0.05:
        regression.notes.warn(
            f"The noise is larger than the model allows at {narrow.mean():.0%} of locations, "
            "where the posterior intervals are too narrow. Discoveries allow for this, and so "
            'do the intervals of method="sem".'
        )

    draws = {k: v.reshape(*shape, *v.shape[1:]) for k, v in flat.items() if v.size}
    groups = sampler_groups(chains.stats | {"log_likelihood": draws.pop("log_likelihood")})
    estimate = Estimate("MCMC", draws_dataset(draws, _DIMS), _maps(maps, mixture), groups)
    estimate.details["thinning"] = chains.thinning
    estimate.monitored = ("basis_coef", "sigma", "membership_coef")
    if chains.stats["smallest_group"].min() < inputs.terms.shape[1]:
        estimate.problems.append(
            "A group emptied while sampling, so its maps come from the prior. Ask for fewer groups."
        )
    solution = start._replace(
        labels=probability.argmax(axis=1), mixture=mixture, probability=probability
    )
    return _complete(
        estimate, regression, inputs, choice, solution=solution, basis=basis, errors=errors
    )


def _group_errors(regression: Regression, inputs: Inputs, solution: Solution) -> Errors:
    """The errors of each group's maps in turn."""
    groups, width, _ = solution.mixture.coef.shape
    design = joint_design(inputs.terms, inputs.shared[:, solution.kept], solution.labels, groups)
    images = Images(regression.outcome, regression.domain, inputs.basis, inputs.scores)
    members = np.repeat(np.eye(groups)[solution.labels].T, width, axis=0)
    return sandwich(images, design, np.eye(design.shape[1])[: groups * width], members)


def _widening(inputs: Inputs, solution: Solution, kind: str) -> np.ndarray:
    """Over (group, term, basis): how far errors of this kind exceed the classical ones."""
    shape, shared = solution.mixture.coef.shape, inputs.shared[:, solution.kept]
    design = joint_design(inputs.terms, shared, solution.labels, shape[0])
    contrasts = np.eye(design.shape[1])[: shape[0] * shape[1]]
    inflation = standard_errors(Sample(design, inputs.scores), contrasts, kind).inflation
    return np.maximum(inflation, 1).reshape(shape)


def _complete(
    estimate: Estimate,
    regression: Regression,
    inputs: Inputs,
    choice: Choice,
    *,
    solution: Solution,
    basis: np.ndarray,
    errors: Errors,
) -> Estimate:
    """Add what prediction and assignment need, and the coordinates."""
    mixture, groups = solution.mixture, solution.probability.shape[1]
    design = joint_design(inputs.terms, inputs.shared, solution.labels, groups)
    coef = np.r_[mixture.coef.reshape(-1, basis.shape[1]), mixture.shared]
    remainder, noise = _left_over(regression.outcome, design, inputs.basis.expand(coef))
    point = {
        "basis_coef": (_DIMS["basis_coef"], mixture.coef),
        "variance": (("group", "basis_function"), mixture.variance),
        "membership_coef": (_DIMS["membership_coef"], mixture.logit - mixture.logit[-1]),
        "remainder": ("location", remainder),
        "noise_sd": ("location", np.sqrt(noise / max(len(design) - len(coef), 1))),
        "least_squares_weight": (_MAP, errors.weight.reshape(groups, -1, len(basis))),
    }
    if len(mixture.loadings):
        point["loadings"] = (("factor", "basis_function"), mixture.loadings)
    if inputs.shared_names:
        point["shared_coef"] = (_DIMS["shared_coef"], mixture.shared)
    membership = {
        "probability": (("subject", "group"), solution.probability),
        "label": ("subject", solution.labels + 1),
    }
    if choice.stability is not None:
        membership["stability"] = (("resample", "group"), choice.stability)
    estimate.groups |= {
        "mixture": xr.Dataset(point),
        "membership": xr.Dataset(membership),
        "selection": choice.table,
        "constant_data": xr.Dataset({"basis": (("location", "basis_function"), basis)}),
    }
    coords = {
        "group": np.arange(1, groups + 1),
        "term": np.array(regression.design.names),
        "shared_term": np.array(inputs.shared_names, str),
        "membership_term": np.array(("Intercept", *regression.controls.names)),
    }

    def labelled(dataset: xr.Dataset) -> xr.Dataset:
        return dataset.assign_coords({k: v for k, v in coords.items() if k in dataset.dims})

    estimate.posterior, estimate.maps = labelled(estimate.posterior), labelled(estimate.maps)
    estimate.groups = {name: labelled(dataset) for name, dataset in estimate.groups.items()}
    estimate.details |= inputs.details | {"groups": groups, "iterations": choice.best.iterations}
    estimate.details |= {"factors": len(mixture.loadings), "bic_advantage": choice.advantage}
    if choice.patterns is not None:
        estimate.details["patterns"] = choice.patterns
    if groups == 1:
        adjusted = replace(regression, controls=Design(inputs.shared, inputs.shared_names))
        estimate.details |= check_maps(
            adjusted, Sample.of(adjusted), estimate.maps["mean"].values[0]
        )
    _warn_of_groups(regression, choice, groups)
    return estimate


def _left_over(
    images: np.ndarray, design: np.ndarray, maps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of what (column, location) maps leave of the images, and its sum of squares.

    Single precision, on a centred design, loses no more than the images' own rounding has.
    """
    centred, squares = (design - design.mean(axis=0)).astype(np.float32), np.empty(maps.shape[1])
    mean = images.mean(axis=0, dtype=float)
    for block in location_blocks(images):
        residual = images[:, block] - mean[block].astype(np.float32)
        residual -= centred @ maps[:, block].astype(np.float32)
        squares[block] = np.einsum("iv,iv->v", residual, residual, dtype=float)
    return mean - design.mean(axis=0) @ maps, squares


def _warn_of_groups(regression: Regression, choice: Choice, groups: int) -> None:
    numbers = choice.table["candidate"].values
    if groups < numbers.min():
        regression.notes.warn(
            f"The fit has {count(groups, 'group')} and not {numbers.min()}: the others emptied, "
            "or held too few subjects to estimate every term."
        )
    elif len(numbers) > 2 and groups == numbers.max():
        regression.notes.warn(
            f"The BIC is least at {groups} groups, the most that were tried. Images that vary "
            "along a continuum, or whose noise is far from normal, do this without any subgroups."
        )
    if groups > 1 and choice.advantage < 0:
        regression.notes.warn(
            f"The BIC prefers one group to {groups}. Groups cut from a single population differ "
            'by construction, so their discoveries may be false. Try groups="auto".'
        )
    if choice.stability is not None and (weak := choice.stability.mean(axis=0) < _STABLE).any():
        regression.notes.warn(
            f"Resampling the subjects does not find {count(int(weak.sum()), 'group')} again "
            f"(numbered {listing(1 + np.flatnonzero(weak))}): the mean overlap is below {_STABLE}. "
            "Such a group should not be reported as a subtype."
        )


def _maps(arrays: dict[str, Any], mixture: Mixture) -> xr.Dataset:
    shape = (*mixture.coef.shape[:2], -1)
    return xr.Dataset({name: (_MAP, values.reshape(shape)) for name, values in arrays.items()})


def _expand(inputs: Inputs, coef: np.ndarray) -> np.ndarray:
    return inputs.basis.expand(coef.reshape(-1, coef.shape[-1])).reshape(*coef.shape[:-1], -1)
