"""Run what the manual, the cards, the docstrings and the notebooks show."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import imagereg as ir
from imagereg.cli import main
from imagereg.cli.demo import write_cohort
from tests.conftest import ROOT

PAGES = [
    ROOT / "README.md",
    *(p for f in ("docs", "models", "inference") for p in sorted((ROOT / f).rglob("*.md"))),
]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)

pytestmark = [pytest.mark.docs, pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")]


@pytest.fixture
def cohorts_for(request, monkeypatch):
    """Point an example that reads a cohort at the local copy, so that it downloads nothing."""

    def point(path):
        if re.search(r"fetch[( ]|IMAGEREG_DATA", path.read_text()):
            monkeypatch.setenv("IMAGEREG_DATA", str(request.getfixturevalue("shared") / "data"))

    return point


def relative(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=relative
)
def test_code_blocks(page, tmp_path, monkeypatch, cohorts_for):
    """Python blocks run in order, TOML is saved as job.toml, and `imagereg` commands are run.

    The other shell commands install, test or benchmark, which CI itself does.
    """
    cohorts_for(page)
    monkeypatch.chdir(tmp_path)
    if "demo/cohort" in page.read_text():
        study, truth = ir.simulate.motor_cohort(30)
        keep = np.abs(study.domain.coords[:, 2] - 54) < 5
        small = ir.Study(
            {"scan": study.images["scan"][:, keep]}, study.table, study.domain.restrict(keep)
        )
        write_cohort(small, truth["coef"].values[0, keep], tmp_path / "demo" / "cohort")
    shutil.copytree(ROOT / "models", "models")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml":
            Path("job.toml").write_text(code)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("imagereg "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_the_whole_public_api():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [
        n for n in (*ir.__all__, *ir.simulate.__all__) if not re.search(rf"\b{n}\b", reference)
    ] == []


PUBLIC = {
    name: getattr(module, name)
    for module in (ir, ir.datasets, ir.simulate)
    for name in module.__all__
    if name not in ("Cohort", "Domain", "Simulation", "InputError", "ImageregWarning")
}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_a_public_name_has_its_arguments_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    described = " ".join(re.findall(r"^    (\S[^:]*):", text.partition("Args:")[2], re.MULTILINE))
    assert set(inspect.signature(PUBLIC[name]).parameters) <= set(re.findall(r"\w+", described))
    assert ">>>" in text


@pytest.mark.parametrize("job", sorted(ROOT.glob("models/*/job.toml")), ids=relative)
def test_job_files(job, tmp_path):
    assert main(["run", str(job), "--out", str(tmp_path), "--task", "0"]) == 0
    assert list(tmp_path.rglob("report.html"))


@pytest.mark.parametrize(
    "source",
    [p for p in sorted(ROOT.glob("imagereg/**/*.py")) if ">>>" in p.read_text()],
    ids=relative,
)
def test_docstrings(source, tmp_path, monkeypatch, cohorts_for):
    cohorts_for(source)
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=relative)
def test_notebooks(notebook, tmp_path, monkeypatch, cohorts_for):
    import nbclient
    import nbformat

    content = nbformat.read(notebook, as_version=4)
    assert any(cell.get("outputs") for cell in content.cells), "store it with its outputs"
    assert notebook.stat().st_size < 300_000, "keep its outputs small"
    cohorts_for(notebook)
    monkeypatch.setenv("IMAGEREG_SMALL", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    nbclient.NotebookClient(
        content, timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()
