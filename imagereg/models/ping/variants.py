"""The three programs that a regression can have, each with its ways to be fitted."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from imagereg.data.formula.regression import Regression
from imagereg.inference.chains import run_chains
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.models.base import Program
from imagereg.models.ping import (
    approximation,
    fitting,
    gibbs_held,
    gibbs_image,
    gibbs_scalar,
    held,
    inputs,
    noise,
    program,
)
from imagereg.models.ping.approximation import Approximation
from imagereg.models.ping.held_inputs import HeldInputs
from imagereg.models.ping.prior import Form
from imagereg.results.assemble import Estimate
from imagereg.runtime.arrays import to_device


@dataclass(eq=False)
class Variant:
    """A regression of independent rows, with one number of components."""

    regression: Regression
    form: Form
    components: int
    options: inputs.Options

    sampler: ClassVar[Sampler]

    def sampled(self, settings: Settings) -> Estimate:
        """The fit by MCMC."""
        data, label = to_device(self.chain_data(settings)), f"PING, q = {self.components}"
        estimate = self._estimate(run_chains(self.sampler, data, settings, label))
        estimate.problems += fitting.solver_problems(estimate, self.options.max_iterations)
        return estimate

    def variational(self, settings: Settings) -> Estimate:
        """The variational fit."""
        found = self.approximation(settings)
        draws, optimum = approximation.draw(found, settings)
        estimate = self._estimate(draws)
        fitting.as_variational(estimate, optimum, found.problems)
        return estimate

    def program(self) -> Program:
        return partial(program.run, self.chain_data(Settings()))

    def chain_data(self, settings: Settings) -> Any:
        """The sampler's data, on the host."""
        raise NotImplementedError

    def approximation(self, settings: Settings) -> Approximation:
        raise NotImplementedError

    def _estimate(self, chains: Chains) -> Estimate:
        raise NotImplementedError


class ScalarOutcome(Variant):
    """A scalar outcome."""

    sampler = gibbs_scalar.SAMPLER

    def chain_data(self, settings: Settings) -> program.ScalarData:
        return self._data

    def approximation(self, settings: Settings) -> Approximation:
        return approximation.fit_scalar(self._data, settings, self.options.max_iterations)

    @cached_property
    def _data(self) -> program.ScalarData:
        space = self.form.space(self.regression.domain)
        return inputs.scalar_data(self.regression, space, self.components)

    def _estimate(self, chains: Chains) -> Estimate:
        return fitting.scalar_estimate(self.regression, chains)


class SampledNoise(Variant):
    """An image outcome with the paper's noise, which has no variational fit."""

    sampler = gibbs_image.SAMPLER

    def chain_data(self, settings: Settings) -> program.ImageData:
        return self._data

    @cached_property
    def _data(self) -> program.ImageData:
        space = self.form.for_sampled_noise(self.regression.domain)
        return inputs.image_data(self.regression, space, self.components, self.options)

    def _estimate(self, chains: Chains) -> Estimate:
        units = self._data.units
        noise_sd = np.sqrt(chains.mean["noise_variance"]) * units.outcome * units.unevenness
        density = "joint" if noise.is_exact(self._data) else "product of margins"
        estimate = fitting.image_estimate(self.regression, chains, noise_sd, density)
        estimate.details["noise"] = "sampled"
        return estimate


class HeldNoise(Variant):
    """An image outcome whose noise and dense prior are learnt in the variational fit."""

    sampler = gibbs_held.SAMPLER
    _found: Approximation | None = None

    def program(self) -> Program:
        return partial(held.program, self.chain_data(Settings()).held)

    def chain_data(self, settings: Settings) -> gibbs_held.Data:
        # The chains keep the checkpoint. Their solves' cap is no cap on the steps before them.
        cap = max(self.options.max_iterations, approximation.USUAL_CAP)
        fitted: Any = self._fit(replace(settings, checkpoint=None, progress=False), cap).fitted
        data, family, factors, _ = fitted
        return gibbs_held.Data(
            data, family, factors, self.options.tolerance, self.options.max_iterations
        )

    def approximation(self, settings: Settings) -> Approximation:
        return self._fit(settings, self.options.max_iterations)

    def _fit(self, settings: Settings, cap: int) -> Approximation:
        if self._found is None:
            regression, uneven = self.regression, self.options.uneven_noise
            images = inputs.standard_images(regression, self.components, uneven)
            prior = inputs.image_prior(regression, self.form.for_held_noise(regression.domain))
            first = HeldInputs.of(regression, images, uneven_noise=uneven, dense=self.options.dense)
            self._found = approximation.fit_image(first, prior, self.components, settings, cap)
        return self._found

    def _estimate(self, chains: Chains) -> Estimate:
        assert self._found is not None
        learnt = self._found.inputs
        assert learnt is not None
        estimate = fitting.image_estimate(self.regression, chains, learnt.noise_sd)
        estimate.details |= {"noise": "held", "dense": learnt.covariances is not None}
        estimate.details["white_share"] = learnt.white
        return estimate
