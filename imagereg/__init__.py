"""A model zoo for regression with images, above all brain images.

Names are imported on first use, so that `import imagereg` is instant.
"""

from importlib import import_module
from typing import Any

from imagereg.models.registry import MODELS as _MODELS

__version__ = "0.1.0"

_HOMES = {name: f"models.{entry.module}" for name, entry in _MODELS.items()} | {
    "Domain": "spatial.domain",
    "Study": "data.study",
    "load_study": "data.load",
    "maps": "results.maps",
    "discoveries": "results.selection",
    "credible_sets": "results.sets",
    "contrast": "results.contrasts",
    "joint_test": "results.contrasts",
    "diagnose": "results.diagnostics",
    "to_image": "results.export",
    "plot_map": "results.plots",
    "regions": "results.regions",
    "clusters": "results.regions",
    "save": "results.store",
    "load": "results.store",
    "corridor": "models.dispatch",
    "predict": "models.dispatch",
    "report": "models.dispatch",
    "cross_validate": "workflow.validation",
    "compare": "workflow.validation",
    "InputError": "messages",
    "ImageregWarning": "messages",
}

__all__ = [*_HOMES, "simulate"]


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("imagereg.simulate")
    if name not in _HOMES:
        raise AttributeError(f"module 'imagereg' has no attribute {name!r}")
    return getattr(import_module(f"imagereg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
