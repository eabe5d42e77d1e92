"""A scalar outcome that is not normal. Its variational fit is of a working normal one."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import numpyro

from imagereg.components.family import Family
from imagereg.data.images.blocks import Images
from imagereg.inference.problem import Program
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.inference.working_outcome import Sites
from imagereg.models.ping import approximation, inputs
from imagereg.models.ping.problem import ScalarOutcome
from imagereg.models.ping.program import ScalarData, scalar_mean
from imagereg.results.assemble import DrawsFrom, Estimate
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision, resolve_dtype
from imagereg.runtime.messages import InputError

# Of each subject's η. They give its sd to 5%.
_SITE_DRAWS = 200


class FamilyOutcome(ScalarOutcome):
    """A first fit settles the working outcome, and with it the units in which the prior is set."""

    def program(self) -> Program:
        data, regression = self._data, self.regression
        level = regression.offset + regression.design.values @ data.units.offset
        gain = data.units.outcome / np.sqrt(self._sites.precision)
        return partial(_program, data, self.family, regression.outcome, level, gain)

    def sampler(self) -> Any:
        raise InputError(f'With family="{self.family.name}", PING has no Gibbs sampler. Use "vi".')

    def chain_data(self, settings: Settings) -> Any:
        return self.sampler()

    @cached_property
    def _data(self) -> ScalarData:
        return self._working(self._sites)

    @cached_property
    def _sites(self) -> Sites:
        regression, settings = self.regression, Settings(num_samples=_SITE_DRAWS, progress=False)
        first = Sites.around(self.family, regression.outcome, self.first_fit[1])
        with precision(resolve_dtype(None)):
            found = approximation.fit_scalar(
                self._working(first), settings, approximation.USUAL_CAP, self.model.tolerance
            )
            draws = approximation.draw(found, settings)[0].draws
        maps = draws["coef"][0].reshape(len(draws["coef"][0]), -1)
        images = Images(regression.predictors.reshape(len(regression.outcome), -1))
        predictor = images.project(maps.T).T + regression.offset
        if "scalar_coef" in draws:
            predictor += draws["scalar_coef"][0] @ regression.design.values.T
        return first.refined(self.family, regression.outcome, predictor)

    def _working(self, sites: Sites) -> ScalarData:
        space = self.form.space(self.regression.domain)
        data = inputs.scalar_data(sites.whitened(self.regression), space, self.components)
        return data._replace(known_sd=1 / data.units.outcome)

    def _estimate(self, source: DrawsFrom, chains: Chains) -> Estimate:
        del chains.stats["log_likelihood"]  # which is the working outcome's
        return super()._estimate(source, chains)


def _program(data: ScalarData, family: Family, *given: np.ndarray) -> None:
    """η = level + gain · the working outcome's standardised mean."""
    with jax.ensure_compile_time_eval():
        data, (outcome, level, gain) = to_device((data, given))
    mean, _ = scalar_mean(data)
    numpyro.sample("outcome", family.distribution(level + gain * mean).to_event(1), obs=outcome)
