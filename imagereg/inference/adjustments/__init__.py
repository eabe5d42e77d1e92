"""Named steps after the posterior. A result lists those that changed it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from imagereg.results.assemble import Estimate


class Adjustment(NamedTuple):
    """`apply` changes an estimate in place, and returns whether there was anything to change."""

    name: str
    apply: Callable[[Estimate, np.random.Generator], bool]
