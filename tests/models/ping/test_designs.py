"""What PING does around its sampler, for repeated visits and many predictors."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

import imagereg as ir
from imagereg.inference.settings import Settings
from imagereg.inference.tuning import held_out_errors
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.maps import maps_from_draws

RNG = np.random.default_rng(0)


def test_the_choice_of_components_holds_out_whole_people():
    who = np.repeat(np.arange(9), [1, 2, 3] * 3)
    study = ir.Study({"y": RNG.normal(size=(18, 5))}, {"who": who})
    regression, seen = ir.PING("y ~ (1 | who)")._prepare(study), []

    def zero_map(training, components, settings):
        rows = training.subjects.astype(int)
        assert np.isin(who, who[rows]).sum() == len(rows)
        np.testing.assert_array_equal(training.people, np.unique(who[rows], return_inverse=True)[1])
        seen.append(len(set(who[rows])))
        maps = {"mean": (("term", "location"), np.zeros((1, 5))), "noise_sd": 1.0}
        return SimpleNamespace(maps=xr.Dataset(maps))

    errors = held_out_errors(zero_map, regression, [1], 3, Settings())
    assert seen == [6, 6, 6]
    np.testing.assert_allclose(errors[1], np.mean(study.images["y"] ** 2))


def test_with_more_predictors_than_subjects_each_is_widened_by_its_own_sandwich():
    loud = np.arange(40) < 10
    predictors = RNG.normal(size=(40, 45, 200))
    predictors[loud, 7] *= 10
    outcome = RNG.normal(size=(40, 200)) * np.where(loud, 3, 1)[:, None]
    problem = ir.PING("y ~ x")._problem(ir.Study({"y": outcome, "x": predictors}))
    terms, draws = problem.regression.terms, RNG.normal(size=(1, 9, 46, 200))
    mean, sd = np.zeros((46, 200)), np.ones((46, 200))
    posterior = draws_dataset({"coef": draws.copy()}, {"coef": ("term", "location")}, term=terms)
    summary = maps_from_draws(terms, mean, sd, draws, q_value=sd, noise_sd=sd[0])
    estimate = Estimate("MCMC", posterior, summary)
    (widening,) = problem.adjustments("vi")
    assert widening.apply(estimate, RNG)
    factor = estimate.maps["sd"].median("location")
    # The loud subjects, of variance 9 where the mean is 3, carry nearly all of that predictor.
    assert 0.85 < factor.sel(term="x[7]") / np.sqrt(3) < 1.2
    assert factor.drop_sel(term="x[7]").max() < 1.2
    np.testing.assert_allclose(estimate.posterior["coef"], draws * estimate.maps["sd"].values)
