"""Downloads, from a server on loopback that holds a made-up repository or the real files."""

import hashlib
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.cli import main
from imagereg.datasets import download
from imagereg.datasets.sources import SOURCES, File, files_of

TOY = {"LICENSE": b"terms", "data/a+b.csv": b"id,x\n1,2\n", "data/c.txt": b"3\n"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(path := unquote(self.path))
        body = self.server.files.get(path)
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Length", len(body or b"") + 99 * (path in self.server.cut))
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *details):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.cut = {}, [], set()
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(download, "_GITHUB", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def address(name, published):
    return f"/{SOURCES[name].repository}/{SOURCES[name].commit}/{published}"


@pytest.fixture
def toy(server, monkeypatch):
    """The nspn cohort, with three small files in place of its own."""
    files = [
        File(path, path.removeprefix("data/"), hashlib.sha256(body).hexdigest())
        for path, body in TOY.items()
    ]
    monkeypatch.setattr(download, "files_of", lambda name: files)
    server.files = {address("nspn", path): body for path, body in TOY.items()}
    return server


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_cohort_is_downloaded_once_and_credited(toy, tmp_path, caplog):
    cohort = ir.datasets.fetch("nspn", tmp_path)
    assert contents(cohort.folder) == {k.removeprefix("data/"): v for k, v in TOY.items()}
    assert cohort.folder == tmp_path / "nspn"
    assert "Licence: MIT. Cite: Whitaker" in caplog.text
    for folder in (tmp_path, cohort.folder, cohort.folder.rename(tmp_path / "my copy")):
        shutil.copytree(tmp_path / "my copy", tmp_path / "nspn", dirs_exist_ok=True)
        assert ir.datasets.fetch("nspn", folder).folder in (folder, folder / "nspn")
    assert sorted(toy.asked) == sorted(toy.files)


def test_a_clone_is_used_without_the_network(toy, tmp_path):
    (tmp_path / "data").mkdir()
    for path, body in TOY.items():
        (tmp_path / path).write_bytes(body)
    assert (ir.datasets.fetch("nspn", tmp_path).folder / "c.txt").read_bytes() == b"3\n"
    assert toy.asked == []


@pytest.mark.parametrize(
    ("fault", "message"), [("absent", "answered 404"), ("other", "wrong hash"), ("cut", "reach")]
)
def test_a_failed_download_keeps_no_bad_file_and_goes_on_later(fault, message, toy, tmp_path):
    last, whole = address("nspn", "data/c.txt"), dict(toy.files)
    toy.files[last] = {"absent": None, "other": b"4\n", "cut": b"3\n"}[fault]
    toy.cut = {last} if fault == "cut" else set()
    with pytest.raises(ConnectionError, match=f"{message}.*lacks 1 file"):
        ir.datasets.fetch("nspn", tmp_path)
    assert sorted(contents(tmp_path / "nspn")) == ["LICENSE", "a+b.csv"]
    toy.files, toy.asked, toy.cut = whole, [], set()
    ir.datasets.fetch("nspn", tmp_path)
    assert toy.asked == [last]


def test_a_changed_file_is_named_and_left_alone(toy, tmp_path):
    path = ir.datasets.fetch("nspn", tmp_path).folder / "c.txt"
    path.write_text("mine")
    with pytest.raises(ir.InputError, match=r"c\.txt differs"):
        ir.datasets.fetch("nspn", tmp_path)
    assert path.read_text() == "mine"


def test_the_command(toy, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("IMAGEREG_DATA", str(tmp_path))
    assert main(["fetch", "nspn", "--mirror", toy.url]) == 0
    assert f"Folder: {tmp_path / 'nspn'}" in capsys.readouterr().out
    assert main(["fetch", "npsn"]) == 2
    assert "Did you mean 'nspn'" in capsys.readouterr().err
    toy.shutdown()
    toy.server_close()
    assert main(["fetch", "nspn", "--folder", str(tmp_path / "other")]) == 1
    assert "Is this machine offline?" in capsys.readouterr().err


def test_the_stroke_atlas_is_not_fetched():
    others = [file.local for file in files_of("stroke") if "_lesion" not in file.local]
    assert others == ["LICENSE", "participants.tsv"]


@pytest.mark.parametrize("name", SOURCES)
def test_the_real_files_pass_their_hashes_in_place(name, server, shared):
    assert ir.datasets.fetch(name, shared / "data").folder == shared / "data" / name
    assert server.asked == []


@pytest.mark.filterwarnings("ignore::imagereg.ImageregWarning")
@pytest.mark.parametrize(
    ("name", "options", "subjects"),
    [("nspn", {}, 297), ("emotion", {}, 30), ("lesymap", {"voxel_size": 20}, 131)],
)
def test_a_downloaded_cohort_loads(name, options, subjects, server, shared, tmp_path):
    server.files = {
        address(name, file.published): (shared / "data" / name / file.local).read_bytes()
        for file in files_of(name)
    }
    cohort = ir.datasets.fetch(name, tmp_path / "a [b]")
    study = ir.load_study(**cohort, **options)
    assert len(study) == subjects
    if name == "nspn":
        published = pd.read_csv(next(cohort.folder.glob("*MT*")))
        np.testing.assert_allclose(study.images["myelin"][:, 0], published.iloc[:, 15], rtol=1e-6)
