"""Summaries of the coefficient maps: pointwise intervals and simultaneous corridors."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from imagereg.results.container import Result, group
from imagereg.results.standardised import standardising
from imagereg.runtime.messages import InputError, require_between, require_choice, warn

STORED_PROB = 0.95
# The variables that are in the units of an effect.
EFFECTS = ("mean", "sd", "lower", "upper")

_BLOCK_ENTRIES = 2**20


def maps(
    idata: Result, prob: float = 0.95, *, exceeds: float | None = None, standardised: bool = False
) -> xr.Dataset:
    """`mean`, `sd`, `lower` and `upper` over (term, location), and `pip` for a sparse prior.

    Means, sds and inclusion probabilities use every draw, also those that thinning dropped.
    Intervals are equal-tailed, from the stored draws or, where there is one, the closed form.
    With `exceeds`, so is `exceedance`: the probability that the effect is larger than that in size.

    Args:
        idata: A result.
        prob: The probability of the intervals.
        exceeds: A size of effect, in the units of the map.
        standardised: For an image outcome, give effects in sds of the noise at each location, and
            for a continuous term per sd of it. For two groups, that is Cohen's d.

    Returns:
        A Dataset over (term, location), or (group, term, location) for a model with subgroups.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> ir.maps(idata)["mean"].dims
        ('term', 'location')
    """
    require_between("prob", prob, 0, 1)
    summary = group(idata, "maps").copy(deep=True)
    factor = standardising(idata) if standardised else xr.ones_like(summary["mean"])
    dims = summary["mean"].dims
    if exceeds is not None:
        require_between("exceeds", exceeds, 0, closed=True)
        size = exceeds / np.maximum(factor.values, 1e-150)
        summary["exceedance"] = (dims, _exceedance(idata, size))
    if prob != STORED_PROB and "dof" in summary.attrs:
        dof = summary["dof"].values if "dof" in summary else summary.attrs["dof"]
        lower, upper = student_interval(summary["mean"], summary["sd"], dof, prob)
        summary = summary.assign(lower=lower, upper=upper)
    elif prob != STORED_PROB:
        bounds = np.concatenate([interval(draws, prob) for _, draws in coef_blocks(idata)], axis=-1)
        summary = summary.assign(lower=(dims, bounds[0]), upper=(dims, bounds[1]))
    return summary.assign({name: summary[name] * factor for name in EFFECTS if standardised})


def _exceedance(idata: Result, size: np.ndarray) -> np.ndarray:
    summary = group(idata, "maps")
    if "dof" not in summary.attrs:
        shares = [(np.abs(draws) > size[..., at]).mean(axis=0) for at, draws in coef_blocks(idata)]
        return np.concatenate(shares, -1)
    mean, sd = summary["mean"].values, summary["sd"].values
    dof = summary["dof"].values if "dof" in summary else summary.attrs["dof"]
    tails = stats.t.sf([size - mean, size + mean] / np.where(sd > 0, sd, 1), dof).sum(axis=0)
    return np.where(sd > 0, tails, np.abs(mean) > size)


def corridor(idata: Result, prob: float = 0.95) -> xr.Dataset:
    """`lower` and `upper` that hold each term's whole map at once, with probability `prob`.

    The band is the mean ± c·sd, where c is the `prob` quantile over draws of the largest
    standardised deviation anywhere in the map.
    """
    require_between("prob", prob, 0, 1)
    summary = group(idata, "maps")
    mean, sd = summary["mean"].values, summary["sd"].values
    # A location that is zero in nearly every draw has a tiny sd, and would set c for all others.
    spread = sd + (sd.mean(axis=-1, keepdims=True) if "pip" in summary else 0)
    largest = np.zeros(1)
    for block, draws in coef_blocks(idata):
        deviation = np.abs(draws - mean[..., block]) / np.maximum(spread[..., block], 1e-300)
        largest = np.maximum(largest, deviation.max(axis=-1))
    if len(largest) * (1 - prob) < 5:
        warn(f"{len(largest)} stored draws are too few for a {prob:g} corridor. Fit with more.")
    half = np.quantile(largest, prob, axis=0, method="higher")[..., None] * spread
    return xr.Dataset({"lower": summary["mean"] - half, "upper": summary["mean"] + half})


def stored_draws(idata: Result) -> xr.DataArray:
    """Those of the maps as the result keeps them: `coef`, or else `basis_coef`."""
    posterior = group(idata, "posterior")
    if (name := "coef" if "coef" in posterior else "basis_coef") not in posterior:
        raise InputError(f"This {idata.attrs['model']} result holds no draws of its maps.")
    return posterior[name]


def coef_blocks(idata: Result, *, by_chain: bool = False) -> Iterator[tuple[slice, np.ndarray]]:
    """Draws of the maps as (draw, ..., term, location), for a few locations at a time."""
    stored, summary = stored_draws(idata), group(idata, "maps")["mean"]
    draws = stored.transpose("chain", "draw", *summary.dims[:-1], ...).values
    basis = None if stored.name == "coef" else group(idata, "constant_data")["basis"].values
    return _expand(draws if by_chain else draws.reshape(-1, *draws.shape[2:]), basis)


def _expand(draws: np.ndarray, basis: np.ndarray | None) -> Iterator[tuple[slice, np.ndarray]]:
    width = max(_BLOCK_ENTRIES * draws.shape[-1] // draws.size, 1)
    for start in range(0, draws.shape[-1] if basis is None else len(basis), width):
        block = slice(start, start + width)
        yield block, draws[..., block] if basis is None else np.tensordot(draws, basis[block].T, 1)


def select_term(idata: Result, term: str | None) -> str:
    """The term asked for, or by default the first that is not the intercept."""
    terms = [str(name) for name in group(idata, "maps")["term"].values]
    if term is None:
        return next((name for name in terms if name != "Intercept"), terms[0])
    require_choice("term", term, terms)
    return term


def interval(draws: np.ndarray, prob: float = STORED_PROB) -> np.ndarray:
    """Equal-tailed bounds, as (2, ...), from (draw, ...) values."""
    ordered = np.moveaxis(draws, 0, -1).copy()
    ordered.sort()
    position = np.array([1 - prob, 1 + prob]) / 2 * (len(draws) - 1)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    bounds = ordered[..., below] + (position - below) * (ordered[..., above] - ordered[..., below])
    return np.moveaxis(bounds, -1, 0)


def sd_of_draws(draws: np.ndarray) -> np.ndarray:
    """Over the first axis, without a copy of them all."""
    return np.concatenate([part.std(axis=0, dtype=float) for _, part in _expand(draws, None)], -1)


def student_interval(mean: Any, sd: Any, dof: Any, prob: float = STORED_PROB) -> tuple[Any, Any]:
    """mean ± t·sd. With infinite `dof` the interval is normal."""
    half = stats.t.ppf((1 + prob) / 2, dof) * sd
    return mean - half, mean + half


def maps_from_draws(
    terms: Sequence[str],
    mean: np.ndarray,
    sd: np.ndarray,
    draws: np.ndarray,
    basis: np.ndarray | None = None,
    **others: np.ndarray,
) -> xr.Dataset:
    """The `maps` group, with intervals from (chain, draw, [group,] term, location or basis)."""
    blocks = _expand(draws.reshape(-1, *draws.shape[2:]), basis)
    lower, upper = np.concatenate([interval(part) for _, part in blocks], axis=-1)
    return _maps_group(terms, mean=mean, sd=sd, lower=lower, upper=upper, **others)


def maps_from_student(
    terms: Sequence[str],
    mean: np.ndarray,
    sd: np.ndarray,
    dof: float,
    local_dof: np.ndarray | None = None,
    **others: np.ndarray,
) -> xr.Dataset:
    """The `maps` group, with t intervals. `sd` is the standard error.

    `dof` is the design's. `local_dof`, over (term, location), replaces it and is kept as `dof`.
    """
    lower, upper = student_interval(mean, sd, dof if local_dof is None else local_dof)
    others |= {} if local_dof is None else {"dof": local_dof}
    summary = _maps_group(terms, mean=mean, sd=sd, lower=lower, upper=upper, **others)
    return summary.assign_attrs(dof=float(dof))


def _maps_group(terms: Sequence[str], **arrays: np.ndarray) -> xr.Dataset:
    dims = ("group", "term", "location")
    variables = {name: (dims[-np.ndim(a) :], np.asarray(a, float)) for name, a in arrays.items()}
    return xr.Dataset(variables, {"term": np.array(terms)})
