"""The arguments of `fit`, as the drivers take them, and the precision that a fit runs in."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from imagereg.inference.fingerprint import Fingerprint
from imagereg.inference.optimizers import require_optimizer
from imagereg.runtime.messages import require_between, require_integer

_FEW_ENTRIES = 2**24


@dataclass(frozen=True)
class Settings:
    """How to run a fit. `fingerprint` names the data and the options, for the checkpoint."""

    seed: int = 0
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    progress: bool = False
    checkpoint: Path | None = None
    memory_budget: float = 2**30
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    optimizer: Any = None  # an optax transformation, in place of the method's own
    adjust: bool = True  # whether the problem's adjustments will follow
    client: Any = None  # a Dask client, for an algorithm that has tasks of its own
    given: Any = None  # (chain, draw, ...) values of the program's sites, in place of a run

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, 0)
        require_between("seed", self.seed, 0, 2**32 - 1, closed=True)
        require_integer("num_chains", self.num_chains)
        require_between("memory_budget", self.memory_budget, 0)
        if self.num_warmup is not None:
            require_integer("num_warmup", self.num_warmup, 0)
        if self.num_samples is not None:
            require_integer("num_samples", self.num_samples)
        if self.optimizer is not None:
            require_optimizer(self.optimizer)

    def with_defaults(self, *, num_warmup: int, num_samples: int) -> "Settings":
        """Fill in the lengths that the user left open."""
        return replace(
            self,
            num_warmup=num_warmup if self.num_warmup is None else self.num_warmup,
            num_samples=self.num_samples or num_samples,
        )

    def for_part(self, name: str) -> "Settings":
        """Settings for one of several runs inside a fit, with a checkpoint of its own."""
        path = self.checkpoint and self.checkpoint.with_name(f"{self.checkpoint.name}.{name}")
        return replace(self, checkpoint=path, fingerprint=self.fingerprint.extended(f"/{name}"))

    def independent_draws(self, bytes_per_draw: int, default: int = 1000) -> int:
        """How many draws to take from an approximation, within the memory budget."""
        return max(min(self.num_samples or default, int(self.memory_budget // bytes_per_draw)), 1)


def stored_dtype(entries: int, dtype: Any) -> Any:
    """The precision in which to keep draws that were made in single: the fit's, if they are few."""
    return dtype if entries <= _FEW_ENTRIES else np.float32
