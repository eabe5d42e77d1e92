"""What a command, a job or a report asks of a fit beyond its maps."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from imagereg.data.formula.combinations import parse_contrast, term_columns
from imagereg.data.formula.regression import Regression
from imagereg.data.formula.roles import Question, assign_roles
from imagereg.results.clusters import ClusterFinder
from imagereg.results.curves import curve_axes
from imagereg.results.selection import RESAMPLES, check_familywise, check_sign
from imagereg.runtime.messages import InputError, require_between, require_choice
from imagereg.spatial.domain import Domain

FORMATS = ("pdf", "svg", "png")

_STYLE = ("view", "threshold", "cuts", "vmax", "cmap", "standardised")


@dataclass(frozen=True)
class Questions:
    """The fields are the flags of `fit` and `report`, and the keys of a job's [results]."""

    contrasts: list[str] = field(default_factory=list)
    joint_tests: list[str] = field(default_factory=list)
    fwer: float | None = None
    statistic: str = "max"
    resamples: int = RESAMPLES
    exceeds: float | None = None
    sign: int | None = None
    standardised: bool = False
    atlas: Any = None
    names: Any = None
    peaks: int = 1
    connectivity: int | None = None
    min_size: int = 1
    curves: list[str] = field(default_factory=list)
    by: str | None = None
    view: str = "slices"
    threshold: float | None = None
    cuts: Any = None
    vmax: float | None = None
    cmap: Any = None
    paper: str | None = None

    def __post_init__(self) -> None:
        check_familywise(self.fwer, self.statistic, self.resamples)
        check_sign(self.sign)
        if self.exceeds is not None:
            require_between("exceeds", self.exceeds, 0, closed=True)
        for name in ("contrasts", "joint_tests", "curves"):
            if isinstance(text := getattr(self, name), str):
                object.__setattr__(self, name, [text])
        if self.by is not None and not self.curves:
            raise InputError("by gives each group a curve. Name the curve's column too.")
        if self.paper is not None:
            require_choice("format for paper,", self.paper, FORMATS)

    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults. A file counts by its name, wherever it is."""
        defaults = vars(Questions())
        return {k: _named(v) for k, v in vars(self).items() if repr(v) != repr(defaults[k])}

    @property
    def style(self) -> dict[str, Any]:
        """The arguments of `plot_map`."""
        return {name: getattr(self, name) for name in _STYLE}

    @property
    def resampling(self) -> dict[str, Any]:
        """The arguments for familywise control."""
        return {"fwer": self.fwer, "statistic": self.statistic, "resamples": self.resamples}

    def cluster_finder(self, domain: Domain) -> ClusterFinder:
        """With the atlas, which it reads."""
        joining = (self.peaks, self.connectivity, self.min_size)
        return ClusterFinder(domain, self.atlas, self.names, *joining)

    def check(self, regression: Regression, question: Question) -> None:
        """Refuse a misspelt term, or an atlas that does not fit, before the fit takes its time."""
        from imagereg.results.layers import check_style
        from imagereg.results.plots import check_view

        terms, is_scalar = regression.terms, regression.kind == "scalar-on-image"
        if is_scalar and (self.joint_tests or self.fwer is not None or self.standardised):
            raise InputError(
                "Joint tests, familywise control and standardised effects need an image outcome."
            )
        for expression in self.contrasts:
            parse_contrast(expression, terms)
        for term in self.joint_tests:
            term_columns(term, terms + regression.controls.names)
        for column in self.curves:
            roles = assign_roles(question, list(regression.images))
            curve_axes(roles, regression.table, column, self.by)
        self.cluster_finder(regression.domain)
        check_view(regression.domain, self.view, self.cuts)
        check_style(self.threshold, self.vmax, self.cmap)


def _named(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _named(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_named, value))
    return value.name if isinstance(value, Path) else value
