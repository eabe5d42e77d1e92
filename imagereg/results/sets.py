"""Credible sets: small sets of locations, each of which holds an effect on a scalar outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.locationwise.localisation import Located
from imagereg.results.container import Result, group, group_names
from imagereg.results.geometry import domain_of, with_names
from imagereg.runtime.messages import InputError, require_between

GROUP = "single_effects"

# A set with more than this share of the locations, and more than this number, says little of where.
_LARGEST_SHARE, _ALWAYS_SMALL = 0.1, 10


def credible_sets(idata: Result, prob: float = 0.95) -> xr.Dataset:
    """Sets of locations, each of which holds one with an effect, with probability `prob`.

    Neighbouring locations are often near copies, so that the data cannot say which of them
    matters, and no single one is a discovery. It can still say that one among them does.

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.stcar_scalar_on_image(200, shape=(12, 12), pattern="disc")
    >>> sets = ir.credible_sets(ir.STCAR("outcome ~ image").fit(study, progress=False))
    >>> bool(truth["coef"].values[0, sets["member"].values[0]].any())
    True

    Args:
        idata: A fit of a scalar outcome, by STCAR or PING.
        prob: The probability that each set must reach.

    Returns:
        `member` (set, location), and each set's `term`, `sign` (1 or -1), `probability` and
        permutation `p_value`. Sets are numbered from 1, with the smallest first. There may be none.

    Reference:
        Wang, G., Sarkar, A., Carbonetto, P. and Stephens, M. (2020). A simple new approach to
        variable selection in regression. Journal of the Royal Statistical Society B 82, 1273–1300.
    """
    require_between("prob", prob, 0, 1)
    if not has_sets(idata):
        raise InputError(_why_none(idata))
    effects, summary = group(idata, GROUP), group(idata, "maps")
    before, total = effects["covered_before"].values, effects["probability"].values
    member = before < prob
    sizes, kept = member.sum(axis=1), list[int]()
    small = sizes <= max(_LARGEST_SHARE * summary.sizes["location"], _ALWAYS_SMALL)
    valid = small & (total >= prob) & (effects["gate"].values <= 1 - prob + 1e-9)
    term, sign = effects["term_index"].values, effects["sign"].values
    for k in sorted(np.flatnonzero(valid), key=lambda k: sizes[k]):
        # A set that holds a smaller one of its kind adds nothing to it.
        alike = [j for j in kept if (term[j], sign[j]) == (term[k], sign[k])]
        if not any(member[k, member[j]].all() for j in alike):
            kept.append(int(k))
    reached = np.minimum(np.where(member, 1, before).min(axis=1), total)
    values = {
        "member": (("set", "location"), member[kept]),
        "term": ("set", summary["term"].values[term[kept]]),
        "sign": ("set", sign[kept]),
        "probability": ("set", reached[kept]),
        "p_value": ("set", effects["p_value"].values[kept]),
    }
    labels = {"set": np.arange(1, len(kept) + 1), "location": summary["location"].values}
    return with_names(xr.Dataset(values, labels), domain_of(idata))


def has_sets(idata: Result) -> bool:
    """Whether `credible_sets` applies to a result."""
    return GROUP in group_names(idata) and "contrast" not in idata.attrs


def set_numbers(idata: Result) -> xr.DataArray:
    """Over (term, location), the number of the smallest 95% set that holds each, or 0."""
    sets, numbers = credible_sets(idata), xr.zeros_like(group(idata, "maps")["mean"], int)
    terms = numbers["term"].values.tolist()
    for number in sets["set"].values[::-1]:
        own = sets.sel(set=number)
        numbers.values[terms.index(own["term"].item()), own["member"].values] = number
    return numbers.rename("credible_sets")


def set_table(idata: Result, regions: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each 95% set, with its likeliest location's place, and its name in `regions`."""
    sets, domain = credible_sets(idata), domain_of(idata)
    names = ["term", "sign", "probability", "p_value"]
    table = sets[names].to_dataframe().reset_index()
    table.insert(2, "locations", sets["member"].sum("location").values)
    mean = group(idata, "maps")["mean"].sel(term=table["term"].to_numpy()).values
    leaning = np.where(sets["member"].values, table[["sign"]].to_numpy() * mean, -np.inf)
    peaks = leaning.argmax(axis=1)
    if domain.location_names is not None:
        table["peak_name"] = domain.location_names[peaks]
    if regions is not None:
        table["region"] = regions[peaks]
    return table.assign(**{column: values[peaks] for column, values in domain.places.items()})


def effects_group(located: Sequence[Located], locations: int) -> xr.Dataset:
    """The group of a result from which sets of any probability are made."""
    before = np.reshape([effect.covered_before for effect in located], (-1, locations))
    kinds = {"probability": float, "term_index": int, "sign": int, "p_value": float, "gate": float}
    values: dict[str, tuple[str, np.ndarray]] = {
        name: ("effect", np.array([getattr(effect, name) for effect in located], kind))
        for name, kind in kinds.items()
    }
    return xr.Dataset({"covered_before": (("effect", "location"), before)} | values)


def _why_none(idata: Result) -> str:
    if "contrast" in idata.attrs:
        return "A contrast has no credible sets. Take them from the fit that it came from."
    if idata.attrs["kind"] != "scalar-on-image":
        return "Credible sets are for a scalar outcome. For an image outcome, use discoveries."
    if idata.attrs["model"] in ("STCAR", "PING"):
        return (
            "This result was saved by imagereg 0.1.0, which kept nothing to make credible sets "
            "from. Fit the model again."
        )
    return f"{idata.attrs['model']} gives no credible sets. STCAR and PING do."
