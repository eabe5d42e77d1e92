"""Rows that belong to one person, as `(1 | column)` declares them."""

import numpy as np
import pandas as pd

from imagereg.data.formula.factorisation import factorise
from imagereg.data.tables.read import id_text
from imagereg.runtime.messages import InputError, Notes, count, listing


def number_people(column: pd.Series, design: np.ndarray, notes: Notes) -> np.ndarray | None:
    """Each row's person, numbered from 0, or None where no person has two rows."""
    people, names = pd.factorize(column)
    if len(names) == len(people):
        notes.say(f"No two rows share a value of {column.name!r}, so they are independent.")
        return None
    if len(names) <= max(between := columns_between(design, people), 1):
        raise InputError(
            f"(1 | {column.name}) has {count(len(names), 'level')}, too few beside "
            f"{count(between, 'term')} that only differ between them. Remove terms, or for a few "
            f"levels such as sites write C({column.name}) instead."
        )
    return people


def columns_between(design: np.ndarray, people: np.ndarray) -> int:
    """The dimension of the part of a full-rank design that is constant within each person."""
    if not design.size:
        return 0
    basis = factorise(design).basis
    means = pd.DataFrame(basis).groupby(people).transform("mean").to_numpy()
    return basis.shape[1] - int(np.linalg.matrix_rank(basis - means, tol=1e-7))


def warn_of_repeats(ids: pd.Series, people: np.ndarray | None, notes: Notes) -> None:
    """Warn where rows with one ID are about to be fitted as different people."""
    units = np.arange(len(ids)) if people is None else people
    pairs = pd.DataFrame({"id": list(map(id_text, ids)), "unit": units}).dropna().drop_duplicates()
    if (repeated := pairs["id"][pairs["id"].duplicated()].unique()).size:
        name = ids.name if str(ids.name).isidentifier() else f"`{ids.name}`"
        notes.warn(
            f"Column {ids.name!r} repeats {count(len(repeated), 'ID')} ({listing(repeated, 3)}), "
            "whose rows are fitted as independent people, so the errors may be far too small. "
            f"Keep one row a person or, with an image outcome, add (1 | {name}) to the formula."
        )
