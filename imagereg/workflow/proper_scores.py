"""Scores of a whole predictive distribution, for a scalar outcome that is not normal."""

import numpy as np
import xarray as xr
from scipy import special

from imagereg.components.families import Family
from imagereg.data.formula.new_subjects import prepare_new
from imagereg.data.study import Study
from imagereg.inference.family_fit import fit_regression
from imagereg.models.dispatch import model_of, predict
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group
from imagereg.results.posterior_prediction import family_of, predictor_draws

# In the order in which they rank models.
SCORES = ("rps", "log_loss")
# For the log loss, a level's probability is at least this. A fold may have none of a rare one.
LEAST_CHANCE = 1e-4


def scored_prediction(
    idata: Result, study: Study, observed: np.ndarray, levels: np.ndarray
) -> xr.Dataset:
    """The prediction, with each subject's scores and those of the family with an intercept alone.

    `levels` are the outcome's distinct values in the whole study.
    """
    new = prepare_new(model_of(idata)._question(), training_of(idata), study)
    family = family_of(idata)
    known = group(idata, "observed_data")["outcome"].values
    offset = np.asarray(group(idata, "constant_data").get("offset", 0 * known))
    alone, fitted = fit_regression(family, known, offset, np.ones((len(known), 1)))
    constant = np.full((1, len(observed)), fitted[0] - offset[0]) + new.offset
    own = _scores(family, predictor_draws(idata, new), observed, levels)
    baseline = _scores(alone, constant, observed, levels)
    scores = {f"subject_{name}": own[name] for name in SCORES if name in own}
    scores |= {f"subject_baseline_{name}": baseline[name] for name in SCORES if name in own}
    prediction = predict(idata, study).drop_dims("level", errors="ignore")
    if "probability" in own:
        prediction["probability"] = own["probability"]
    return prediction.assign(scores)


def _scores(
    family: Family, draws: np.ndarray, observed: np.ndarray, levels: np.ndarray
) -> xr.Dataset:
    """From (draw, subject) values of η."""
    if not family.is_ordered:
        log_mean = special.logsumexp(family.log_density(observed, draws), 0) - np.log(len(draws))
        return xr.Dataset({"log_loss": ("subject", -log_mean)})
    chance = np.zeros((len(observed), len(levels)))
    chance[:, np.isin(levels, family.parameters["levels"])] = family.probabilities(draws).mean(0)
    gaps = chance.cumsum(axis=1) - (observed[:, None] <= levels)
    scores = {
        "probability": (("subject", "level"), chance),
        "rps": ("subject", np.square(gaps[:, :-1]).mean(axis=1)),
        "log_loss": ("subject", -np.log(chance[observed[:, None] == levels].clip(LEAST_CHANCE))),
    }
    return xr.Dataset(scores, {"level": levels.astype(int)})
