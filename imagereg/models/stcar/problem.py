"""What both of ST-CAR's problems share: the prior is tuned by EP, and every method starts there."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from imagereg.inference.adjustments import Adjustment
from imagereg.inference.chains import run_chains
from imagereg.inference.optimizers import Optimizer
from imagereg.inference.problem import Problem, Program
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.inference.variational import Optimum, iterate
from imagereg.models.stcar import cavi, ep, guide, ssvi
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.gibbs import colour_blocks
from imagereg.models.stcar.inputs import Inputs, Static
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.program import Prior, program
from imagereg.results.assemble import DrawsFrom, Estimate
from imagereg.results.maps import interval
from imagereg.runtime.arrays import on_device, placed, to_device
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError
from imagereg.spatial.graph import colour
from imagereg.spatial.neighbours import build_graph

_TOLERANCE = {"ep": 2e-4, "cavi": 1e-4, "ssvi": 2e-4}
# The distance from EP's map, over that map's size and uncertainty, that is reported.
_FARTHEST = 0.5
_TOO_NARROW = (
    "The intervals of {} are too narrow: in simulations, its 95% intervals cover the truth at 51 "
    'to 79% of the locations with an effect. For intervals, use method "ep" or "gibbs".'
)
_INDEPENDENT = (
    "{} takes the locations to be independent, so its draws of a sum over a region may be too sure."
)


class TunedProblem(Problem):
    """A subclass tunes the prior and calls `solve`, and gives the three methods at the end.

    Attributes:
        unit: (term, 1): the user's coefficient for a standardised one of 1.
        inputs: The likelihood and the tuned prior, on the host.
        solved: EP's fit.
    """

    unit: np.ndarray
    _map_unit: np.ndarray  # the same, at each location if it differs

    def untuned(self, likelihood: Any, unit: np.ndarray) -> Inputs:
        """The inputs, with the given hyperparameters in multiples of `unit` and NaN for others."""
        given = (getattr(self.model, name) for name in Hyper._fields)
        hyper = Hyper(
            *((np.nan if v is None else v) / u for v, u in zip(given, _units(unit), strict=True))
        )
        graph = build_graph(self.neighbours, self.regression.domain)
        return Inputs(likelihood, graph, hyper, Static(self.model.adaptive))

    def solve(self, inputs: Inputs, start: ep.State, progress: bool) -> None:
        """Run EP from where tuning ended, since a high threshold has a second solution at zero."""
        self.inputs, self._placed = inputs, self.place(inputs)
        start = placed(start, self.regression.domain.size)
        options = {"on_host": not on_device(start), "progress": progress}
        self._ep = self._iterate("ep", ep.update, start, self._placed, **options)
        self.solved = jax.device_get(self._ep.state)

    def place(self, inputs: Inputs, always: bool = False) -> Inputs:
        """In the current precision, and on the device if the domain runs there or `always`."""
        return to_device(inputs) if always else placed(inputs, self.regression.domain.size)

    def prior(self) -> Prior:
        """As the program and the sampler take it."""
        arrays: Any = (colour_blocks(colour(self.neighbours)), self.solved.field)
        return Prior(self.inputs.graph, self.inputs.hyper, *arrays)

    def program(self) -> Program:
        return partial(program, self.sampler()[1])

    def sampler(self) -> tuple[Sampler, Any]:
        if self.model.adaptive:
            raise InputError(
                "With adaptive=True the prior has no joint density, so there is no program, guide "
                'or Gibbs sampler. Use method "ep", "cavi" or "ssvi".'
            )
        return self._gibbs()

    def guide(self) -> Program:
        """CAVI's distribution."""
        data = to_device(self.sampler()[1])
        if not self._has_density():
            raise InputError(
                "With nugget=0 the map is a function of the field, so a guide that draws the two "
                "apart has no ELBO. Give a nugget above 0, or leave it to be tuned."
            )
        state = self._mean_field("cavi", Settings())[0].state
        return partial(guide.guide, jax.device_get(guide.fitted(state, data)))

    def estimate(self, method: str, settings: Settings) -> Estimate:
        optima = {"ep": self._ep}
        source: DrawsFrom = "variational approximation"
        if method == "gibbs":
            sampler, data = self.sampler()
            settings = settings.with_defaults(num_warmup=1000, num_samples=2000)
            chains, source = run_chains(sampler, to_device(data), settings), "MCMC"
        else:
            found = self._by_ep
            if method != "ep":
                optima[method], found = self._mean_field(method, settings)
            release_memory()
            chains = self._draw(found, method, settings)
            chains.mean["pip"] = np.asarray(found.field.moments.inclusion)
            if self.model.adaptive:
                chains.mean["correlated"] = np.asarray(found.field.correlated)
        estimate = self._estimate(source, chains, method)

        terms = self.regression.terms[-len(self.unit) :]
        for name in chains.mean.keys() & {"pip", "correlated"}:
            # A flat prior never sets the intercept to zero.
            values = np.ones(estimate.maps["mean"].shape)
            values[-len(terms) :] = chains.mean[name]
            estimate.maps[name] = (("term", "location"), values)
        for name, value, unit in zip(
            Hyper._fields, self.inputs.hyper, _units(self.unit), strict=True
        ):
            estimate.details[name] = dict(zip(terms, (value * unit)[:, 0].tolist(), strict=True))
        if method == "gibbs":
            estimate.details["thinning"] = chains.thinning
        else:
            estimate.details["iterations"] = optima[method].iterations
        if method in ("cavi", "ssvi"):
            doubts = [_TOO_NARROW] * (not settings.adjust) + [_INDEPENDENT]
            estimate.details["cautions"] = [doubt.format(method.upper()) for doubt in doubts]
            self._mean_field_coef = found.coef
            estimate.problems += _departure(method, found, self._by_ep)
            if len(optima[method].trace):
                estimate.groups["sample_stats"] = optima[method].sample_stats()
        estimate.problems += [
            f"{name.upper()} did not converge in {optimum.iterations:,} iterations. "
            "Raise max_iterations."
            for name, optimum in optima.items()
            if not optimum.converged
        ]
        return estimate

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        return [Adjustment("linear response", self._respond)] * (method in ("cavi", "ssvi"))

    def _respond(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        """Give a mean-field map the squared error that it has under EP's distribution.

        EP's variances are those of linear response (Opper and Winther 2001, Physical Review E 64,
        056131): they include how the other locations move with this one.
        """
        (mean, variance), own, maps = self._by_ep.coef, self._mean_field_coef, estimate.maps
        extra = np.sqrt((variance + (own.mean - mean) ** 2 - own.variance).clip(0)) * self._map_unit
        draws, rows = (
            estimate.posterior["coef"].values[0, :, -len(extra) :],
            slice(-len(extra), None),
        )
        for draw in draws:
            draw += extra * rng.standard_normal(extra.shape, np.float32)
        maps["sd"].values[rows] = np.hypot(maps["sd"].values[rows], extra)
        maps["lower"].values[rows], maps["upper"].values[rows] = interval(draws)
        return True

    @cached_property
    def _by_ep(self) -> Approximation:
        """EP's distribution, on the host."""
        return jax.device_get(ep.approximation(self._ep.state, self._placed))

    def _mean_field(self, method: str, settings: Settings) -> tuple[Optimum, Approximation]:
        """The fit by CAVI or SSVI, and its distribution on the host."""
        inputs, solved = self._decomposed()
        inputs = self.place(inputs, always=True)
        start = cavi.init(to_device(solved), inputs)
        options: dict[str, Any] = {"settings": settings, "progress": settings.progress}

        def current(state: Any) -> cavi.State:
            return state if method == "cavi" else state.average

        if self._has_density():
            # The program's data shares the likelihood, whose images are on the device already.
            data = to_device(self._gibbs()[1]._replace(likelihood=None))
            data = data._replace(likelihood=inputs.likelihood)
            options["elbo"] = lambda state, _: guide.elbo(current(state), data)
        if method == "cavi":
            optimum = self._iterate(method, cavi.update, start, inputs, **options)
        else:
            optimizer = Optimizer(settings.optimizer or ssvi.STEPS)
            steps = ssvi.Data(
                inputs, to_device(self._subjects), jax.random.key(settings.seed), optimizer
            )
            optimum = self._iterate(
                method, ssvi.update, ssvi.init(start, optimizer), steps, **options
            )
        return optimum, jax.device_get(cavi.approximation(current(optimum.state), inputs))

    def _decomposed(self) -> tuple[Inputs, ep.State]:
        """The inputs and EP's fit, in the form that the other methods take."""
        return self._placed, self._ep.state

    def _has_density(self) -> bool:
        """Whether μ and β have a joint density, which an ELBO needs."""
        return not self.model.adaptive and bool(np.all(self.inputs.hyper.nugget > 0))

    def _iterate(
        self, method: str, update: Callable, state: Any, data: Any, **options: Any
    ) -> Optimum:
        options |= {"max_iterations": self.model.max_iterations, "tolerance": _TOLERANCE[method]}
        return iterate(update, state, data, label=method.upper(), **options)

    @cached_property
    def _subjects(self) -> ssvi.Subjects | None:
        """What SSVI subsamples, unless the likelihood holds that itself."""
        return None

    def _gibbs(self) -> tuple[Sampler, Any]:
        """The sampler, and the data that it shares with the program."""
        raise NotImplementedError

    def _draw(self, found: Approximation, method: str, settings: Settings) -> Chains:
        """Draws and moments of a variational fit, in the user's units."""
        raise NotImplementedError

    def _estimate(self, source: DrawsFrom, chains: Chains, method: str) -> Estimate:
        """The draws, with this regression's tests and what its predictions need."""
        raise NotImplementedError


def _units(unit: np.ndarray) -> Hyper:
    return Hyper(unit, unit, np.ones_like(unit), unit)


def _departure(method: str, found: Approximation, by_ep: Approximation) -> list[str]:
    """Mean-field updates can settle at zero where the signal is weak, and look converged."""
    mean, variance = by_ep.coef
    moved = np.sum((found.coef.mean - mean) ** 2, axis=1) / np.sum(mean**2 + variance, axis=1)
    if moved.max() <= _FARTHEST**2:
        return []
    return [
        f"{method.upper()} settled far from the EP fit that it started from, which happens "
        'when the signal is weak. Use method "ep" or "gibbs".'
    ]
