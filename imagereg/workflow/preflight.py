"""Check a question against the table, before the images take minutes to read."""

from collections.abc import Mapping
from typing import Any

from imagereg.data.regression import check_question
from imagereg.data.tables import read_table
from imagereg.messages import Notes, silenced
from imagereg.models.base import Model


def preflight(model: Model, method: str | None, data: Mapping[str, Any]) -> None:
    """Raise what a fit would about the method, the formula and the columns.

    `data` holds the arguments of `load_study`.
    """
    model._method(method)
    options = {name: data.get(name) for name in ("id_column", "replace", "decimal")}
    with silenced():
        table, _ = read_table(data["table"], Notes(), **options)
        model._require_kind(check_question(model._question(), table, list(data["images"]))[0])
