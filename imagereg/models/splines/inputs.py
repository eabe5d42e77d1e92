"""A regression set up for splines: a well-scaled design, and each slice's basis and penalty."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.components.folds import fold_labels
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.locationwise.summary import Summary
from imagereg.models.splines.tuning import corridor_ceiling, cross_validate
from imagereg.runtime.messages import InputError, count, listing, require_choice
from imagereg.runtime.resources import require_memory
from imagereg.spatial.approximation import Layout, layout_of
from imagereg.spatial.bernstein import SplineBasis, exponents, spline_basis
from imagereg.spatial.mesh import Mesh
from imagereg.spatial.slices import Slice, slices_of

Penalty = str | float | list[float] | dict[str, float]


class Geometry(NamedTuple):
    """All that a slice's shape decides."""

    mesh: Mesh
    basis: SplineBasis
    layout: Layout


LAST_GEOMETRY: dict[tuple, Geometry] = {}


class Options(NamedTuple):
    """The models' options. Piecewise constants have degree 0 and no penalty."""

    mesh: Mesh | None
    triangles: int | None
    slice_axis: int | None
    remainder: bool
    degree: int = 0
    smoothness: int = 0
    penalty: Penalty = 0.0
    folds: int = 5

    @property
    def fixes_estimate(self) -> bool:
        """A given penalty names one estimate, so the remainder only adds to that one's error."""
        return self.degree > 0 and self.penalty != "cv"


class Piece(NamedTuple):
    """One slice, ready to fit."""

    plane: Slice
    mesh: Mesh
    basis: SplineBasis
    layout: Layout
    images: np.ndarray  # (subject, location)
    scores: np.ndarray  # (subject, spline)
    penalty: np.ndarray  # (column,), on the scaled design
    corridor_penalty: np.ndarray

    def splines(self) -> Any:
        """The basis as (location, spline), if there is room to work with it."""
        if not sparse.issparse(self.basis.mixing):
            pixels, splines = self.images.shape[1], self.scores.shape[1]
            require_memory(
                3 * 8.0 * pixels * splines,
                f"Writing out {splines:,} splines at {pixels:,} pixels",
                'Use fewer triangles or a lower degree. A fit with band="max-t" does without it.',
            )
        return self.basis.matrix()


@dataclass(frozen=True, eq=False)
class Inputs:
    """`design` is the summary's times `readout`, which takes its coefficients to the user's."""

    regression: Regression
    summary: Summary
    options: Options
    design: np.ndarray
    readout: np.ndarray
    slices: list[Slice]

    @property
    def terms(self) -> tuple[str, ...]:
        """The columns that get maps. The controls follow them."""
        return self.regression.design.names

    @property
    def dof(self) -> int:
        return self.design.shape[0] - self.design.shape[1]

    def pieces(self, rng: np.random.Generator) -> Iterator[Piece]:
        """One slice at a time, since all the bases of a volume would not fit in memory."""
        options, subjects = self.options, len(self.design)
        fold = fold_labels(subjects, options.folds, rng, self.regression.people)
        given = None if options.penalty == "cv" else self._given_penalty()
        residuals, summary = self.summary.residuals(), self.summary
        for plane in self.slices:
            by_rule = triangle_count(subjects, len(plane.points), options.degree)
            mesh, basis, layout = _geometry(plane, options.triangles or by_rule, options)
            noise = residuals[:, plane.locations] * summary.pooled_sd[plane.locations]
            images = summary.design @ summary.coef[:, plane.locations]
            images += factorise(summary.design).residuals(noise)
            scores = basis.project(images)
            if given is not None:
                penalty = for_corridor = given
            else:
                terms = len(self.terms)
                penalty = cross_validate(self.design, scores, basis.roughness, fold, terms)
                # The held-out error is nearly flat here, and the smaller bias helps the intervals.
                penalty /= 3
                ceiling = corridor_ceiling(self.design, images, scores, basis.roughness)
                for_corridor = np.minimum(penalty, ceiling)
            yield Piece(
                plane=plane,
                mesh=mesh,
                basis=basis,
                layout=layout,
                images=images,
                scores=scores,
                penalty=penalty,
                corridor_penalty=for_corridor,
            )

    def _given_penalty(self) -> np.ndarray:
        given, terms = self.options.penalty, self.terms
        if isinstance(given, dict):
            for name in given:
                require_choice("term in penalty", name, terms)
            given = [given[name] for name in terms if name in given]
        if np.ndim(given) and np.size(given) != len(terms):
            raise InputError(
                f"penalty has {count(np.size(given), 'value')}, and the formula has "
                f"{count(len(terms), 'term')} ({listing(terms, 10)}). Give one each, or one number."
            )
        penalty = np.zeros(self.design.shape[1])
        penalty[: len(terms)] = given
        return penalty * np.diag(self.readout) ** 2


def set_up(regression: Regression, summary: Summary, options: Options) -> Inputs:
    """Scale the design and cut the domain into slices."""
    design = summary.design
    subjects, columns = design.shape
    if subjects < columns + 3:
        raise InputError(
            f"{count(subjects, 'subject')} cannot support {count(columns, 'term')} and a "
            f"corridor, which take at least {columns + 3}. Drop terms, or add subjects."
        )
    # Smoothing an uncentred intercept would push the mean image's detail into other maps.
    chosen = options.penalty == "cv"
    readout = centring(design, regression.design.names) if chosen else np.eye(columns)
    readout /= np.sqrt(np.mean((design @ readout) ** 2, axis=0))
    slices = slices_of(regression.domain, options.slice_axis)
    return Inputs(regression, summary, options, design @ readout, readout, slices)


def centring(design: np.ndarray, terms: tuple[str, ...]) -> np.ndarray:
    """The matrix that takes the intercept, if there is one, out of the design's other columns."""
    turn = np.eye(design.shape[1])
    if terms[0] == "Intercept":
        turn[0, 1:] = -design[:, 0] @ design[:, 1:] / (design[:, 0] @ design[:, 0])
    return turn


def triangle_count(subjects: int, pixels: int, degree: int) -> int:
    """The rule of the paper's section 4, with c₁ = 0.8 and c₂ = 0.3, as its own meshes have."""
    if degree:
        number = min(0.8 * subjects ** (1 / (2 * degree + 2)) * pixels**0.5, pixels / 10)
    else:
        number = min(0.3 * subjects**-0.25 * pixels, pixels / 2)
    return max(int(number), 1)


def _geometry(plane: Slice, triangles: int, options: Options) -> Geometry:
    """It is much of a fit's cost, so the last one is kept."""
    arrays = (plane.points, plane.mask, plane.affine, *(options.mesh or ()))
    key = [triangles, options.degree, options.smoothness]
    identity = (*key, *(None if array is None else array.tobytes() for array in arrays))
    if (found := LAST_GEOMETRY.get(identity)) is None:
        LAST_GEOMETRY.clear()
        mesh = options.mesh or plane.mesh(triangles)
        if options.degree:
            _require_room(len(plane.points), len(mesh.triangles), options.degree)
        basis = spline_basis(mesh, plane.points, options.degree, options.smoothness)
        found = LAST_GEOMETRY[identity] = Geometry(mesh, basis, layout_of(plane.points, plane.mask))
    return found


def _require_room(pixels: int, triangles: int, degree: int) -> None:
    """The algebra is dense over the continuous splines, and a pixel meets only its triangle's."""
    size = triangles * len(exponents(degree - 1))
    require_memory(
        8.0 * (6 * size**2 + 7 * pixels * len(exponents(degree))),
        f"A spline of degree {degree} on {triangles:,} triangles and {pixels:,} pixels",
        "Use fewer triangles, a lower degree, or PCST.",
    )
