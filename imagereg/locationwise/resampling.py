"""Maps of one contrast as they would be if it were zero, from no model of the noise's covariance.

The tested column, less what the other terms explain of it, is rearranged among the people, and
correlated with what those terms leave of the images (Winkler et al. 2014, Smith's method).

Permuting is exact if people are alike, however skewed their values are, as with lesions. Flipping
each person's sign, a wild bootstrap, holds if variances differ and the noise is symmetric. So a
robust test has to pass both, on t over the map's ratio of sandwich to classical error.

A mixed model's rows are whitened first. The part of the column that lies between sites has its sign
flipped site by site, and only the rest is rearranged among the people.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imagereg.data.formula.factorisation import factorise
from imagereg.data.images.blocks import Images, blocks
from imagereg.locationwise.sample import Sample
from imagereg.runtime.arrays import namespace, place
from imagereg.runtime.compiling import jit, product
from imagereg.runtime.stopping import check_stop

_BATCH_ENTRIES = 3 * 2**24
_BLOCK_ENTRIES = 2**20
# The map's ratio of robust to classical error is known well enough from this many locations.
_POOLED = 4000
_FEWEST = 50  # maps at a time, below which their products are slow
# Single precision cannot tell a smaller share of a column's squared length from none.
_ABSENT = 1e-5


class Shuffles(NamedTuple):
    """Rearrangements of the people, as (shuffle, person). The first leaves the data as it is."""

    orders: np.ndarray
    signs: np.ndarray
    within: np.ndarray  # the signs of each person's departures from their mean, then of each site

    def batches(self, size: int) -> Iterator["Shuffles"]:
        for start in range(0, len(self.orders), size):
            check_stop()
            yield Shuffles(*(part[start : start + size] for part in self))

    def apply(self, values: np.ndarray, sample: Sample) -> Iterator[np.ndarray]:
        """Each rearrangement of (row, column) values. A person's rows stay together."""
        *between, rest = sample.parts(values)
        starts = np.cumsum([sample.members.shape[0], *(term.levels for term in sample.sites)])
        moved = self._among_people(rest.astype(values.dtype, copy=False), sample)
        for own, flips in zip(moved, self.within, strict=True):
            for term, start, part in zip(sample.sites, starts, between, strict=False):
                own += flips[start + term.codes, None] * part
            yield own

    def _among_people(self, values: np.ndarray, sample: Sample) -> Iterator[np.ndarray]:
        signs = self.signs.astype(values.dtype)[..., None]
        if (people := sample.people) is None:
            yield from (s * values[order] for order, s in zip(self.orders, signs, strict=True))
            return
        roots = np.sqrt(np.bincount(people), dtype=values.dtype)[:, None]
        between = (sample.members @ values).astype(values.dtype) / roots
        departures = values - (between / roots)[people]
        for order, sign, within in zip(self.orders, signs, self.within, strict=True):
            yield (sign * between[order] / roots)[people] + within[people, None] * departures


class NullMaps(NamedTuple):
    """Some resamples of a contrast's map, which are on the device if the domain is large."""

    correlation: Any  # (location, resample): partial, as if all locations had `dof`
    dof: float
    inflation: np.ndarray  # (resample,): the map's robust error over its classical one, or 1

    @property
    def t(self) -> Any:
        return t_values(self.correlation, self.dof**0.5 / self.inflation)


class Resampler:
    """The resamples of one (column,) contrast of a sample's coefficients."""

    def __init__(self, sample: Sample, contrast: np.ndarray, errors: str) -> None:
        self._sample, self._contrast, self._robust = sample, contrast, errors == "robust"
        scalars, images = np.split(contrast, [sample.design.shape[1]])
        self._design = factorise(sample.whitened(sample.design))
        # Unless the contrast is of an image, one tested column serves all locations.
        direction = _unit((scalars @ self._design.root)[:, None], float)
        self._tested = None if images.any() else self._design.basis @ direction

    def schemes(self, resamples: int, seed: int = 0) -> list[Shuffles]:
        """The sets of rearrangements, all of which a finding has to stand out from."""
        rng, sample = np.random.default_rng(seed), self._sample
        unmoved = np.tile(np.arange(people := sample.members.shape[0]), (resamples + 1, 1))
        orders, flips = unmoved.copy(), np.ones((resamples + 1, sample.units), np.int8)
        orders[1:] = rng.permuted(orders[1:], axis=1)
        flips[1:] = rng.choice([-1, 1], flips[1:].shape)
        signs, (basis, root) = flips[:, :people], factorise(sample.design)
        # Without an intercept among the other terms the mean is under test too.
        constant, tested = basis.sum(axis=0), _unit((self._contrast[: len(root)] @ root)[:, None])
        centred = constant @ constant - (constant @ tested).item() ** 2 >= 0.999 * len(basis)
        permuted = Shuffles(orders, np.ones_like(signs) if centred else signs, flips)
        if not self._robust:
            return [permuted]
        # A permutation that flips signs too holds nowhere that flipping alone does not.
        return [permuted] * bool(centred) + [Shuffles(unmoved, signs, flips)]

    def maps(self, shuffles: Shuffles) -> Iterator[NullMaps]:
        """The maps in order, a few at a time. The first is the observed one."""
        locations = self._sample.locations
        batch, few = max(_BATCH_ENTRIES // locations, 1), max(_BLOCK_ENTRIES // locations, _FEWEST)
        if self._held is not None:
            # Each batch reads all the residuals, so many rows call for many resamples.
            for some in shuffles.batches(max(few, len(self._sample.design) // 4)):
                correlation, spread = shared_correlations(self._held, self._variants(some))
                yield NullMaps(correlation, self._most, self._inflation(np.asarray(spread)))
            return
        for some in shuffles.batches(max(batch // few, 1) * min(few, batch)):
            whole = self._batch(some)
            for first in range(0, len(whole.inflation), few):
                check_stop()
                part = slice(first, first + few)
                correlation = place(whole.correlation[:, part], locations)
                yield NullMaps(correlation, whole.dof, whole.inflation[part])

    @cached_property
    def _pooled(self) -> np.ndarray:
        """Over location: those that give the map's ratio of robust to classical error."""
        size = self._sample.locations
        return np.random.default_rng(0).permutation(size) < _POOLED * self._robust

    @cached_property
    def _held(self) -> "_Shared | None":
        """All the residuals, if they have one design and take no more room than a batch."""
        sample, size = self._sample, self._sample.locations
        if size * len(sample.design) > _BATCH_ENTRIES or sample.has_own_design.any():
            return None
        residuals = np.empty((size, len(sample.design)), np.float32)
        varies, (dof, gain) = np.empty(size, bool), np.empty((2, size))
        for local in self._locals(size):
            residuals[local.where], varies[local.where] = local.residuals.T, local.varies
            dof[local.where], gain[local.where] = local.dof, local.gain
        where, self._most = np.flatnonzero(self._pooled), float(dof.max())
        pooled = _Pooled.of(where, residuals[where], varies[where])
        return place(_Shared(residuals, pooled, Rarity.of(dof, gain)), size)

    def _variants(self, shuffles: Shuffles) -> "_Variants":
        assert self._tested is not None
        moved = np.hstack(list(shuffles.apply(self._tested, self._sample)))
        return _Variants.of(self._design.residuals(moved) + self._tested @ (self._tested.T @ moved))

    def _locals(self, width: int) -> Iterator["_Local"]:
        """The residuals if the contrast is zero: the fit's, plus the part that it explains.

        The covariance stays the fit's. Refitting it without the contrast would put t² into the
        variance that has the contrast's dof, which is what `gain` does.
        """
        sample, contrast = self._sample, self._contrast
        most = sample.most_dof(contrast)
        for fit in sample.fits():
            direction = contrast @ fit.root * ~(fit.aliased & (contrast != 0)).any(axis=1)[:, None]
            size = np.linalg.norm(direction, axis=1)
            size[size == 0] = np.inf
            score, residuals, own = contrast @ fit.coef / size, fit.residuals, None
            if sample.has_own_design[fit.where[0]]:
                direction /= size[:, None]
                tested = fit.rows.basis @ direction[..., None]
                own = np.concatenate([tested, fit.rows.basis - tested * direction[:, None]], axis=2)
                own = np.broadcast_to(own, (len(fit.where), *own.shape[1:]))
                residuals += own[..., 0].T * score
            else:
                # Under the typical design too, the first resample is then the fit's own t.
                basis, part = self._design.basis, -self._tested * score  # type: ignore[operator]
                mixed = sample.covariance is not None
                residuals -= part + basis @ (basis.T @ residuals) if mixed else part
            length = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
            varies = (length > 1e-10 * fit.explained / len(residuals) ** 0.5) & (fit.dof > 0)
            residuals *= varies / np.maximum(length, 1e-300)
            dof = np.minimum(fit.dof_of(contrast), most)
            gain = np.where(varies, length, 1) / np.where(
                varies, np.sqrt(fit.variance * dof + score**2), 1
            )
            for start in range(0, len(fit.where), width):
                check_stop()
                block, present, columns = slice(start, start + width), None, None
                if own is not None:
                    present = fit.mask[:, block]
                    columns = np.ascontiguousarray(own[block].T, np.float32)
                numbers = (values[block] for values in (fit.where, varies, dof, gain))
                yield _Local(*numbers, residuals[:, block].astype(np.float32), present, columns)  # type: ignore[call-arg]

    def _inflation(self, spread: np.ndarray) -> np.ndarray:
        """From the (2, resample) sums of the sandwich and the classical variances."""
        if not self._robust:
            return np.ones(spread.shape[1], np.float32)
        ratio = spread[0] / np.maximum(spread[1], 1e-12)
        return np.sqrt(np.maximum(ratio, 1e-2), dtype=np.float32)

    def _batch(self, shuffles: Shuffles) -> NullMaps:
        size, number, pooled = self._sample.locations, len(shuffles.orders), []
        correlation = np.empty((size, number), np.float32)
        (dof, gain), spread = np.empty((2, size)), np.zeros((2, number))
        variants = None if self._tested is None else self._variants(shuffles)
        columns = variants and place(np.ascontiguousarray(variants.columns.T), size)
        for local in self._locals(max(_BLOCK_ENTRIES // max(number, len(self._sample.design)), 1)):
            dof[local.where], gain[local.where] = local.dof, local.gain
            some = np.flatnonzero(self._pooled[local.where])
            if variants is None:
                correlation[local.where], sums = self._against_image(local, shuffles, some)
                spread += sums
            else:
                r = np.asarray(product(columns, local.residuals)).T
                correlation[local.where] = (
                    r if local.columns is None else r / _lengths(local, variants)
                )
                pooled.append((local.where[some], local.residuals.T[some], local.varies[some]))
        if variants is not None:
            spread = _Pooled.of(*map(np.concatenate, zip(*pooled, strict=True))).spread(
                correlation, variants
            )
        if (rarity := Rarity.of(dof, gain)) is not None:
            for block in blocks(size, number):
                correlation[block] = Rarity(*(own[block] for own in rarity)).apply(
                    correlation[block]
                )
        return NullMaps(correlation, float(dof.max()), self._inflation(spread))

    def _against_image(
        self, local: "_Local", shuffles: Shuffles, some: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correlations with a column that differs from location to location, and their spread."""
        (tested, *others), present = local.columns, local.present.astype(np.float32)

        def residual(values: np.ndarray) -> np.ndarray:
            values = values * present
            return values - sum(own * np.einsum("ij,ij->j", own, values) for own in others)

        r = np.empty((len(local.where), len(shuffles.orders)), np.float32)
        squares = np.zeros(r.shape[1])
        for k, moved in enumerate(shuffles.apply(tested, self._sample)):
            check_stop()
            moved = residual(moved)
            length = np.einsum("ij,ij->j", moved, moved)
            moved /= np.sqrt(np.where(length > _ABSENT, length, np.inf))
            r[:, k] = slope = np.einsum("ij,ij->j", moved, local.residuals)
            if len(some):
                moved = Images(moved).at(some)
                left = np.square(Images(local.residuals).at(some) - slope[some] * moved)
                squares[k] = np.vdot(_sandwich_weights(moved), left)
        return r, np.stack([squares, _classical(r[some], local.varies[some], len(tested))])


class _Variants(NamedTuple):
    """Rearrangements x of a scalar column, as (row, resample), with HC2's weights w for each."""

    columns: np.ndarray  # of unit length
    weights: np.ndarray
    weighted: np.ndarray  # wx
    fourth: np.ndarray  # (resample,): Σwx²

    @staticmethod
    def of(columns: np.ndarray) -> "_Variants":
        columns = _unit(columns)
        weights = _sandwich_weights(columns)
        return _Variants(columns, weights, weights * columns, np.sum(weights * columns**2, axis=0))


class _Local(NamedTuple):
    """The fit without the tested column at a few locations, as (row, location) in float32."""

    where: np.ndarray
    varies: np.ndarray  # (location,)
    dof: np.ndarray  # (location,): of the contrast's t
    gain: np.ndarray  # (location,): takes a correlation to t / √(dof + t²)
    residuals: np.ndarray  # of unit length
    # These two are None where all share the complete design.
    present: Any
    columns: Any  # (1 + column, row, location): the tested one, then C with CCᵀ the others' fit


class Rarity(NamedTuple):
    """Gives each correlation the value that is as rare under the map's most dof (Wallace 1959)."""

    gain: Any  # (location, 1)
    share: Any  # (location, 1): of the most dof

    @staticmethod
    def of(dof: np.ndarray, gain: np.ndarray) -> "Rarity | None":
        if not np.ptp(dof) and np.allclose(gain, 1):
            return None
        return Rarity(*np.array([gain, dof / dof.max()], np.float32)[..., None])

    @jit(numpy=True)
    def apply(self, correlation: Any) -> Any:
        xp = namespace(correlation)
        logs = xp.log1p(-xp.minimum(xp.square(correlation * self.gain), 1 - 1e-6))
        return xp.copysign(xp.sqrt(-xp.expm1(logs * self.share)), correlation)


class _Pooled(NamedTuple):
    """The locations whose variances are summed."""

    where: Any
    residuals: Any  # (location, row)
    varies: Any
    squares: Any  # (row,): of the residuals, over the locations

    @staticmethod
    def of(where: np.ndarray, residuals: np.ndarray, varies: np.ndarray) -> "_Pooled":
        return _Pooled(where.astype(np.int32), residuals, varies, np.square(residuals).sum(axis=0))

    def spread(self, correlation: Any, variants: _Variants) -> Any:
        """(2, resample): the sums of the sandwich and of the classical variances."""
        r = correlation[self.where]
        # Σ_ij w_i (e_ij − r_j x_i)², without forming the residuals of each resample.
        change = r * (variants.fourth * r - 2 * (self.residuals @ variants.weighted))
        sandwich = self.squares @ variants.weights + change.sum(axis=0)
        return namespace(r).stack([sandwich, _classical(r, self.varies, len(self.squares))])


class _Shared(NamedTuple):
    """The fit without the tested column, where all locations have one design."""

    residuals: Any  # (location, row), of unit length
    pooled: _Pooled
    rarity: Rarity | None


@jit(numpy=True)
def shared_correlations(shared: _Shared, variants: _Variants) -> tuple[Any, Any]:
    """The (location, resample) correlations, and their `spread`."""
    correlation = shared.residuals @ variants.columns
    spread = shared.pooled.spread(correlation, variants)
    return correlation if shared.rarity is None else shared.rarity.apply(correlation), spread


def _lengths(local: _Local, variants: _Variants) -> np.ndarray:
    """(location, resample): what each location's own gaps and design leave of the variants."""
    length = local.present.T.astype(np.float32) @ variants.columns**2
    for column in local.columns[1:]:
        length -= np.square(column.T @ variants.columns)
    return np.sqrt(np.where(length > _ABSENT, length, np.inf))


def _classical(correlation: Any, varies: Any, rows: int) -> Any:
    """Each resample's classical variances, summed over the locations."""
    return (varies[:, None] - correlation**2).sum(axis=0) / rows


@jit(numpy=True)
def t_values(correlation: Any, scale: np.ndarray) -> Any:
    xp = namespace(correlation)
    return correlation / xp.sqrt(xp.maximum(1 - correlation**2, 1e-6)) * scale


def _unit(columns: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    return (columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)).astype(dtype)


def _sandwich_weights(column: np.ndarray) -> np.ndarray:
    """What HC2 gives each squared residual, for a column of unit length."""
    squares = np.square(column)
    return squares / np.maximum(1 - squares, 1e-2)
