"""Questions about several terms of a result at once: contrasts and joint tests."""

from typing import Any

import numpy as np
import xarray as xr

from imagereg.data.formula.combinations import interactions_over, parse_contrast, term_columns
from imagereg.locationwise.errors import Errors, standard_errors
from imagereg.locationwise.familywise import familywise_p_values, joint_resamplers
from imagereg.locationwise.joint import f_test
from imagereg.locationwise.multiple_testing import benjamini_hochberg, interval_agrees
from imagereg.locationwise.tfce import Enhancer
from imagereg.locationwise.whole_map import map_test
from imagereg.results.assemble import to_json
from imagereg.results.container import Result, build_result, group, group_names, json_attr
from imagereg.results.geometry import domain_of
from imagereg.results.maps import coef_blocks, interval, stored_draws, student_interval
from imagereg.results.selection import RESAMPLES, check_familywise
from imagereg.results.stored_sample import stored_sample, why_untestable
from imagereg.runtime.messages import InputError, listing, warn
from imagereg.spatial.graph import local_average, neighbour_weights

_KEPT_GROUPS = ("geometry", "observed_data", "constant_data", "excluded")
_OF_ALL_TERMS = ("count", "noise_sd", "person_sd", "random_sd", "random_correlation")


def contrast(idata: Result, expression: str) -> Result:
    """A result whose one term is a linear combination of the fit's, Σ_k c_k β_k(s).

    Its mean and draws are that combination of the model's. Its `p_value` is that of least squares
    at each location, with the fit's kind of errors. Where a model shrinks its maps, a discovery
    must also have an interval on the same side of zero. A scalar outcome's contrast, or one of
    subgroups' maps, has intervals and no tests. A multiple of one term keeps that term's tests.

    >>> import imagereg as ir
    >>> study, _ = ir.simulate.stcar_image_on_scalar(40, shape=(8, 8))
    >>> idata = ir.MassUnivariate("image ~ exposure + control1").fit(study)
    >>> ir.discoveries(ir.contrast(idata, "exposure - control1")).shape
    (1, 64)

    Args:
        idata: A result, fresh or loaded.
        expression: Terms by their names in `maps`, with numbers, `+ - * /` and brackets.
    """
    summary = group(idata, "maps")
    if "contrast" in idata.attrs:
        raise InputError("This result is a contrast already. Combine the terms of the fit itself.")
    terms = [str(term) for term in summary["term"].values]
    weights, name = parse_contrast(expression, terms), expression.strip()
    used, details = np.flatnonzero(weights), json_attr(idata, "details")
    whole = details.pop("map_p_value", {})
    posterior = _combined_draws(idata, weights)
    if len(used) == 1:
        own = _scaled(summary.isel(term=used[0], drop=True), weights[used[0]])
        p_value = whole.get(terms[used[0]])
    else:
        own, p_value = _combined_maps(idata, weights), None
        if not why_untestable(idata):
            own, posterior, p_value = _tested(idata, weights, own, posterior)
    shared = {key: summary[key] for key in _OF_ALL_TERMS if key in summary}
    groups = {
        "posterior": _as_term(posterior, name),
        "maps": _as_term(own, name).assign(shared),
    } | {key: group(idata, key) for key in _KEPT_GROUPS if key in group_names(idata)}
    attrs: dict[str, Any] = {
        "contrast": {terms[k]: weights[k] for k in used},
        "details": details | ({} if p_value is None else {"map_p_value": {name: p_value}}),
        "monitored": list(posterior.data_vars),
    }
    return build_result(groups, idata.attrs | {key: to_json(v) for key, v in attrs.items()})


def joint_test(
    idata: Result,
    term: str,
    *,
    fwer: float | None = None,
    statistic: str = "max",
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Whether all the columns of a term are zero: `statistic` (F), `p_value` and `q_value`.

    Whatever the model, the test is of least squares at each location, with the fit's design,
    people and kind of errors. The q-values are Benjamini and Hochberg's, over the map.

    >>> import imagereg as ir
    >>> study, _ = ir.simulate.stcar_image_on_scalar(40, shape=(8, 8))
    >>> idata = ir.MassUnivariate("image ~ bs(exposure, df=4)").fit(study)
    >>> ir.joint_test(idata, "bs(exposure, df=4)")["q_value"].shape
    (64,)

    Args:
        idata: A result with an image outcome, fresh or loaded.
        term: As in the formula or the controls, such as "group". A sum tests all of its terms.
        fwer: The chance of any false discovery in the map. It adds `familywise_p_value`, and the
            booleans `familywise_discoveries`.
        statistic, resamples, seed: As for `discoveries`.
    """
    check_familywise(fwer, statistic, resamples, seed)
    sample, names, errors, _ = stored_sample(idata, "A joint test")
    columns = term_columns(term, names)
    if above := interactions_over(columns, names):
        warn(
            f"Beside the interaction {listing(above, 2)}, this tests {term} only where the other "
            "factor is zero or at its reference level. For its average effect, fit the other as "
            "C(x, Sum) or center(x). For any effect, add the interaction to the test."
        )
    f, p_value = f_test(sample, np.eye(len(names))[columns], errors)
    values = {"statistic": f, "p_value": p_value, "q_value": benjamini_hochberg(p_value)}
    if fwer is not None:
        enhance = Enhancer(domain_of(idata)) if statistic == "tfce" else None
        resamplers = joint_resamplers(sample, columns, errors)
        corrected = familywise_p_values(resamplers, enhance, resamples, seed)
        values |= {"familywise_p_value": corrected, "familywise_discoveries": corrected <= fwer}
    return xr.Dataset(
        {key: ("location", array) for key, array in values.items()},
        group(idata, "maps")["location"].coords,
        {"term": term, "columns": [names[k] for k in columns], "errors": errors},
    )


def describe_contrast(idata: Result) -> str:
    """The sentences for a methods paragraph."""
    summary = group(idata, "maps")
    text = f"The map is the contrast {summary['term'].item()} of the {idata.attrs['model']} fit."
    if len(json_attr(idata, "contrast")) == 1 or "q_value" not in summary:
        return text
    errors = json_attr(idata, "options").get("errors", "classical")
    return (
        f"{text} It was tested by least squares at each location, with {errors} errors and the "
        "Benjamini-Hochberg procedure."
    )


def _combined_draws(idata: Result, weights: np.ndarray) -> xr.Dataset:
    draws = stored_draws(idata)
    factors = xr.DataArray(weights.astype(draws.dtype), dims="term")
    return xr.Dataset({draws.name: xr.dot(draws, factors, dim="term")})


def _scaled(summary: xr.Dataset, factor: float) -> xr.Dataset:
    """One term's maps in other units."""
    tests = [name for name in ("p_value", "q_value", "pip", "dof") if name in summary]
    signed = {name: np.sign(factor) * summary[name] for name in ("t", "z") if name in summary}
    lower, upper = (factor * summary[end] for end in ("lower", "upper")[:: int(np.sign(factor))])
    moments = {"mean": factor * summary["mean"], "sd": abs(factor) * summary["sd"]}
    values = moments | {"lower": lower, "upper": upper} | signed | {k: summary[k] for k in tests}
    return xr.Dataset(values, attrs=summary.attrs)


def _combined_maps(idata: Result, weights: np.ndarray) -> xr.Dataset:
    """The terms' means and sds use every draw, so only their correlation is from stored ones."""
    summary = group(idata, "maps")
    mean = xr.dot(summary["mean"], xr.DataArray(weights, dims="term"), dim="term")
    sd, lower, upper = np.empty((3, *mean.shape))
    for block, draws in coef_blocks(idata):
        lower[..., block], upper[..., block] = interval(weights @ draws)
        own, spread = summary["sd"].values[..., block], draws.std(axis=0, dtype=float)
        factor = np.divide(own, spread, out=np.zeros_like(own), where=spread > 0)
        # A term that is the same in every stored draw shows no correlation with the others.
        unseen = weights**2 @ (own * (spread == 0)) ** 2
        sd[..., block] = np.sqrt((weights @ (draws * factor)).var(axis=0) + unseen)
    spreads = {"sd": sd, "lower": lower, "upper": upper}
    return xr.Dataset({"mean": mean} | {key: (mean.dims, v) for key, v in spreads.items()})


def _tested(
    idata: Result, weights: np.ndarray, own: xr.Dataset, posterior: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset, float]:
    """The contrast's maps with their tests, its draws, and its whole-map p-value."""
    sample, _, errors, terms = stored_sample(idata, "The test of a contrast")
    found = standard_errors(sample, (weights @ terms)[None], errors)
    found = Errors(*(values[0] for values in found))
    average = local_average(neighbour_weights(domain_of(idata)))
    whole = map_test(sample, weights @ terms, average, errors)
    values = {"p_value": found.p_value, "q_value": benjamini_hochberg(found.p_value)}
    if "least_squares" in group_names(idata):
        lower, upper = student_interval(found.estimate, found.sd, found.dof)
        values |= {"sd": found.sd, "lower": lower, "upper": upper, "dof": found.dof}
        values["t"] = found.classical_t
        if errors == "robust":
            # The draws were widened term by term, which is not the contrast's own widening.
            width = own["upper"] - own["lower"]
            factor = ((upper - lower) / width.where(width > 0)).fillna(1)
            draws = (posterior["coef"] - own["mean"]) * factor + own["mean"]
            posterior = posterior.assign(coef=draws.astype(posterior["coef"].dtype))
        own = own.assign_attrs(group(idata, "maps").attrs)
    else:
        agrees = interval_agrees(found.estimate, own["lower"], own["upper"])
        values["q_value"] = np.where(agrees, values["q_value"].clip(whole.gate), 1)
    return own.assign({key: ("location", v) for key, v in values.items()}), posterior, whole.p_value


def _as_term(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Give each variable a `term` before its last axis, which is of locations or a basis."""
    variables = {
        key: values.expand_dims(term=np.array([name]), axis=values.ndim - 1).copy()
        for key, values in dataset.data_vars.items()
    }
    return xr.Dataset(variables, attrs=dataset.attrs)
