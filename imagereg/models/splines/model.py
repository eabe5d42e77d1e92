"""BPST and PCST: coefficient maps as splines on a triangulation, with simultaneous corridors."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.regression import Kind, Regression
from imagereg.inference.problem import Problem
from imagereg.inference.settings import Settings
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.summary import rows_held, summary_bytes
from imagereg.models.base import Model, Program
from imagereg.models.splines.bootstrap import RESAMPLES
from imagereg.models.splines.fitting import fit_splines
from imagereg.models.splines.inputs import Inputs
from imagereg.models.splines.program import spline_program
from imagereg.results.assemble import Estimate
from imagereg.results.container import Result, group, json_attr
from imagereg.results.geometry import domain_of
from imagereg.results.prediction import Prediction, least_squares_prediction
from imagereg.runtime.messages import (
    InputError,
    count,
    listing,
    require_between,
    require_choice,
    require_integer,
    warn,
)
from imagereg.spatial.domain import Domain
from imagereg.spatial.mesh import Mesh, as_mesh, mesh_from_polygon
from imagereg.spatial.slices import Slice, slices_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Penalty = str | float | list[float] | dict[str, float]


class SplineProblem(Problem):
    """The splines of each slice, bound to the summary."""

    learns_noise = True

    def estimate(self, method: str, settings: Settings) -> Estimate:
        return fit_splines(Inputs(self), settings)

    def program(self) -> Program:
        return spline_program(Inputs(self))


@dataclass(frozen=True, eq=False, repr=False)
class _Triangulated(Model):
    """The options and methods of both BPST and PCST."""

    _: KW_ONLY
    controls: str | None = None
    mesh: Any = None
    triangles: int | None = None
    slice_axis: int | None = None
    band: str = "max-t"
    resamples: int | None = None
    errors: str = "robust"
    sigma: str | None = None
    variances: str | None = None
    remainder: bool = True

    # Piecewise constants, unless a subclass makes these options.
    degree, smoothness, folds = 0, 0, 5
    penalty = cast(Penalty, 0.0)

    mesh_from_polygon = staticmethod(mesh_from_polygon)

    methods = ("bootstrap",)
    kinds = ("image-on-scalar",)
    citation = (
        "Yu, S., Wang, G., Wang, L. and Yang, L. (2021). Multivariate spline estimation and "
        "inference for image-on-scalar regression. Statistica Sinica 31, 1463–1487."
    )
    takes_summary = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("band", self.band, RESAMPLES)
        require_choice("remainder", self.remainder, (True, False))
        for name, minimum in (("triangles", 1), ("resamples", 20), ("slice_axis", 0)):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), minimum)
        require_between("slice_axis", self.slice_axis or 0, 0, 2, closed=True)
        if self.mesh is not None:
            if self.triangles is not None:
                raise InputError("Give a mesh, or a number of triangles to make one, not both.")
            object.__setattr__(self, "mesh", as_mesh(self.mesh))

    @staticmethod
    def corridor(idata: Result, prob: float = 0.95, *, over: str = "volume") -> xr.Dataset:
        """`lower` and `upper` that hold a term's whole map, or with over="slice" each slice's."""
        require_between("prob", prob, 0, 1)
        require_choice("extent", over, ("volume", "slice"))
        fit, summary = group(idata, "spline"), group(idata, "maps")
        statistic, mean = fit["statistic"].values, summary["mean"]
        if statistic.shape[1] * (1 - prob) < 5 - 1e-9:
            warn(f"{statistic.shape[1]} resamples are too few for a {prob:g} corridor. Use more.")
        if over == "volume":
            statistic = np.broadcast_to(statistic.max(axis=0), statistic.shape)
        critical = np.quantile(statistic, prob, axis=1, method="higher")
        own = np.searchsorted(fit["slice"].values, fit["slice_of"].values)
        critical = critical[own].T
        if "dof" in summary:
            # The same tail area, for an sd that rests on fewer degrees of freedom.
            dof, local = summary.attrs["dof"], summary["dof"].values
            tail = np.maximum(stats.t.sf(critical, dof), 1e-100)
            critical = np.where(
                local < dof, np.maximum(stats.t.isf(tail, local), critical), critical
            )
        half = critical * fit["corridor_sd"].values
        # The centre may be a less smooth fit than the estimate, which is kept inside.
        centre = fit["corridor_centre"].values
        lower, upper = mean.clip(max=centre - half), mean.clip(min=centre + half)
        return xr.Dataset({"lower": lower, "upper": upper}, attrs={"over": over})

    @classmethod
    def significance(cls, idata: Result, prob: float = 0.95, *, over: str = "volume") -> Any:
        """Over (term, location): 1 where the corridor is above zero, -1 where below, else 0."""
        bounds = cls.corridor(idata, prob, over=over)
        return ((bounds["lower"] > 0).astype(int) - (bounds["upper"] < 0)).rename("significance")

    @classmethod
    def mesh_of(cls, idata: Result, slice: int | None = None) -> Mesh:
        """The mesh that was used. For a volume, a slice's: by default the largest slice's.

        On a curved surface it joins the patches' centres. On lines its vertices are the knots,
        and a row of `triangles` holds the two ends of an interval.
        """
        number, stored = cls._plane(idata, slice).number, group(idata, "mesh")
        return Mesh(
            stored["vertices"].values[stored["vertex_slice"].values == number],
            stored["triangles"].values[stored["triangle_slice"].values == number],
        )

    @classmethod
    def plot_mesh(cls, idata: Result, slice: int | None = None) -> "Figure":
        """The mesh over the mean image. For a volume, by default the largest slice."""
        from imagereg.models.splines.reporting import plot_mesh

        return plot_mesh(idata, cls._plane(idata, slice), cls.mesh_of(idata, slice))

    @staticmethod
    def _plane(idata: Result, number: int | None) -> Slice:
        # Earlier versions fitted points along far-apart lines as a plane.
        meshed = (stored := group(idata, "mesh").sizes)["axis"] == 2 and stored["corner"] == 3
        axis = json_attr(idata, "options")["slice_axis"]
        slices = slices_of(domain_of(idata), axis, meshed=meshed)
        if number is None:
            return max(slices, key=lambda plane: len(plane.points))
        require_choice("slice", number, [plane.number for plane in slices])
        return next(plane for plane in slices if plane.number == number)

    def _slices(self, domain: Domain) -> list[Slice]:
        return slices_of(domain, self.slice_axis, meshed=self.mesh is not None)

    def bind(self, regression: Regression, progress: bool) -> Problem:
        return SplineProblem(self, regression)

    def _memory(self, regression: Regression, method: str) -> float:
        largest = max(len(plane.points) for plane in self._slices(regression.domain))
        rows = rows_held(Sample.of(regression))
        fields = 5 * len(regression.design.names) * largest
        own = rows * (24.0 * regression.domain.size + 8.0 * fields)
        return own + summary_bytes(regression, examples=True)

    def _revision(self, kind: Kind) -> int:
        return 4

    def _corridor(self, idata: Result, prob: float) -> xr.Dataset:
        if "contrast" in idata.attrs:
            return super()._corridor(idata, prob)
        return self.corridor(idata, prob)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        fit = group(idata, "spline")
        mean = np.c_[new.design.values, new.controls.values] @ fit["coef"].values
        return least_squares_prediction(idata, new, mean, fit["residual_sd"].values, prob)

    def _describe(self, idata: Result) -> str:
        details, plane = json_attr(idata, "details"), self._plane(idata, None)
        piece, number = "triangle" if plane.is_plane else "interval", details["triangles"]
        splines = f"splines of degree {self.degree} and smoothness {self.smoothness}"
        roughness = (
            "a thin-plate penalty" if plane.is_plane else "a penalty on the second derivative"
        )
        if plane.faces is not None:
            piece, number = "surface patch", group(idata, "mesh").sizes["vertex"]
            splines, roughness = (
                "sums of a bump for each surface patch",
                "a penalty on the gradient",
            )
        shape = f"constant on each {piece}"
        if self.degree:
            penalty = "fixed in advance"
            if self.penalty == "cv":
                averaged = "" if plane.is_plane else ", averaged over resamples of the people,"
                penalty = (
                    f"chosen for each map by {self.folds}-fold cross-validation{averaged} and then "
                    "lowered to limit smoothing bias"
                )
            shape = f"{splines}, with {roughness} {penalty} ({self._describe_penalties(idata)})"
        pieces = f"{number:,} {piece}{'e' * piece.endswith('ch')}s"
        slices = f" in {details['slices']} slices, fitted one by one" * (details["slices"] > 1)
        band = "a studentised multiplier bootstrap of the largest t over all locations"
        if self.band == "recalibrated":
            band = "pointwise intervals, recalibrated by a wild bootstrap"
        errors = " Errors were classical, and gave all subjects one covariance."
        if self.errors == "robust" or self._question().random:
            errors = " All errors were scaled by a moderated sandwich estimate."
        return (
            f"The coefficient maps were {shape}. "
            f"There were {pieces}{slices}. "
            f"{self._describe_remainder(idata)}"
            f"Corridors came from {band} ({group(idata, 'spline').sizes['resample']:,} resamples). "
            "Discoveries came from t tests of the unpenalised spline fit, corrected within each "
            f"map by the Benjamini-Hochberg procedure.{errors}"
        )

    @staticmethod
    def _describe_penalties(idata: Result) -> str:
        penalty = group(idata, "spline")["penalty"]
        pairs = zip(penalty["term"].values, penalty.median("slice").values, strict=True)
        values = listing(
            [f"{value:.3g} for {term}" for term, value in pairs], penalty.sizes["term"]
        )
        return f"{'median ' * (penalty.sizes['slice'] > 1)}ρ of {values}"

    def _describe_remainder(self, idata: Result) -> str:
        weight = group(idata, "spline").get("least_squares_weight")
        if weight is None:
            return ""
        leaning = weight.any("location")
        if not leaning.any():
            return "No map showed detail beyond the splines. "
        estimates = "" if self.degree and self.penalty != "cv" else "estimates, "
        return (
            f"In {int(leaning.sum())} of {count(leaning.size, 'map')} the splines missed part of "
            "the effect. That remainder had a normal prior whose variance was estimated around "
            f"each location, and it entered the {estimates}intervals, corridors and tests. "
        )

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        from imagereg.models.splines.reporting import figures_and_tables

        plane, mesh = self._plane(idata, None), self.mesh_of(idata)
        return figures_and_tables(idata, plane, mesh, self.significance(idata), self.degree > 0)


@dataclass(frozen=True, eq=False, repr=False)
class BPST(_Triangulated):
    """Smooth coefficient maps: penalised bivariate splines on a triangulation (Yu et al. 2021).

        Y_i(z) = x_iᵀβ(z) + η_i(z) + σ(z) ε_i(z)
        minimise Σ_ij (Y_ij − x_iᵀβ(z_j))² + Σ_l ρ_l ∫ β_l,xx² + 2 β_l,xy² + β_l,yy²

    A volume is fitted slice by slice. Along lines the roughness is ∫ β″², and on a curved surface
    ∫ ‖∇β‖². `fit` gives maps and corridors over (term, location), with σ(z) as `noise_sd`
    (location). The result's `spline` group holds `penalty` (slice, term) and, for the covariance
    of η, `eigenfunction` (component, location).

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.splines_horseshoe(30)
    >>> band = ir.corridor(ir.BPST("image ~ x", triangles=40).fit(study))
    >>> band["lower"].dims, band["term"].values.tolist()
    (('term', 'location'), ['Intercept', 'x'])

    Args:
        formula: An image on the left, and scalar terms on the right.
        controls: Terms that are adjusted for, without a penalty, and get no maps.
        mesh: `(vertices, triangles)` in the domain's coordinates. By default it is made.
        triangles: About how many triangles to make a slice. By default, the paper's rule.
            Along lines they are intervals, and on a curved surface patches.
        slice_axis: The array axis across which a volume is cut. By default, axial slices.
        band: The corridor: "max-t", or the paper's "recalibrated" pointwise intervals.
        resamples: For the corridor. By default 2,000, or 200 for "recalibrated".
        errors: "robust" holds when people differ in variance, and "classical" assumes they do not.
        sigma: Terms in which the log of an image outcome's noise sd is linear, such as "site".
        variances: The study's image of the outcome's known variances.
        remainder: Allow for what the splines cannot follow, such as a sharp edge, by leaning on
            least squares there. False is the paper's model, which rings around an edge.
        degree: Of the polynomial on each triangle.
        smoothness: How many derivatives are continuous across edges.
        penalty: "cv", or ρ in the units of the coordinates and the design: one number, a list
            with one for each term, or a dict by term.
        folds: Of subjects, for cross-validation.

    References:
        Yu, S., Wang, G., Wang, L. and Yang, L. (2021). Multivariate spline estimation and
        inference for image-on-scalar regression. Statistica Sinica 31, 1463–1487.
    """

    _: KW_ONLY
    degree: int = 5
    smoothness: int = 1
    penalty: Penalty = "cv"
    folds: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("degree", self.degree)
        require_integer("smoothness", self.smoothness, 0)
        require_integer("folds", self.folds, 2)
        if self.smoothness >= self.degree:
            raise InputError(
                f"smoothness ({self.smoothness}) must be below degree ({self.degree}), or the "
                "spline is a single polynomial."
            )
        if isinstance(self.penalty, str):
            require_choice("penalty", self.penalty, ("cv",))
            return
        values = list(self.penalty.values()) if isinstance(self.penalty, dict) else self.penalty
        for value in np.atleast_1d(np.array(values, object)):
            require_between("penalty", value, 0, closed=True)
        if not isinstance(self.penalty, dict):
            object.__setattr__(self, "penalty", np.array(values, float).tolist())


@dataclass(frozen=True, eq=False, repr=False)
class PCST(_Triangulated):
    """Coefficient maps with sharp edges: a constant on each of many triangles (Yu et al. 2021).

        Y_i(z) = x_iᵀβ(z) + η_i(z) + σ(z) ε_i(z)
        minimise Σ_ij (Y_ij − x_iᵀβ(z_j))², with each β_l constant on each triangle

    A volume is fitted slice by slice. The result is laid out as that of `BPST`, with maps and
    corridors over (term, location).

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.splines_horseshoe(30, pattern="jump")
    >>> idata = ir.PCST("image ~ x").fit(study)
    >>> ir.PCST.significance(idata).dims
    ('term', 'location')

    Args:
        formula: An image on the left, and scalar terms on the right.
        controls: Terms that are adjusted for, and get no maps.
        mesh: `(vertices, triangles)` in the domain's coordinates. By default it is made.
        triangles: About how many triangles to make a slice. By default, the paper's rule.
            Along lines they are intervals, and on a curved surface patches.
        slice_axis: The array axis across which a volume is cut. By default, axial slices.
        band: The corridor: "max-t", or the paper's "recalibrated" pointwise intervals.
        resamples: For the corridor. By default 2,000, or 200 for "recalibrated".
        errors: "robust" holds when people differ in variance, and "classical" assumes they do not.
        sigma: Terms in which the log of an image outcome's noise sd is linear, such as "site".
        variances: The study's image of the outcome's known variances.
        remainder: Allow for an edge that crosses a triangle, by leaning on least squares there.
            False is the paper's model.

    References:
        Yu, S., Wang, G., Wang, L. and Yang, L. (2021). Multivariate spline estimation and
        inference for image-on-scalar regression. Statistica Sinica 31, 1463–1487.
    """
