"""The part of a design that says how rows depend on each other, and how their noise differs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term
from scipy import sparse

from imagereg.data.formula.coding import build_design, build_designs
from imagereg.data.formula.design import Design
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.parse import RandomPart, variables
from imagereg.data.formula.people import is_nested, level_labels
from imagereg.data.formula.roles import Question
from imagereg.data.images.blocks import Gapped, Images, select
from imagereg.runtime.messages import InputError, Notes, count, listing


class RandomTerm(NamedTuple):
    """Z of one random term: row i has the effects `design[i]` of the level `codes[i]`."""

    grouping: tuple[str, ...]
    codes: np.ndarray  # (row,), from 0. A new row has −1 if the fit has not seen its level
    design: Design

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    def parts(self, values: np.ndarray, present: Any = 1.0) -> np.ndarray:
        """The least-squares fit of (row, ·) values on Z, among the rows that are `present`."""
        members, fitted = membership(self.codes), 0 * values
        earlier: list[np.ndarray] = []
        for column in self.design.values.T:
            column = whole = column[:, None] * present
            for unit in earlier:
                column = column - unit * (members @ (unit * column))[self.codes]
            squares = members @ column**2
            squares[squares <= 1e-14 * (members @ whole**2)] = np.inf
            earlier.append(unit := column / np.sqrt(squares)[self.codes])
            fitted = fitted + unit * (members @ (unit * values))[self.codes]
        return fitted

    def spare_levels(self, fixed: np.ndarray) -> int:
        """The levels, less one for each fixed column that lies in the span of each effect."""
        basis = factorise(fixed).basis
        within = np.linalg.matrix_rank(basis - self.parts(basis), tol=1e-7) if basis.size else 0
        return self.levels - -(-(basis.shape[1] - int(within)) // len(self.design.names))


class Variation(NamedTuple):
    """Without any of these, rows are independent and have one variance."""

    random: tuple[RandomTerm, ...] = ()  # the one with the most levels first
    people: np.ndarray | None = None  # (row,), numbered from 0, where rows repeat a person
    sigma: tuple[Design, ...] = ()  # a block of centred columns for each term of `sigma`
    variances: Any = None  # (row, location), if they are known: an array, or unread `Images`

    @property
    def is_plain(self) -> bool:
        return not (self.random or self.sigma) and self.people is None and self.variances is None

    @property
    def sites(self) -> tuple[RandomTerm, ...]:
        """The random terms that different people share."""
        people = self.people
        return tuple(
            term
            for term in self.random
            if not is_nested(term.codes, np.arange(len(term.codes)) if people is None else people)
        )

    def of_rows(self, rows: np.ndarray) -> "Variation":
        """The same for some of the rows, with the levels that are left numbered anew."""

        def renumbered(codes: np.ndarray) -> np.ndarray:
            return np.unique(codes[rows], return_inverse=True)[1]

        def some(design: Design) -> Design:
            return design._replace(values=design.values[rows])

        return Variation(
            tuple(RandomTerm(t.grouping, renumbered(t.codes), some(t.design)) for t in self.random),
            None if self.people is None else renumbered(self.people),
            tuple(map(some, self.sigma)),
            None if self.variances is None else select(self.variances, rows),
        )


def membership(codes: np.ndarray, weights: np.ndarray | None = None) -> sparse.csc_array:
    """(level, row): the matrix that sums the rows of each level, with these weights."""
    weights = np.ones(len(codes)) if weights is None else weights
    shape = (int(codes.max()) + 1, len(codes))
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape)


def level_sums(members: Any, values: Any) -> Any:
    """A `membership`'s sums of (..., row) values, as (..., level)."""
    sums = members @ values.reshape(-1, values.shape[-1]).T
    return sums.T.copy().reshape(*values.shape[:-1], -1)


def build_variation(
    question: Question,
    frame: pd.DataFrame,
    new: pd.DataFrame | None = None,
    *,
    in_fold: bool = False,
) -> Variation:
    """The random terms and `sigma` of `frame`, or of `new` with the levels of `frame`."""
    random = []
    for part, term in _distinct_terms(question.random, frame, Notes()):
        if new is not None:
            codes = np.full(len(new), -1)
            if set(part.grouping) <= set(new):
                levels = level_labels(frame, part.grouping).unique()
                codes = levels.get_indexer(level_labels(new, part.grouping))
            term = RandomTerm(part.grouping, codes, build_design(part.effects, frame, new))
        random.append(term)
    sigma = (_sigma_block(term, frame, new, in_fold) for term in question.sigma_terms)
    return Variation(tuple(random), None, tuple(sigma))


def require_identified(
    question: Question, frame: pd.DataFrame, fixed: np.ndarray, notes: Notes
) -> None:
    """Refuse random terms whose variances the design cannot show, and note those that are idle."""
    for part, term in _distinct_terms(question.random, frame, notes, say=True):
        name, (values, effects) = ":".join(part.grouping), term.design
        if term.levels == 1:
            raise InputError(
                f"{part} has one level, {frame[part.grouping[0]].iloc[0]!r}, which cannot show a "
                "variance between levels. Remove the term."
            )
        gram = membership(term.codes) @ np.einsum(
            "ia,ib->iab", *[factorise(values).basis] * 2
        ).reshape(len(values), -1)
        ranks = np.linalg.matrix_rank(gram.reshape(term.levels, len(effects), -1), rtol=1e-10)
        if ranks.max() < len(effects):
            raise InputError(
                f"The slopes of {part} cannot be identified: {listing(effects[1:])} does not vary "
                f"within any level of {name}. Keep it as a fixed term, with (1 | {name})."
            )
        if ranks.sum() >= len(values) and question.variances is None:
            raise InputError(
                f"{part} cannot be identified: its {count(len(effects), 'effect')} fit the rows of "
                f"each level of {name} exactly, so they cannot be told from the noise. A slope "
                f"needs three or more rows in some levels. Use (1 | {name})."
            )
        if term.spare_levels(fixed) < 1:
            raise InputError(
                f"{part} has {count(term.levels, 'level')}, too few beside the terms that only "
                f"differ between them. Remove such terms, or write C({name}) in place of it."
            )


def _distinct_terms(
    parts: Sequence[RandomPart], frame: pd.DataFrame, notes: Notes, *, say: bool = False
) -> list[tuple[RandomPart, RandomTerm]]:
    """Those that repeat neither the noise nor another term, with the most levels first."""
    built = []
    for part in parts:
        codes = pd.factorize(level_labels(frame, part.grouping))[0]
        built.append((part, RandomTerm(part.grouping, codes, build_design(part.effects, frame))))
    kept: list[tuple[RandomPart, RandomTerm]] = []
    for part, term in sorted(built, key=lambda own: (-own[1].levels, -len(own[1].design.names))):
        names = set(term.design.names)
        twins = [
            other
            for other, wider in kept
            if np.array_equal(wider.codes, term.codes) and names <= set(wider.design.names)
        ]
        if term.levels == len(frame) and names == {"Intercept"}:
            remark = (
                f"No two rows share a value of {':'.join(part.grouping)!r}, so {part} is left out."
            )
        elif twins:
            remark = f"{part} groups the rows as {twins[0]} does, so it is left out."
        else:
            kept.append((part, term))
            continue
        if say:
            notes.say(remark)
    return kept


def _sigma_block(
    term: Term, frame: pd.DataFrame, new: pd.DataFrame | None, in_fold: bool
) -> Design:
    """A column for each level, or standardised numbers. An unseen level has the typical noise."""
    formula = SimpleFormula([term])
    values, names = build_design(formula, frame)
    if not np.ptp(values, axis=0).any():
        raise InputError(f"The term {str(term)!r} of sigma is the same for every subject.")
    is_level = np.isin(values, (0, 1)).all(axis=0) | (np.ptp(values, axis=0) == 0)
    centre, scale = values.mean(axis=0), np.where(is_level, 1, values.std(axis=0))
    if new is None:
        return Design((values - centre) / scale, names)
    seen = ~unseen_levels([term], frame, new).any(axis=1).to_numpy()
    values = np.tile(centre, (len(new), 1))
    if seen.any():
        values[seen] = build_designs(formula, SimpleFormula([]), frame, new[seen], in_fold=in_fold)[
            0
        ].values
    return Design((values - centre) / scale, names)


def unseen_levels(terms: Sequence[Term], frame: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """For each column of levels that the terms read, the new rows whose level `frame` lacks."""
    names = [
        v.name for v in variables(terms) if v.categorical or frame[v.name].dtype.kind not in "fi"
    ]
    unseen = {name: ~level_labels(new, [name]).isin(level_labels(frame, [name])) for name in names}
    return pd.DataFrame(unseen, new.index)


def known_variances(
    name: str, variances: Any, outcome: Any, subjects: np.ndarray, notes: Notes
) -> Any:
    """The outcome, with a gap wherever its variance is missing. Refuses a negative variance.

    If both are `Images`, they stay unread.
    """
    if variances.shape != outcome.shape:
        raise InputError(f"variances={name!r} must have one channel, as the outcome has.")
    pair = Images(outcome), Images(variances)
    if gaps := check_variances(name, pair[1], subjects, pair[0]):
        notes.say(
            f"Took {count(gaps, 'value')} to be missing, where {name!r} is not finite, or "
            "both it and the outcome are zero."
        )
    gapped = Images(Gapped(*pair))
    if isinstance(outcome, Images) and isinstance(variances, Images):
        return gapped
    return np.asarray(gapped).reshape(outcome.shape) if gaps else np.asarray(outcome)


def check_variances(
    name: str, variances: Images, subjects: np.ndarray, outcome: Images | None = None
) -> int:
    """Refuse a negative variance, unless its value is missing. Count the values that have none."""
    gaps, negatives, example = 0, 0, ""
    for band in variances.bands():
        known = variances[band]
        values = np.ones_like(known) if outcome is None else outcome[band]
        gaps += int(np.count_nonzero(Gapped.lacks_variance(values, known)))
        negatives += int(np.count_nonzero(negative := (known < 0) & np.isfinite(values)))
        if negatives and not example:
            row, at = np.unravel_index(negative.argmax(), negative.shape)
            example = f"{known[row, at]:g} for subject {subjects[band][row]} at location {at}"
    if negatives:
        raise InputError(
            f"variances={name!r} has {count(negatives, 'negative value')}, such as {example}. "
            "Give variances: the squares of the standard errors."
        )
    return gaps
