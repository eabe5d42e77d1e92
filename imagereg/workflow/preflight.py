"""Check what can be checked before the images take minutes to read, or the fit hours to run."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from imagereg.data.formula.regression import check_question
from imagereg.data.study import Study
from imagereg.data.tables.read import TABLE_OPTIONS, read_table
from imagereg.inference.settings import Settings
from imagereg.models.base import Model
from imagereg.runtime.messages import Notes, silenced
from imagereg.runtime.resources import require_writable

# No model takes fewer draws by default, from an approximation or from each chain.
_FEWEST_DRAWS = 400
# The maps' mean, sd and bounds, in double precision.
_SUMMARY_BYTES = 32
# The groups and attributes of the smallest result.
_HEADER_BYTES = 40_000


def preflight(model: Model, method: str | None, data: Mapping[str, Any]) -> None:
    """Raise what a fit would about the method, the formula and the columns.

    `data` holds the arguments of `load_study`.
    """
    model._method(method)
    options = {name: data.get(name) for name in TABLE_OPTIONS}
    with silenced(), warnings.catch_warnings(action="ignore"):
        table, _ = read_table(data["table"], Notes(), **options)
        model._require_kind(check_question(model._question(), table, list(data["images"]))[0])


def require_space(model: Model, study: Study, fit: Mapping[str, Any], folder: Path) -> None:
    """Refuse a fit whose `fit.nc` the folder cannot take. `fit` holds the arguments of `fit`.

    The estimate is on the low side, so that no fit is refused which could have been saved.
    """
    # The fit says all this again.
    with silenced(), warnings.catch_warnings(action="ignore"):
        regression = model._prepare(study)
    scalars = 0 if regression.kind == "scalar-on-image" else len(regression.design.names)
    # A model may give all the channels of a predictor image one map.
    predictors = len(regression.images) - (regression.kind != "scalar-on-image")
    values = (scalars + predictors) * regression.domain.size
    method = fit.get("method") or model._default_method(regression, fit)
    chains = (fit.get("num_chains") or Settings.num_chains) if method == "gibbs" else 1
    draws = 4 * values * chains * (fit.get("num_samples") or _FEWEST_DRAWS)
    # Thinning by a whole number may leave as little as half of the budget in use.
    draws = min(draws, fit.get("memory_budget", Settings.memory_budget) / 2)
    fixed = _HEADER_BYTES + regression.outcome.nbytes + _SUMMARY_BYTES * values
    require_writable(
        folder / "fit.nc",
        fixed + draws * model._draws_whole_maps,
        "Make room, choose another --out, or lower num_samples.",
    )
