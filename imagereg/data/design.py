"""From a formula's terms and a table to a design matrix."""

import json
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from imagereg.data.formula import Variable
from imagereg.data.numbers import is_ambiguous, looks_numeric
from imagereg.data.tables import find_column
from imagereg.messages import InputError, Notes, count, listing, suggest

_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}


class Design(NamedTuple):
    """A (subject, term) matrix in the user's units, and the name of each column."""

    values: np.ndarray
    names: tuple[str, ...]


def select_columns(
    table: pd.DataFrame, used: Iterable[Variable], images: Iterable[str], notes: Notes
) -> pd.DataFrame:
    """The columns that a formula reads, under the names that it uses for them."""
    columns = {}
    for name, categorical in used:
        found = find_column(name, list(table.columns))
        if found is None:
            hint = suggest(name, [*table.columns, *images])
            raise InputError(f"{name!r} is neither a column nor an image of the study. {hint}")
        if found != name:
            notes.say(f"Took {name!r} to be the column {found!r}.")
        column = table[found].reset_index(drop=True).infer_objects()
        if column.dtype.kind in "mM":
            raise InputError(f"Column {found!r} holds dates or times. Convert it to numbers.")
        if column.dtype.kind in "biuf":
            column = column.astype(float)
        elif not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            _refuse_mostly_numeric(column, found)
        columns[name] = column
    return pd.DataFrame(columns, index=range(len(table)))


def settle_levels(frame: pd.DataFrame, used: Iterable[Variable]) -> pd.DataFrame:
    """Give complete columns the types that name their levels well: `C(site)[T.2]`, not 2.0."""
    frame = frame.reset_index(drop=True)
    categorical = {name for name, inside_c in used if inside_c}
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
    if not len(terms):
        return Design(np.empty((len(frame if new is None else new), 0)), ())
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            spec = ModelSpec(terms, na_action="ignore")
            matrix = spec.get_model_matrix(frame, context=_FUNCTIONS)
            if new is not None:
                _refuse_unseen_levels(matrix.model_spec, frame, new)
                matrix = matrix.model_spec.get_model_matrix(new, context=_FUNCTIONS)
    except (FormulaicError, DataMismatchWarning, TypeError) as error:
        raise InputError(f"Cannot evaluate `{terms}`: {error}") from error
    design = Design(np.asarray(matrix, float), tuple(map(str, matrix.columns)))
    if (bad := ~np.isfinite(design.values)).any():
        column = int(bad.any(axis=0).argmax())
        raise InputError(
            f"The term {design.names[column]!r} is infinite or undefined for "
            f"{count(int(bad[:, column].sum()), 'subject')}. Check its values and its transform."
        )
    if new is None:
        for term, columns in matrix.model_spec.term_indices.items():
            if not columns:
                raise InputError(
                    f"The term {str(term)!r} is the same for every subject. Remove it."
                )
    return design


def require_full_rank(design: Design) -> None:
    """Refuse a design in which a term is a combination of others, and name them."""
    subjects, terms = design.values.shape
    if subjects <= terms:
        raise InputError(
            f"{count(subjects, 'complete subject')} cannot support {count(terms, 'term')} "
            f"({listing(design.names)}). Remove terms, or add subjects."
        )
    norms = np.linalg.norm(design.values, axis=0)
    unit = design.values / np.where(norms > 0, norms, 1)
    for column in np.flatnonzero(np.abs(np.diag(np.linalg.qr(unit, mode="r"))) < 1e-9)[:1]:
        weights = np.linalg.lstsq(unit[:, :column], unit[:, column])[0]
        others = [design.names[k] for k in np.flatnonzero(np.abs(weights) > 1e-6)]
        cause = f"a combination of {listing(others, 10)}" if others else "zero for every subject"
        raise InputError(
            f"The design is rank-deficient: {design.names[column]!r} is {cause}. Remove a term."
        )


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


def _refuse_mostly_numeric(column: pd.Series, name: str) -> None:
    texts = column.dropna().map(lambda value: str(value).strip())
    numeric = texts.map(looks_numeric).astype(bool)
    if numeric.sum() < len(texts) / 2 or texts.empty:
        return
    if not numeric.all():
        stray = list(texts[~numeric].unique())
        raise InputError(
            f"Column {name!r} is mostly numeric, but holds {listing(map(repr, stray))} "
            f"({count(int((~numeric).sum()), 'row')}). Say what that stands for with "
            f"replace={{{stray[0]!r}: NUMBER}} (--replace '{stray[0]}=NUMBER'; n/a marks it as "
            f"missing), or write C({name}) if the column is categorical."
        )
    if doubtful := [text for text in texts.unique() if is_ambiguous(text)]:
        raise InputError(
            f"Column {name!r} holds {doubtful[0]!r}, which could have a decimal mark or a "
            'thousands separator. Say which with decimal="." or decimal="," (--decimal).'
        )
    if (commas := texts[texts.str.contains(",")]).size:
        raise InputError(
            f"Column {name!r} is text with decimal commas in it, such as {commas.iloc[0]!r}. "
            "Write all of its numbers with one decimal mark."
        )
    raise InputError(
        f"Column {name!r} holds numbers as text, such as {texts.iloc[0]!r}. Convert it to "
        f"numbers, or write C({name}) if it is categorical."
    )


def _refuse_unseen_levels(spec: ModelSpec, frame: pd.DataFrame, new: pd.DataFrame) -> None:
    for name in new:
        # Only a column inside C(...) is ever stored as integers.
        if frame[name].dtype.kind == "f":
            if new[name].dtype.kind not in "fi":
                raise InputError(f"Column {name!r} was numeric in training, and is text here.")
        elif name in {str(variable) for variable in spec.variables}:
            levels = set(frame[name])
            for level in sorted(set(new[name]) - levels, key=str)[:1]:
                raise InputError(
                    f"Column {name!r} has the level {level!r}, which was not seen in training. "
                    f"{suggest(level, sorted(levels, key=str))}"
                )
