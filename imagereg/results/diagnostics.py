"""R-hat, effective sample size and Monte Carlo error, for a whole brain at once.

The estimators are those of Vehtari et al. (2021): NumPyro's R-hat and ESS, applied to the normal
scores of split chains. ArviZ has them whole, but takes one location at a time, and is far slower.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from imagereg.results.container import Result, group, json_attr
from imagereg.results.maps import coef_blocks
from imagereg.runtime.messages import InputError, warn

_RHAT_LIMIT = 1.05
_TOLERATED_SHARE = 0.01
_MINIMUM_ESS = 100
_MINIMUM_DRAWS = 8
_BLOCK_ENTRIES = 2**20
# The check at the end of every fit looks at evenly spaced entries, and `diagnose` at all.
_SPOT_CHECK = 2000


def diagnose(idata: Result) -> xr.Dataset:
    """Maps of `rhat`, `ess` and `mcse` for the coefficients, with a warning if chains disagree.

    `attrs["summary"]` says in plain words how far to trust the fit. An approximation has no
    chains to compare, so its result has the summary and no maps.

    Args:
        idata: A result.

    Returns:
        A Dataset over (term, location).

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> idata = ir.MassUnivariate("image ~ exposure").fit(study)
        >>> summary = ir.diagnose(idata).attrs["summary"]
    """
    record = json_attr(idata, "convergence")
    result = xr.Dataset(attrs={"summary": describe_convergence(idata)})
    if idata.attrs["draws_from"] == "MCMC":
        if group(idata, "posterior").sizes["draw"] < _MINIMUM_DRAWS:
            raise InputError(f"Diagnostics need at least {_MINIMUM_DRAWS} stored draws a chain.")
        mean = group(idata, "maps")["mean"]
        parts = [chain_statistics(draws) for _, draws in coef_blocks(idata, by_chain=True)]
        for name, values in zip(("rhat", "ess", "mcse"), np.concatenate(parts, -1), strict=True):
            result[name] = mean.copy(data=values)
        if {"coef", "basis_coef"} & set(json_attr(idata, "monitored")):
            problems = _judge("coef", result["rhat"].values, result["ess"].values)
            if problems and not record["problems"]:
                record["problems"], result.attrs["summary"] = problems, " ".join(problems)
    for problem in record["problems"]:
        warn(problem)
    return result


def check_chains(posterior: xr.Dataset, names: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """A record of each variable's R-hat and ESS, and the problems that they show."""
    if posterior.sizes["draw"] < _MINIMUM_DRAWS:
        return {}, ["The chains are too short to judge whether they converged."]
    record, problems = {}, []
    for name in names:
        draws = posterior[name].values.reshape(*posterior[name].shape[:2], -1)
        if draws.size:
            spots = draws[..., :: -(-draws.shape[-1] // _SPOT_CHECK)]
            rhat, ess = chain_statistics(spots, mcse=False)
            record[name] = {"rhat_99": np.quantile(rhat, 0.99), "ess_05": np.quantile(ess, 0.05)}
            problems += _judge(name, rhat, ess)
    return record, problems


def describe_convergence(idata: Result) -> str:
    """How far to trust the computation, in a sentence or two."""
    record, source = json_attr(idata, "convergence"), idata.attrs["draws_from"]
    if record["problems"]:
        return " ".join(record["problems"])
    if source != "MCMC":
        return f"The fit converged. Its draws come from the {source}, so R-hat does not apply."
    rhat = max(entry["rhat_99"] for entry in record["variables"].values())
    ess = min(entry["ess_05"] for entry in record["variables"].values())
    return (
        f"The chains agree: R-hat is at most {rhat:.3f} for 99% of values, and 95% of them have "
        f"{ess:,.0f} effective draws or more."
    )


def chain_statistics(draws: np.ndarray, *, mcse: bool = True) -> np.ndarray:
    """Rank R-hat, bulk ESS and the MCSE of the mean, stacked, of (chain, draw, ...) values."""
    flat = draws.reshape(*draws.shape[:2], -1)
    width = max(_BLOCK_ENTRIES // (flat.shape[0] * flat.shape[1]), 1)
    blocks = [_statistics(flat[..., k : k + width], mcse) for k in range(0, flat.shape[-1], width)]
    return np.concatenate(blocks, axis=-1).reshape(-1, *draws.shape[2:])


def _judge(name: str, rhat: np.ndarray, ess: np.ndarray) -> list[str]:
    remedy = "Raise num_warmup and num_samples before you rely on the result."
    if (share := np.mean(rhat > _RHAT_LIMIT)) > _TOLERATED_SHARE:
        where = f" at {share:.0%} of its values" if rhat.size > 1 else ""
        return [
            f"The chains disagree about {name}: R-hat is above {_RHAT_LIMIT}{where} "
            f"(up to {rhat.max():.2f}). {remedy}"
        ]
    if (fewest := np.quantile(ess, 0.05)) < _MINIMUM_ESS:
        return [f"The chains hold as few as {fewest:.0f} effective draws of {name}. {remedy}"]
    return []


def _statistics(draws: np.ndarray, mcse: bool) -> np.ndarray:
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    split = np.ascontiguousarray(np.moveaxis(halves, -1, 0), float)  # (value, chain, draw)
    pooled = split.reshape(len(split), -1)
    bulk, median = _normal_scores(pooled)
    folded, _ = _normal_scores(np.abs(pooled - median))
    bulk, folded = bulk.reshape(split.shape), folded.reshape(split.shape)
    found = [np.maximum(_rhat(bulk), _rhat(folded)), _ess(bulk)]
    if mcse:
        found.append(draws.std(axis=(0, 1), ddof=1, dtype=float) / np.sqrt(_ess(split)))
    return np.stack(found)


def _normal_scores(pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ranks as normal quantiles, and its median."""
    size = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    ranked = np.take_along_axis(pooled, order, 1)
    # Entry k is for the rank k/2, since ties share the average of their ranks.
    table = special.ndtri((np.arange(2 * size + 1).clip(2) / 2 - 0.375) / (size + 0.25))
    scores = np.empty(pooled.shape, np.float32)
    np.put_along_axis(scores, order, table[None, 2::2], 1)
    # Folding makes one tie, of the two middle draws, which changes no R-hat that matters.
    tied = (ranked[:, 2:] == ranked[:, 1:-1]).any(axis=1)
    if tied.any():
        scores[tied] = table[(2 * stats.rankdata(pooled[tied], axis=1)).astype(int)]
    return scores, ranked[:, [(size - 1) // 2, size // 2]].mean(axis=1, keepdims=True)


def _rhat(split: np.ndarray) -> np.ndarray:
    from numpyro.diagnostics import gelman_rubin

    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = gelman_rubin(np.moveaxis(split, 0, -1))
    # Chains that are stuck apart have no finite R-hat, and a constant has none at all.
    return np.where(np.ptp(split, axis=(1, 2)) > 0, np.minimum(rhat, 1e6), 1)


def _ess(split: np.ndarray) -> np.ndarray:
    from numpyro.diagnostics import effective_sample_size

    size = split[0].size
    with np.errstate(invalid="ignore", divide="ignore"):
        time = size / effective_sample_size(np.moveaxis(split, 0, -1))
    # Stan's bound, since the estimate of the time can be negative for antithetic chains.
    return size / np.where(np.ptp(split, axis=(1, 2)) > 0, time.clip(1 / np.log10(size)), 1)
