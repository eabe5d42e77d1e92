"""The fitted course of an image outcome along a column, such as age or time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.data.formula.new_subjects import designs_of
from imagereg.data.formula.parse import variables
from imagereg.data.formula.roles import Roles
from imagereg.data.images.atlas import atlas_labels, optional_atlas
from imagereg.data.tables.read import find_column
from imagereg.results.assemble import training_of
from imagereg.results.averages import average_effects, region_weights
from imagereg.results.binary_images import require_normal
from imagereg.results.container import Result
from imagereg.results.factors import roles_of
from imagereg.results.geometry import domain_of
from imagereg.results.maps import student_interval
from imagereg.results.stored_sample import stored_question, stored_sample
from imagereg.runtime.messages import InputError, require_between, suggest

_POINTS = 100
_MOST_CURVES = 30


class Course(NamedTuple):
    """Curves, and the people behind them."""

    curves: xr.Dataset
    table: pd.DataFrame  # each row's value of the column, and of `by`
    adjusted: np.ndarray  # (row, region): the curve at the row's own values, plus its residual


def curves(
    idata: Result,
    column: str,
    *,
    by: str | None = None,
    atlas: Any = None,
    names: Any = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """The fitted mean along a column, averaged over the image or each region, with its band.

    The other terms are averaged over the subjects. Whatever the model, the curve is that of least
    squares or the mixed model at each location, since an average needs no prior. The band is
    pointwise, and of the mean: it is not the range of people.

    Args:
        idata: An image-on-scalar result.
        column: A column of the table that the formula or the controls use.
        by: Another such column, whose levels get a curve each.
        atlas: As for `regions`.
        names: As for `regions`.
        prob: The probability of the band.

    Returns:
        `mean`, `lower` and `upper` over 100 values of the column, or its levels if it has them,
        and where given over `by` and `region`.

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8))
        >>> idata = ir.MassUnivariate("image ~ cr(exposure, df=4)").fit(study)
        >>> ir.curves(idata, "exposure", atlas=[1] * 32 + [2] * 32)["mean"].dims
        ('exposure', 'region')
    """
    return course(idata, column, by, atlas, names, prob).curves


def course(
    idata: Result, column: str, by: str | None, atlas: Any, names: Any, prob: float
) -> Course:
    """What `curves` gives, and what `plot_curves` draws beside it."""
    require_between("prob", prob, 0, 1)
    roles, table = roles_of(idata), training_of(idata).table
    axes = curve_axes(roles, table, column, by)
    if taken := axes.keys() & {"mean", "lower", "upper", *["region"] * (atlas is not None)}:
        raise InputError(f"Curves have a {min(taken)!r} of their own. Rename that column.")
    domain, read = domain_of(idata), optional_atlas(atlas, names)
    require_normal(idata, "A curve")
    sample, _, errors, _ = stored_sample(idata, "A curve")
    labels = np.ones(domain.size, int) if read is None else atlas_labels(read, domain)
    present, weights = region_weights(labels)
    grid = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    found = average_effects(sample, _mean_rows(idata, grid), errors, weights)

    shape, dims = (*map(len, axes.values()), len(present)), (*axes, "_region")
    bounds = student_interval(found.estimate, found.sd, found.dof, prob)
    values = zip(("mean", "lower", "upper"), (found.estimate, *bounds), strict=True)
    dataset = xr.Dataset({name: (dims, own.reshape(shape)) for name, own in values}, axes)
    adjusted = _at_own_values(dataset["mean"], table[list(axes)]) + found.residuals
    if read is None:
        return Course(dataset.squeeze("_region"), table[list(axes)], adjusted)
    regions = [read.names.get(label, str(label)) for label in present]
    dataset = dataset.rename(_region="region").assign_coords(region=regions)
    return Course(dataset, table[list(axes)], adjusted)


def curve_axes(
    roles: Roles, table: pd.DataFrame, column: str, by: str | None
) -> dict[str, np.ndarray]:
    """The values of `column` and of `by` at which a curve is given, by their names in the fit."""
    if roles.kind != "image-on-scalar":
        raise InputError(f"A curve needs an image outcome and scalar terms, not {roles.kind}.")
    used, axes = variables([*roles.scalars, *roles.controls]), dict[str, np.ndarray]()
    known = list(dict.fromkeys(variable.name for variable in used))
    for asked in [column] if by is None else [column, by]:
        if not isinstance(asked, str) or (name := find_column(asked, known)) is None:
            raise InputError(
                f"{asked!r} is not in the formula's fixed terms or the controls, so the fit says "
                f"nothing of it. Add it and fit again. {suggest(asked, known)}"
            )
        if name in axes:
            raise InputError(f"by must be another column than {name!r}.")
        levels = np.array(table[name].drop_duplicates().sort_values().tolist())
        is_level = any(own.categorical for own in used if own.name == name)
        if axes and len(levels) > _MOST_CURVES:
            raise InputError(f"by needs groups, and {name!r} has {len(levels):,} values.")
        if axes or is_level or levels.dtype.kind != "f" or len(levels) <= 2:
            axes[name] = levels
        else:
            axes[name] = np.linspace(levels[0], levels[-1], _POINTS)
    return axes


def _mean_rows(idata: Result, grid: pd.DataFrame) -> np.ndarray:
    """For each row of the grid, the mean of the design if every subject had its values."""
    question, training, roles = stored_question(idata), training_of(idata), roles_of(idata)

    def design(frame: pd.DataFrame) -> np.ndarray:
        terms, controls, _ = designs_of(question, training, frame.astype(table.dtypes))
        return np.c_[terms.values, controls.values]

    # Only the columns that share a term with the grid's need all their values at each point.
    table, partners = training.table, set[str]()
    for term in (*roles.scalars, *roles.controls):
        if (read := {variable.name for variable in variables([term])}) & set(grid):
            partners |= read - set(grid)
    held = table.assign(**{k: table[k].iloc[0] for k in table if k not in {*partners, *grid}})
    kinds = held.drop(columns=list(grid)).assign(_share=1 / len(held))
    kinds = kinds.groupby(list(kinds)[:-1] or np.zeros(len(kinds)), observed=True).sum()
    crossed = grid.merge(kinds.reset_index(), how="cross")[list(table)]
    moved = kinds["_share"].to_numpy() @ design(crossed).reshape(len(grid), len(kinds), -1)
    return moved + design(table).mean(axis=0) - design(held).mean(axis=0)


def _at_own_values(mean: xr.DataArray, table: pd.DataFrame) -> np.ndarray:
    """(row, region): the curves at each row's values, between their points by a line."""
    along, *others = (mean.get_index(name).get_indexer(table[name]) for name in table)
    if (along < 0).any():
        points = mean[table.columns[0]].values
        along = np.interp(table.iloc[:, 0], points, np.arange(len(points)))
    below, above = (mean.values[end(along).astype(int), *others] for end in (np.floor, np.ceil))
    return below + along[:, None] % 1 * (above - below)
