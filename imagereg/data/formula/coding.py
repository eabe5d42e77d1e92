"""From a formula's terms and a table to the columns of a design."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import sparse

from imagereg.data.formula.design import Design
from imagereg.data.formula.expressions import Variable, rewrite
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.parse import variables
from imagereg.runtime.messages import InputError, count, listing, suggest, warn

_CURVE = re.compile(r"(bs|cr|cs|poly)\(")
_FAILURES = (
    FormulaicError,
    DataMismatchWarning,
    TypeError,
    ValueError,
    LookupError,
    AttributeError,
    ArithmeticError,
)


def _spanning_intercept(spline: Any) -> Any:
    """A cubic spline's columns sum to one, so beside an intercept the first must go."""

    def basis(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        values = spline(x, *args, _state=_state, **options)
        return FactorValues(values, spans_intercept=_state["constraints"] is None, drop_field=1)

    return stateful_transform(basis)


@stateful_transform
def _extended_bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """`bs`, whose outer pieces go on beyond the training range, as they do in R."""
    options = {"extrapolation": "extend" if _state else "raise"} | options
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p} | {
    name: _spanning_intercept(TRANSFORMS[name]) for name in ("cr", "cs", "cc")
}


def settle_levels(frame: pd.DataFrame, used: Iterable[Variable]) -> pd.DataFrame:
    """Give complete columns the types that name their levels well: `C(site)[T.2]`, not 2.0."""
    frame = frame.reset_index(drop=True)
    categorical = {name for name, inside_c, _ in used if inside_c}
    for name in list(frame.columns):
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind != "f":
            frame[name] = column.map(str).astype(object)
        elif name in categorical and (column % 1 == 0).all():
            frame[name] = column.astype(int)
    return frame


def build_design(
    terms: SimpleFormula, frame: pd.DataFrame, new: pd.DataFrame | None = None
) -> Design:
    """The design of `frame`, or that of `new` with the levels, knots and centres of `frame`."""
    return _joined(_blocks(list(terms), frame, new), terms, len(frame if new is None else new))


def build_designs(
    terms: SimpleFormula,
    controls: SimpleFormula,
    frame: pd.DataFrame,
    new: pd.DataFrame | None = None,
    *,
    in_fold: bool = False,
) -> tuple[Design, Design]:
    """The designs of terms and controls, with the levels of each coded against the other.

    `in_fold` says that `frame` trains a fold, and `new` is held out. All of those must be
    predicted, so splines are extended, and a level that the fold lacks counts as its average.
    """
    order = [*terms, *controls]
    # An interaction is coded against its main effects, so those must come before it.
    if any(set(control.factors) < set(term.factors) for control in controls for term in terms):
        order.sort(key=lambda term: term.degree)
    if in_fold and new is not None:
        blocks = _averaged(order, frame, new)
    else:
        blocks = _blocks(order, frame, new, in_fold=in_fold)
    rows = len(frame if new is None else new)
    return _joined(blocks, terms, rows), _joined(blocks, controls, rows)


def build_offset(terms: SimpleFormula, frame: pd.DataFrame, new: pd.DataFrame | None = None) -> Any:
    """The sum of the terms for each subject, or 0 if there are none."""
    values, names = build_design(terms, frame, new)
    if len(names) > len(terms):
        raise InputError(f"An offset is one number a subject, and not {listing(names)}.")
    return values.sum(axis=1) if names else 0.0


def _joined(blocks: dict[Term, Design], terms: SimpleFormula, rows: int) -> Design:
    values = np.hstack([np.empty((rows, 0)), *(blocks[term].values for term in terms)])
    names = tuple(name for term in terms for name in blocks[term].names)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two terms are both called {repeated[0]!r}. Rename that column.")
    return Design(values, names)


def _averaged(terms: list[Term], frame: pd.DataFrame, new: pd.DataFrame) -> dict[Term, Design]:
    """Each term's columns, where a row with an unseen level is the mean of a row for each level."""
    rows, weights = new.reset_index(drop=True), np.ones(len(new))
    for name, categorical, _ in variables(terms):
        is_level = categorical or frame[name].dtype.kind not in "fi"
        if is_level and (unseen := ~rows[name].isin(frame[name]).to_numpy()).any():
            warn(
                f"The training subjects lack {name} = {listing(rows[name][unseen].unique())}, so "
                "it is predicted as the average of their levels."
            )
            shares = frame[name].value_counts(normalize=True)
            copies = [rows[unseen].assign(**{name: level}) for level in shares.index]
            rows = pd.concat([rows[~unseen], *copies])
            rows[name] = pd.Series(rows[name].tolist(), rows.index, frame[name].dtype)
            weights = np.r_[weights[~unseen], np.outer(shares, weights[unseen]).ravel()]
    mean = sparse.csr_array((weights, (rows.index, np.arange(len(rows)))))
    blocks = _blocks(terms, frame, rows.reset_index(drop=True), in_fold=True)
    return {term: own._replace(values=mean @ own.values) for term, own in blocks.items()}


def _blocks(
    terms: list[Term], frame: pd.DataFrame, new: pd.DataFrame | None, *, in_fold: bool = False
) -> dict[Term, Design]:
    """Each term's columns."""
    functions = {"bs": _extended_bs} if in_fold else {}
    if new is not None:
        _refuse_unseen_levels(terms, frame, new)
    try:
        if new is None:
            _refuse_wide_interactions(terms, frame)
        blocks = _evaluate(terms, frame, new, functions) if terms else {}
    except InputError:
        raise
    except _FAILURES as error:
        raise _explained(error, terms, frame, new) from error
    for term, (values, names) in blocks.items():
        if not names and new is None and not in_fold:
            raise InputError(
                f"The term {str(term)!r} is the same for every subject, or the other terms hold "
                "it already. Remove it."
            )
        if (bad := ~np.isfinite(values)).any():
            column = int(bad.any(axis=0).argmax())
            raise InputError(
                f"The term {names[column]!r} is infinite or undefined for "
                f"{count(int(bad[:, column].sum()), 'subject')}. Check its values and its "
                "transform."
            )
    return blocks


def _refuse_wide_interactions(terms: list[Term], frame: pd.DataFrame) -> None:
    """Refuse one with more columns than there are rows, before they fill the memory."""
    crossed = [term for term in terms if term.degree > 1]
    alone = [Term([f]) for f in dict.fromkeys(f for term in crossed for f in term.factors)]
    widths = {own: len(_evaluate([own], frame, None)[own].names) for own in alone}
    for term in crossed:
        least = math.prod(max(widths[Term([factor])] - 1, 1) for factor in term.factors)
        if least > len(frame):
            raise InputError(
                f"{count(len(frame), 'complete subject')} cannot support the term {str(term)!r}, "
                f"which has at least {least:,} columns."
            )


def _evaluate(
    terms: list[Term], frame: pd.DataFrame, new: pd.DataFrame | None, functions: Any = None
) -> dict[Term, Design]:
    """Formulaic sees aliases alone, so that no column's name can mean anything to it."""
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    aliased, columns, shown = {}, {}, {}
    for number, factor in enumerate(factors):
        code = factor.expr
        if factor.eval_method.value == "lookup":
            code = f"_factor_{number}_"
            columns[code] = factor.expr
        elif factor.eval_method.value == "python":
            code, read = rewrite(factor.expr, f"_factor_{number}_")
            columns |= {alias: variable.name for alias, variable in read.items()}
        aliased[factor], shown[code] = Factor(code, eval_method=factor.eval_method), factor.expr

    def data(table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({alias: table[name] for alias, name in columns.items()}, table.index)

    own = [Term(aliased[factor] for factor in term.factors) for term in terms]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        spec = ModelSpec(SimpleFormula(own, _ordering="none"), na_action="ignore")
        context = _FUNCTIONS | (functions or {})
        matrix = fitted = spec.get_model_matrix(data(frame), context=context)
        if new is not None:
            matrix = matrix.model_spec.get_model_matrix(data(new), context=context)
    codes = re.compile("|".join(map(re.escape, sorted(shown, key=len, reverse=True))))
    names = [codes.sub(lambda code: shown[code[0]], str(name)) for name in matrix.columns]
    values, indices = np.asarray(matrix, float), matrix.model_spec.term_indices
    where = {term: indices[alias] for term, alias in zip(terms, own, strict=True)}
    where = _less_lines(where, np.asarray(fitted, float))
    return {t: Design(values[:, at], tuple(names[k] for k in at)) for t, at in where.items()}


def _less_lines(where: dict[Term, list[int]], values: np.ndarray) -> dict[Term, list[int]]:
    """Each term's columns, less those of a curve that repeat the line beside it.

    In `age + cr(age, df=4)` the spline's columns are then its bend, which can be tested alone.
    """
    curved = [t for t in where if any(_CURVE.match(factor.expr) for factor in t.factors)]
    if not curved or not np.isfinite(values).all():
        return where
    reads = {term: {variable.name for variable in variables([term])} for term in where}
    for term in curved:
        lines = [other for other in where if other not in curved and reads[other] == reads[term]]
        if not lines:
            continue
        kept = [k for t in where if t in lines or reads[t] < reads[term] for k in where[t]]
        start, spare = len(kept), sum(len(where[line]) for line in lines)
        for column in where[term]:
            ranks = [factorise(values[:, at]).rank for at in (kept, [*kept, column])]
            if spare and ranks[0] == ranks[1]:
                spare -= 1
            else:
                kept.append(column)
        where = where | {term: kept[start:]}
    return where


def _explained(
    error: Exception, terms: list[Term], frame: pd.DataFrame, new: pd.DataFrame | None
) -> InputError:
    """Name the term at fault, and the levels that it could have meant."""
    for term in terms:
        try:
            _evaluate([term], frame, new)
        except _FAILURES as own:
            levels = [
                f" The levels of {name!r} are {listing(map(repr, sorted(set(frame[name]))), 15)}."
                for name, *_ in variables([term])
                if frame[name].dtype.kind != "f"
            ]
            reason = str(own.__cause__ or own).rstrip(".")
            if re.search("string (to float|multiply)|ufunc 'multiply'", reason):
                reason = f"its values are text. If they are levels, write C({term})"
            elif re.search("Series is ambiguous|'r(and|or)_'", reason):
                reason = "join comparisons in brackets, as in I((30 < age) & (age < 50))"
            return InputError(f"Cannot evaluate the term {str(term)!r}: {reason}.{''.join(levels)}")
    return InputError(f"Cannot evaluate `{' + '.join(map(str, terms))}`: {error}")


def _refuse_unseen_levels(terms: list[Term], frame: pd.DataFrame, new: pd.DataFrame) -> None:
    for name, categorical, _ in variables(terms):
        if frame[name].dtype.kind == "f" and not categorical:
            if new[name].dtype.kind not in "fi":
                raise InputError(f"Column {name!r} was numeric in training, and is text here.")
        elif categorical or frame[name].dtype.kind != "i":
            levels = set(frame[name])
            for level in sorted(set(new[name]) - levels, key=str)[:1]:
                raise InputError(
                    f"Column {name!r} has the level {level!r}, which was not seen in training. "
                    f"{suggest(level, sorted(levels, key=str))}"
                )
