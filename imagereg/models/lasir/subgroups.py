"""What LASIR and KMLR share: the options of the basis, and the methods on a result."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.data.formula.new_subjects import NewSubjects, prepare_new
from imagereg.data.formula.regression import Kind, Question, Regression
from imagereg.data.study import Study, images_on
from imagereg.models.base import Model
from imagereg.models.lasir import prediction, reporting, summaries
from imagereg.models.lasir.mixture import log_prior
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group, json_attr
from imagereg.results.prediction import Prediction
from imagereg.runtime.messages import (
    InputError,
    count,
    listing,
    require_between,
    require_choice,
    require_integer,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Subgroups(Model):
    """An image-on-scalar regression on a basis, with maps for each of several groups."""

    _: KW_ONLY
    controls: str | None = None
    site: str | None = None
    groups: int | str | Sequence[int] = "auto"
    restarts: int = 20
    degree: int | None = None
    roughness: float | None = None
    variance_ratio: float = 0.6
    eigenvectors: int | None = None
    errors: str = "robust"

    citation = (
        "Lin, Z., Si, Y. and Kang, J. Latent subgroup identification in image-on-scalar "
        "regression. Annals of Applied Statistics."
    )

    kinds = ("image-on-scalar",)
    _draws_whole_maps = False

    def __post_init__(self) -> None:
        if self.site is not None and not isinstance(self.site, str):
            raise InputError(f"site must be the name of a column, not {self.site!r}.")
        super().__post_init__()
        if isinstance(self.groups, str):
            require_choice("groups", self.groups, ("auto",))
        elif isinstance(self.groups, Sequence | np.ndarray) and len(self.groups):
            for number in self.groups:
                require_integer("groups", number)
            object.__setattr__(self, "groups", sorted({int(number) for number in self.groups}))
        else:
            require_integer("groups", self.groups)
        require_integer("restarts", self.restarts)
        require_between("variance_ratio", self.variance_ratio, 0, 1)
        if self.roughness is not None:
            require_between("roughness", self.roughness, 0)
        for name, minimum in (("degree", 0), ("eigenvectors", 1)):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), minimum)

    def assign(self, idata: Result, study: Study) -> xr.DataArray:
        """New subjects' probabilities over (subject, group).

        If the study holds the outcome image, it is used. If not, the controls alone decide.
        """
        if not isinstance(study, Study):
            raise InputError(f"Expected a Study, not {type(study).__name__}.")
        training, options = training_of(idata), json_attr(idata, "options")
        question = _question(options["formula"], options["controls"], options["site"])
        new, name = prepare_new(question, training, study), training.images[0]
        designs = prediction.new_designs(idata, new)
        if name in study.images:
            images = images_on(study, name, training.domain, training.voxel_size)
            images = images[np.isin(study.subjects, new.subjects)].reshape(len(new.subjects), -1)
            if (gaps := ~np.isfinite(images).all(axis=1)).any():
                raise InputError(
                    f"The images of {listing(new.subjects[gaps])} are not finite everywhere in "
                    "the training mask. Fill the gaps, or fit with a mask that all subjects cover."
                )
            chance = self._membership(idata, prediction.scores_of(idata, images), designs)
        else:
            chance = np.exp(log_prior(prediction.mixture_of(idata).logit, designs[2]))
        coords = {"subject": new.subjects, "group": group(idata, "maps")["group"].values}
        return xr.DataArray(chance, coords, tuple(coords), name="probability")

    @staticmethod
    def familywise(idata: Result) -> xr.DataArray:
        """p-values over (group, term, location), corrected within each map by random fields."""
        group(idata, "mixture")
        return summaries.familywise(idata)

    @staticmethod
    def shared_maps(idata: Result) -> xr.Dataset:
        """The maps η and γ of the controls and the sites, over (term, location), as in `maps`.

        A site's map is its difference from the average over subjects. Labels are taken as known,
        and a term that coincides with the groups is left out.
        """
        group(idata, "mixture")
        return summaries.shared_maps(idata)

    @staticmethod
    def covariates(idata: Result, study: Study | None = None) -> pd.DataFrame:
        """The covariates by group: those of the fit, or every column of the fitted study.

        `p` is from a Kruskal-Wallis or a chi-square test that takes the labels as known.
        """
        if study is None:
            return reporting.covariate_table(idata, training_of(idata).table)
        subjects = group(idata, "membership")["subject"].values
        rows = pd.Index(study.subjects).get_indexer(subjects)
        if (rows < 0).any():
            raise InputError(f"The study lacks {listing(subjects[rows < 0])}. Give the fitted one.")
        table = study.table.iloc[rows]
        names = [c for c in table if table[c].dtype.kind in "iuf" or not table[c].is_unique]
        return reporting.covariate_table(idata, table[names])

    @staticmethod
    def validate(
        idata: Result, splits: int = 50, *, held_out: float = 0.05, seed: int = 0
    ) -> pd.DataFrame:
        """Held-out error in each split: `within` the groups, `without` them, and `shuffled`.

        The labels come from the whole fit, held-out images included, which flatters `within`.
        """
        require_integer("splits", splits)
        require_integer("seed", seed, 0)
        require_between("held_out", held_out, 0, 1)
        group(idata, "mixture")
        return summaries.validate(idata, splits, held_out, seed)

    @staticmethod
    def plot_bic(idata: Result) -> "Figure":
        """The BIC against the number of groups."""
        return reporting.plot_bic(idata)

    def _membership(
        self, idata: Result, scores: np.ndarray, designs: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """(subject, group) probabilities for subjects whose images are known."""
        raise NotImplementedError

    def _question(self) -> Question:
        return _question(self.formula, self.controls, self.site)

    def _memory(self, regression: Regression, method: str) -> float:
        axes, locations = regression.domain.coords.shape[1], regression.domain.size
        size = self.eigenvectors or 1140.0
        if self.degree is not None:
            size = min(float(np.prod(1 + self.degree / np.arange(1, axes + 1))), 8.0 * locations)
        return 8.0 * regression.outcome.size + 12.0 * size * (locations + 4 * size)

    def _revision(self, kind: Kind) -> int:
        return 5

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        return prediction.predict(idata, new, prob)

    def _describe_basis(self, idata: Result) -> str:
        details, tried = json_attr(idata, "details"), group(idata, "selection")["candidate"].values
        basis = "eigenvectors of the surface's graph Laplacian"
        if details["basis"] == "Hermite":
            basis = f"Hermite functions (degree {details['degree']}, b = {details['roughness']:g})"
        how = f", chosen by BIC from {listing(tried, len(tried))}" if len(tried) > 1 else ""
        remainder = ""
        if "least_squares_weight" in (fit := group(idata, "mixture")):
            leaning = fit["least_squares_weight"].any("location")
            remainder = (
                f" In {int(leaning.sum())} of {count(leaning.size, 'map')} the basis missed part "
                "of the effect, and the tests added that part's estimate and variance."
            )
        return (
            f"The images were projected on {details['basis_size']:,} orthonormal {basis}. The "
            f"model had {count(details['groups'], 'group')}{how}."
            f"{reporting.describe_groups(idata)} "
            "Discoveries came from Wald tests with the larger of the sandwich (HC2) and the "
            "classical error, corrected within each map by the Benjamini-Hochberg procedure."
            f"{remainder}"
        )

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        return reporting.figures_and_tables(idata)


def _question(formula: str, controls: str | None, site: str | None) -> Question:
    return Question(formula, controls, () if site is None else (site,))
