"""Divide rows into folds, keeping each person's rows together.

`people` numbers each row's person from 0. Without it, each row is a person.
"""

import numpy as np


def count_people(rows: int, people: np.ndarray | None) -> int:
    """How many independent units the rows make."""
    return rows if people is None else int(people.max()) + 1


def fold_labels(
    rows: int, folds: int, rng: np.random.Generator | None, people: np.ndarray | None = None
) -> np.ndarray:
    """Each row's fold. People are dealt at random or, without `rng`, in turn."""
    number = count_people(rows, people)
    labels = (np.arange(number) if rng is None else rng.permutation(number)) % folds
    return labels if people is None else labels[people]


def held_out_rows(
    rows: int,
    folds: int,
    rng: np.random.Generator,
    people: np.ndarray | None = None,
    *,
    size: int | None = None,
    strata: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The rows of each fold. With `size`, each has that many people, and the rest are in none.

    Otherwise all are dealt in turn, which spreads evenly the levels of `strata`, one a person.
    """
    order = rng.permutation(count_people(rows, people))
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    chosen = [
        order[fold::folds] if size is None else order[fold * size : (fold + 1) * size]
        for fold in range(folds)
    ]
    return chosen if people is None else [np.flatnonzero(np.isin(people, own)) for own in chosen]


def balanced_folds(
    rows: int, folds: int, seed: int, people: np.ndarray | None, strata: np.ndarray | None
) -> np.ndarray:
    """Each row's fold, with the levels of `strata` spread evenly, as scikit-learn makes them."""
    from sklearn import model_selection as select

    splitter = {
        (False, False): select.KFold,
        (True, False): select.GroupKFold,
        (False, True): select.StratifiedKFold,
        (True, True): select.StratifiedGroupKFold,
    }[people is not None, strata is not None](folds, shuffle=True, random_state=seed)
    labels = np.empty(rows, int)
    for fold, (_, held_out) in enumerate(splitter.split(labels, strata, people)):
        labels[held_out] = fold
    return labels
