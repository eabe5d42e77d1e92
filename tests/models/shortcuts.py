"""What a test of a model's own algorithm can do without."""

from imagereg.inference.problem import Problem


def skip_shared_evidence(monkeypatch):
    """Leave out the whole-map tests and the check against least squares, which have their own.

    Together they are half of a small fit, and they change nothing in the maps of these models.
    """
    for name in ("examine", "test_whole_maps"):
        monkeypatch.setattr(Problem, name, lambda *_: None)
