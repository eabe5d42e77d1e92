"""Check what can be checked before the images take minutes to read, or the fit hours to run."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from imagereg.data.formula.regression import Regression
from imagereg.data.formula.subjects import check_question
from imagereg.data.images.blocks import Images
from imagereg.data.study import Study
from imagereg.data.tables.read import TABLE_OPTIONS
from imagereg.data.tables.stack import read_tables
from imagereg.inference.settings import Settings
from imagereg.models.base import Model
from imagereg.results.container import Result
from imagereg.runtime.messages import InputError, Notes, silenced
from imagereg.runtime.resources import require_writable
from imagereg.workflow.questions import Questions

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
        table = read_tables(data["table"], Notes(), **options).table
        model._require_kind(check_question(model._question(), table, list(data["images"]))[0])


def checked_fit(
    model: Model, study: Study, fit: Mapping[str, Any], questions: Questions, folder: Path
) -> Result:
    """`model.fit(study, **fit)`, unless it could not answer the questions or be saved."""
    # The fit says all this again.
    with silenced(), warnings.catch_warnings(action="ignore"):
        regression = model._prepare(study)
        questions.check(regression, model._question())
        if (questions.curves or questions.standardised) and not model._family().is_normal:
            raise InputError("Curves and standardised effects need an image with normal noise.")
    _require_space(model, regression, fit, folder)
    del regression  # it may hold a copy of the images
    return model.fit(study, **fit)


def _require_space(
    model: Model, regression: Regression, fit: Mapping[str, Any], folder: Path
) -> None:
    """The estimate is on the low side, so that no fit is refused which could have been saved."""
    scalars = 0 if regression.kind == "scalar-on-image" else len(regression.design.names)
    # A model may give all the channels of a predictor image one map.
    predictors = len(regression.images) - (regression.kind != "scalar-on-image")
    values = (scalars + predictors) * regression.domain.size
    method = fit.get("method") or model._default_method(regression, fit)
    chains = (fit.get("num_chains") or Settings.num_chains) if method == "gibbs" else 1
    draws = 4 * values * chains * (fit.get("num_samples") or _FEWEST_DRAWS)
    # Thinning by a whole number may leave as little as half of the budget in use.
    draws = min(draws, fit.get("memory_budget", Settings.memory_budget) / 2)
    held = 0 if isinstance(regression.outcome, Images) else regression.outcome.nbytes
    fixed = _HEADER_BYTES + held + _SUMMARY_BYTES * values
    require_writable(
        folder / "fit.nc",
        fixed + draws * model._draws_whole_maps,
        "Make room, choose another --out, or lower num_samples.",
    )
