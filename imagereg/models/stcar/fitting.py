"""The steps of an ST-CAR fit: tune by EP, run the chosen algorithm, and gather the estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from imagereg.inference.chains import run_chains
from imagereg.inference.optimizers import Optimizer
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Arrays
from imagereg.inference.variational import Optimum, iterate
from imagereg.models.stcar import cavi, ep, guide, ssvi
from imagereg.models.stcar.draws import draw_independently
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.gibbs import colour_blocks
from imagereg.models.stcar.image_on_scalar.regression import ImageOnScalar
from imagereg.models.stcar.inputs import Inputs, Static
from imagereg.models.stcar.prior import Hyper, build_graph
from imagereg.models.stcar.program import Prior
from imagereg.models.stcar.scalar_on_image.joint_draws import couple, sample_under_cavity
from imagereg.models.stcar.scalar_on_image.regression import ScalarOnImage
from imagereg.results.assemble import Estimate, draws_dataset, sampler_groups
from imagereg.results.maps import maps_from_draws, sd_of_draws
from imagereg.runtime.arrays import on_device, placed, to_device
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError
from imagereg.spatial.graph import colour, local_average, neighbour_weights

_TOLERANCE = {"ep": 2e-4, "cavi": 1e-4, "ssvi": 2e-4}
# The distance from EP's map, over that map's size and uncertainty, that is reported.
_FARTHEST = 0.5
_TOO_NARROW = (
    "The intervals of {} are too narrow: in simulations, its 95% intervals cover the truth at 51 "
    'to 79% of the locations with an effect. For intervals, use method "ep" or "gibbs".'
)
# A scalar outcome's EP fit takes its sds from its draws, so it makes this many at least.
_FEWEST_JOINT_DRAWS = 400
_DIMS = {"coef": ("term", "location"), "scalar_coef": ("scalar_term",)}


class Fitting:
    """A tuned prior and its EP solution, from which every algorithm starts.

    `given` holds the user's hyperparameters in their units, with None for those to tune.
    """

    def __init__(
        self,
        outcome_model: ScalarOnImage | ImageOnScalar,
        given: Hyper,
        adaptive: bool,
        cap: int,
        progress: bool,
    ) -> None:
        self.outcome_model, self._cap, self._progress = outcome_model, cap, progress
        self._weights = neighbour_weights(outcome_model.regression.domain)
        self._units = Hyper(
            outcome_model.unit,
            outcome_model.unit,
            np.ones_like(outcome_model.unit),
            outcome_model.unit,
        )
        hyper = Hyper(
            *((np.nan if v is None else v) / u for v, u in zip(given, self._units, strict=True))
        )
        if isinstance(outcome_model, ScalarOnImage):
            # The images of a scalar outcome share one prior, each on its own standardised scale.
            hyper = Hyper(*(np.full_like(values, values[0, 0]) for values in hyper))
        inputs = Inputs(
            outcome_model.likelihood,
            build_graph(self._weights, outcome_model.regression.domain),
            hyper,
            Static(adaptive),
        )
        tuned = jax.device_get(outcome_model.tune(inputs, progress))
        self._host = inputs._replace(likelihood=outcome_model.likelihood, hyper=tuned.hyper)
        self._inputs = outcome_model.placed(self._host)
        # A high threshold has a second fixed point at zero, so EP starts where the search ended.
        start = placed(jax.tree.map(lambda leaf: leaf[0], tuned.states), self._weights.shape[0])
        self._ep = self._iterate("ep", ep.update, start, self._inputs, on_host=not on_device(start))

    def gibbs_data(self) -> Any:
        """The data of the sampler and of the program, on the host."""
        return self.outcome_model.gibbs_data(self._prior(), jax.device_get(self._ep.state))

    def guide(self) -> Callable[[], None]:
        """CAVI's distribution, as a guide for the program."""
        if not self._has_density():
            raise InputError(
                "With nugget=0 the map is a function of the field, so a guide that draws the two "
                "apart has no ELBO. Give a nugget above 0, or leave it to be tuned."
            )
        state = self._approximate("cavi", Settings())[0].state
        return partial(
            guide.guide, jax.device_get(guide.fitted(state, to_device(self.gibbs_data())))
        )

    def estimate(self, method: str, settings: Settings) -> Estimate:
        outcome_model, regression = self.outcome_model, self.outcome_model.regression
        details: dict[str, Any] = {
            name: dict(zip(outcome_model.terms, (value * unit)[:, 0].tolist(), strict=True))
            for name, value, unit in zip(Hyper._fields, self._host.hyper, self._units, strict=True)
        }
        groups: dict[str, Any] = {}
        optima, problems = {"ep": self._ep}, []
        if method == "gibbs":
            settings = settings.with_defaults(num_warmup=1000, num_samples=2000)
            chains = run_chains(outcome_model.sampler, to_device(self.gibbs_data()), settings)
            draws, details["thinning"] = chains.draws, chains.thinning
            moments = {
                "mean": chains.mean["coef"],
                "sd": chains.sd["coef"],
                "pip": chains.mean["pip"],
            }
            if "scalar_coef" in draws:
                moments["scalar_mean"] = chains.mean["scalar_coef"]
            groups = sampler_groups(outcome_model.log_likelihood(draws), chains.stats)
        else:
            optima[method], approximation = self._approximate(method, settings)
            draws, moments = self._draw(approximation, method, settings)
            details["iterations"] = optima[method].iterations
            problems += self._departure(method, approximation)
            if method != "ep":
                details["cautions"] = [_TOO_NARROW.format(method.upper())]
            if len(optima[method].trace):
                groups["sample_stats"] = optima[method].sample_stats()

        terms = (
            outcome_model.terms
            if isinstance(outcome_model, ScalarOnImage)
            else regression.design.names
        )
        scalar_mean = moments.pop("scalar_mean", None)
        for name in moments.keys() & {"pip", "correlated"}:
            # A flat prior never sets the intercept to zero.
            moments[name] = np.r_[
                np.ones((len(terms) - len(outcome_model.terms), regression.domain.size)),
                moments[name],
            ]
        summary = maps_from_draws(terms, draws=draws["coef"], **moments)
        average = local_average(self._weights)
        if isinstance(outcome_model, ScalarOnImage):
            evidence = outcome_model.evidence(self._inputs, self._ep.state, average)
        else:
            evidence = outcome_model.evidence(jax.device_get(self._ep.state), average, summary)
        dims = summary["mean"].dims
        summary = summary.assign(
            {name: (dims[-a.ndim :], np.asarray(a, float)) for name, a in evidence.items()}
        )
        posterior = draws_dataset(draws, _DIMS, term=terms)
        if scalar_mean is not None:
            labels = {"scalar_term": np.array(regression.design.names, str)}
            summary = summary.assign(scalar_mean=("scalar_term", scalar_mean)).assign_coords(labels)
            posterior = posterior.assign_coords(labels)
        problems += [
            f"{name.upper()} did not converge in {optimum.iterations:,} iterations. "
            "Raise max_iterations."
            for name, optimum in optima.items()
            if not optimum.converged
        ]
        source: Any = "MCMC" if method == "gibbs" else "variational approximation"
        groups |= outcome_model.groups(moments["mean"])
        return Estimate(
            source, posterior, summary, groups, outcome_model.details | details, problems
        )

    def _approximate(self, method: str, settings: Settings) -> tuple[Optimum, Approximation]:
        if method == "ep":
            return self._ep, ep.approximation(self._ep.state, self._inputs)
        inputs, solved = self.outcome_model.placed(self._inputs, True), to_device(self._ep.state)
        start, options = cavi.init(solved, inputs), dict[str, Any](settings=settings)

        def estimate(state: Any) -> cavi.State:
            return state if method == "cavi" else state.average

        if self._has_density():
            # The program's data, which shares the images that are on the device already.
            host, likelihood = self.gibbs_data(), dict[str, Any]()
            if isinstance(self.outcome_model, ScalarOnImage):
                likelihood["images"] = inputs.likelihood.images  # type: ignore[union-attr]
            bound = to_device(host._replace(likelihood=host.likelihood._replace(**likelihood)))
            options["elbo"] = lambda state, _: guide.elbo(estimate(state), bound)
        if method == "cavi":
            optimum = self._iterate(method, cavi.update, start, inputs, **options)
        else:
            optimizer = Optimizer(settings.optimizer or ssvi.STEPS)
            key = jax.random.key(settings.seed)
            data = ssvi.Data(inputs, to_device(self.outcome_model.subjects), key, optimizer)
            optimum = self._iterate(
                method, ssvi.update, ssvi.init(start, optimizer), data, **options
            )
        return optimum, cavi.approximation(estimate(optimum.state), inputs)

    def _prior(self) -> Prior:
        arrays: Any = (colour_blocks(colour(self._weights)), np.asarray(self._ep.state.field))
        return Prior(self._host.graph, self._host.hyper, *arrays)

    def _has_density(self) -> bool:
        """Whether μ and β have a joint density, which an ELBO needs."""
        return not self._host.adaptive.value and bool(np.all(self._host.hyper.nugget > 0))

    def _departure(self, method: str, approximation: Approximation) -> list[str]:
        """Mean-field updates can settle at zero where the signal is weak, and look converged."""
        if method == "ep":
            return []
        solved = ep.approximation(self._ep.state, self._inputs)
        (mean, variance), (other, _) = (jax.device_get(a).coef for a in (solved, approximation))
        moved = np.sum((other - mean) ** 2, axis=1) / np.sum(mean**2 + variance, axis=1)
        if moved.max() <= _FARTHEST**2:
            return []
        return [
            f"{method.upper()} settled far from the EP fit that it started from, which happens "
            'when the signal is weak. Use method "ep" or "gibbs".'
        ]

    def _iterate(self, method: str, update: Any, state: Any, data: Any, **options: Any) -> Optimum:
        return iterate(
            update,
            state,
            data,
            max_iterations=self._cap,
            tolerance=_TOLERANCE[method],
            label=method.upper(),
            progress=self._progress,
            **options,
        )

    def _draw(
        self, approximation: Approximation, method: str, settings: Settings
    ) -> tuple[Arrays, Arrays]:
        host = jax.device_get(approximation)
        release_memory()
        mean, variance = host.coef
        moments = {"mean": mean, "sd": np.sqrt(variance), "pip": host.field.moments.inclusion}
        if adaptive := self._inputs.adaptive.value:
            moments["correlated"] = host.field.correlated
        outcome_model, rng = self.outcome_model, np.random.default_rng(settings.seed)
        draw = partial(draw_independently, host, adaptive)
        if isinstance(outcome_model, ImageOnScalar):
            terms = len(outcome_model.regression.design.names)
            number = settings.independent_draws(terms * mean[0].nbytes, default=500)
            return outcome_model.from_approximation(draw, number, moments, rng)

        number = settings.independent_draws(mean.nbytes, default=500)
        if method == "ep":
            coef = np.zeros((max(number, _FEWEST_JOINT_DRAWS), *mean.shape), np.float32)
            if share := outcome_model.own_share:
                own = coef[: max(int(np.ceil(share * len(coef))), _FEWEST_JOINT_DRAWS // 4)]
                self._draw_jointly(own, host, rng)
                moments["sd"] = sd_of_draws(own)
        else:
            coef = draw(number, rng)
        state = jax.device_get(self._ep.state)
        draws, moments = outcome_model.from_approximation(coef[None], moments, state, rng)
        if len(coef) > number:
            draws = {name: values[:, :number].copy() for name, values in draws.items()}
        return draws, moments

    def _draw_jointly(
        self, draws: np.ndarray, host: Approximation, rng: np.random.Generator
    ) -> None:
        cavity = jax.device_get(ep.cavity(self._ep.state, self._inputs))
        if self._inputs.adaptive.value:
            draws[:] = draw_independently(host, True, len(draws), rng)
        else:
            sample_under_cavity(self._prior(), cavity, draws, rng)
        images = self._host.likelihood.images  # type: ignore[attr-defined]
        noise = float(self._ep.state.noise.variance)
        couple(draws, np.asarray(host.coef.mean), cavity, images, noise, rng)
