"""What a model hands to the contract test. Each module in `cases/` has a list named `CASES`."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path


@dataclass(frozen=True)
class Case:
    """A tiny fit, of a few seconds with its compilation.

    Attributes:
        name: The test's ID.
        model: The model. Its outcome is a plain column or image.
        study: A function that makes the study.
        fit: Arguments of `fit`, such as `method` and short chains.
    """

    name: str
    model: object
    study: Callable
    fit: dict = field(default_factory=dict)


def all_cases():
    modules = pkgutil.iter_modules([str(Path(__file__).parent / "cases")])
    return [c for m in modules for c in import_module(f"tests.contract.cases.{m.name}").CASES]
