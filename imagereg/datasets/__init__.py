"""Public cohorts, downloaded from their publishers."""

from imagereg.datasets.download import Cohort, fetch

__all__ = ["Cohort", "fetch"]
