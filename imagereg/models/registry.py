"""Every model by name. Nothing is imported until it is asked for."""

from dataclasses import fields
from importlib import import_module
from typing import Any, NamedTuple

from imagereg.runtime.messages import InputError, require_choice, suggest

_SCALAR, _IMAGE, _BOTH = "scalar-on-image", "image-on-scalar", "image-on-image"


class Entry(NamedTuple):
    """Where a model is defined, below `imagereg.models`, and the regressions that it fits."""

    module: str
    kinds: tuple[str, ...]
    repeated_measures: bool = False  # whether it takes `(1 | column)`, with an image outcome


MODELS = {
    "STCAR": Entry("stcar.model", (_SCALAR, _IMAGE), repeated_measures=True),
    "PING": Entry("ping.model", (_SCALAR, _IMAGE, _BOTH), repeated_measures=True),
    "SBLF": Entry("sblf.model", (_BOTH,)),
    "LASIR": Entry("lasir.model", (_IMAGE,)),
    "BPST": Entry("splines.model", (_IMAGE,), repeated_measures=True),
    "PCST": Entry("splines.model", (_IMAGE,), repeated_measures=True),
    "KMLR": Entry("lasir.kmlr", (_IMAGE,)),
    "SubjectwiseLinear": Entry("sblf.subjectwise", (_BOTH,)),
    "MassUnivariate": Entry("baselines.mass_univariate", (_IMAGE, _BOTH), repeated_measures=True),
    "ElasticNet": Entry("baselines.elastic_net", (_SCALAR,)),
    "MeanImage": Entry("baselines.mean_image", (_IMAGE, _BOTH)),
}


def model_class(name: str) -> Any:
    """The class of this name, whatever its case and hyphens: `mass-univariate`, `st-car`."""
    plain = str(name).replace("-", "").replace("_", "").casefold()
    for known, entry in MODELS.items():
        if known.casefold() == plain:
            return getattr(import_module(f"imagereg.models.{entry.module}"), known)
    raise InputError(f"Unknown model {name!r}. {suggest(name, MODELS)}")


def build_model(name: str, options: dict[str, Any]) -> Any:
    """A model from its name and its options, as a result or a job file holds them."""
    model = model_class(name)
    known = [option.name for option in fields(model)]
    for option in options:
        require_choice(f"{model.__name__} option", option, known)
    if "formula" not in options:
        raise InputError(f"{model.__name__} needs a formula.")
    return model(**options)
