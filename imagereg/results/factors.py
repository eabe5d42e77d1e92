"""The factors of a result's terms: which are numbers, and which have levels."""

import re
from typing import NamedTuple

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from imagereg.data.formula.coding import build_design
from imagereg.data.formula.parse import variables
from imagereg.data.formula.roles import Roles, assign_roles
from imagereg.results.assemble import training_of
from imagereg.results.container import Result
from imagereg.results.stored_sample import stored_question


class Factor(NamedTuple):
    """One part of a term, such as `age`, `C(site)` or `cr(age, df=4)`."""

    name: str
    columns: list[str]  # of the table
    levels: list[str]  # none for a continuous number or a curve
    reference: str | None  # the level that the others are compared with, if there is one
    sd: float | None  # of a continuous number

    @property
    def is_curve(self) -> bool:
        return not self.levels and self.sd is None

    def is_in(self, term: str) -> bool:
        """Whether it is a part of the design's column of this name."""
        return re.search(rf"(^|:){re.escape(self.name)}(\[|:|$)", term) is not None


def roles_of(idata: Result) -> Roles:
    """The parts of a result's formula and controls."""
    return assign_roles(stored_question(idata), list(training_of(idata).images))


def factors_of(idata: Result) -> list[Factor]:
    """Those of the formula's scalar terms, and then those of the controls."""
    training, roles, factors = training_of(idata), roles_of(idata), []
    parts = [part for term in (*roles.scalars, *roles.controls) for part in term.factors]
    for part in dict.fromkeys(parts):
        if not (columns := [variable.name for variable in variables([Term([part])])]):
            continue
        # Without an intercept, a factor has a column for every level.
        values, names = build_design(SimpleFormula([Term([part])]), training.table)
        levels, reference, sd = [], None, None
        if names == (part.expr,):
            if len(distinct := np.unique(values)) == 2:
                levels = [f"{value:g}" for value in distinct]
                reference = levels[0]
            else:
                sd = float(values.std(ddof=1))
        elif np.isin(values, (0, 1)).all():
            levels = [name.removeprefix(f"{part.expr}[").removesuffix("]") for name in names]
            coded = " ".join(training.columns or ())
            left = [level for level in levels if f"{part.expr}[T.{level}]" not in coded]
            reference = left[0] if len(left) == 1 else None
        factors.append(Factor(part.expr, columns, levels, reference, sd))
    return factors
