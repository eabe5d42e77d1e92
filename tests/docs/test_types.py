"""What an editor or mypy sees of the installed package."""

import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import imagereg as ir
from tests.conftest import ROOT

SCRIPT = """\
import imagereg as ir

study = ir.load_study(**ir.datasets.fetch("nspn"))
ir.maps(ir.STCAR("thickness ~ age_scan", controls="sex").fit(study, seed=1))
ir.STCAR("y ~ x", control="sex")
ir.STCAR("y ~ x", dense="yes")
ir.STCAR("y ~ x").fit("participants.tsv")
ir.discoverys
"""


def test_type_checkers_are_given_every_public_name():
    source = ast.parse(Path(ir.__file__).read_text())
    imports = next(node for node in source.body if isinstance(node, ast.If)).body
    typed = {node.names[0].asname: node.module for node in imports}
    assert typed == {
        name: getattr(getattr(ir, name), "__module__", "imagereg") for name in ir.__all__
    }


@pytest.mark.docs
def test_mypy_finds_wrong_arguments_with_the_package_from_a_wheel(tmp_path):
    def python(*arguments, **options):
        return subprocess.run(arguments, capture_output=True, text=True, **options).stdout

    python(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    python(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    packages = next(tmp_path.glob("env/lib/*/site-packages"))
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(packages)
    assert (packages / "imagereg" / "datasets" / "hashes" / "nspn.sha256").exists()
    (tmp_path / "script.py").write_text(SCRIPT)
    mypy = [sys.executable, "-m", "mypy", "--python-executable", tmp_path / "env/bin/python"]
    said = python(*mypy, "script.py", cwd=tmp_path)
    wrong = [int(line.split(":")[1]) for line in said.splitlines() if ": error:" in line]
    assert wrong == [5, 6, 7, 8], said
