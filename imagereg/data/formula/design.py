"""A design matrix, the checks of its rank, and its table as a result keeps it."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imagereg.data.formula.factorisation import factorise
from imagereg.runtime.messages import InputError, Notes, count, listing


class Design(NamedTuple):
    """A (subject, term) matrix in the user's units, and the name of each column."""

    values: np.ndarray
    names: tuple[str, ...]

    def only(self, names: Collection[str]) -> "Design":
        """The columns that have these names."""
        kept = [k for k, name in enumerate(self.names) if name in names]
        return Design(self.values[:, kept], tuple(self.names[k] for k in kept))


def require_full_rank(design: Design) -> None:
    """Refuse a design in which a term is a combination of others, and name them."""
    subjects, terms = design.values.shape
    if subjects <= terms:
        raise InputError(
            f"{count(subjects, 'complete subject')} cannot support {count(terms, 'term')} "
            f"({listing(design.names)}). Remove terms, or add subjects."
        )
    if factorise(design.values).rank == terms:
        return
    column = next(k for k in range(terms) if factorise(design.values[:, : k + 1]).rank <= k)
    norms = np.linalg.norm(design.values, axis=0)
    shares = factorise(design.values[:, :column]).coef(design.values[:, column]) * norms[:column]
    others = [design.names[k] for k in np.flatnonzero(np.abs(shares) > 1e-6 * norms[column])]
    cause = f"a combination of {listing(others, 10)}" if others else "zero for every subject"
    raise InputError(
        f"The design is rank-deficient: {design.names[column]!r} is {cause}. Remove a term. If "
        "a column varies little for its size, as calendar years do, write center(x) or poly(x, 2)."
    )


def independent_columns(design: Design) -> list[str]:
    """The names of the columns that are no combination of earlier ones."""
    if factorise(design.values).rank == len(design.names):
        return list(design.names)
    ranks = [factorise(design.values[:, : k + 1]).rank for k in range(len(design.names))]
    return [name for name, new in zip(design.names, np.diff([0, *ranks]), strict=True) if new]


def one_number(name: str, outcome: Design, notes: Notes) -> np.ndarray:
    """The values of a scalar outcome, from the columns that its side of the formula gives."""
    if len(outcome.names) > 1:
        raise InputError(
            f"The outcome {name!r} is not one number a subject ({listing(outcome.names)}). "
            'For two classes, use family="bernoulli", and for an ordered scale "ordinal".'
        )
    return outcome.values[:, 0]


def frame_to_json(frame: pd.DataFrame) -> str:
    """Write settled columns so that `frame_from_json` gives them back exactly."""
    columns: dict[str, dict[str, Any]] = {}
    for name in frame:
        columns[name] = {"values": frame[name].tolist()}
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            columns[name]["levels"] = frame[name].cat.categories.tolist()
    return json.dumps({"rows": len(frame), "columns": columns}, default=str)


def frame_from_json(text: str) -> pd.DataFrame:
    """Read what `frame_to_json` wrote."""
    stored = json.loads(text)
    frame = pd.DataFrame(index=range(stored["rows"]))
    for name, column in stored["columns"].items():
        values = column["values"]
        if "levels" in column:
            frame[name] = pd.Categorical(values, column["levels"])
        else:
            frame[name] = pd.Series(values, dtype=object if isinstance(values[0], str) else None)
    return frame
