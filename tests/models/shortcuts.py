"""What a test of a model's own algorithm can do without."""

from imagereg.models.base import Model


def skip_shared_evidence(monkeypatch, *models):
    """Leave out the whole-map tests and the check against least squares, which have their own.

    Together they are half of a small fit, and they change nothing in the maps of these models.
    """
    monkeypatch.setattr(Model, "_test_whole_maps", lambda *_: None)
    for model in models:
        monkeypatch.setattr(model, "_checks_maps", False)
