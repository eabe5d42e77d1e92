"""A folder has one writer, and holds the files of one fit."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest

from tests.kit.processes import QUICK, contents, finish, job, paused, wait_until

DATA = ["--table", "participants.tsv", "--image", "scan=sub-*.nii", "--num-samples", "20"]
FIRST = ["fit", "mass-univariate", "scan ~ exposure", *DATA, "--out", "out"]
SECOND = ["fit", "mass-univariate", "scan ~ control1", *DATA, "--out", "out", "--overwrite"]
ELSEWHERE = """
import socket, imagereg.workflow.claims
socket.gethostname = lambda: "node-2"
imagereg.workflow.claims._SILENT_SECONDS = 2.0
"""


def fits_in(folder):
    """The terms, of those that tell the two fits apart, that any result in the folder is about."""
    folder, text = Path(folder), ""
    for name in ("fit.nc", "report.html", "maps/index.tsv"):
        text += (folder / name).read_text("latin-1") if (folder / name).exists() else ""
    text += " ".join(path.name for path in folder.glob("maps/[!.]*"))
    return {term for term in ("exposure", "control1") if term in text}


def test_a_second_writer_is_refused_and_the_first_finishes(cohort, command):
    assert command(*SECOND[:-2], "other")[0] == 0
    rivals = (
        SECOND,
        ["run", job(QUICK), "--out", "out", "--overwrite"],
        ["report", "other", "--out", "out", "--overwrite"],
        ["predict", "other", "--table", "participants.tsv", "--out", "out"],
    )
    with paused(*FIRST) as first:
        for rival in rivals:
            code, printed = command(*rival)
            assert code == 2
            assert f"Another run is writing to {cohort / 'out'} (process {first.pid} " in printed
        assert finish(first)[0] == 0
    assert fits_in("out") == {"exposure"}
    assert sorted(path.name for path in Path("out").iterdir()) == ["fit.nc", "maps", "report.html"]
    assert "holds another fit" in command(*rivals[2])[1]


def test_a_writer_on_another_machine_holds_its_folder_until_it_falls_silent(
    cohort, command, monkeypatch
):
    monkeypatch.setattr("imagereg.workflow.claims._SILENT_SECONDS", 2.0)
    with paused(*FIRST, before=ELSEWHERE) as first:
        code, printed = command(*SECOND)
        assert (code, "on node-2" in printed) == (2, True)

        first.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED)
        assert command(*SECOND)[0] == 0
        second = contents("out")

        first.send_signal(signal.SIGCONT)
        code, printed = finish(first)
    assert (code, "has lost" in printed) == (2, True)
    assert contents("out") == second


def test_array_elements_share_a_folder_and_a_dead_one_blocks_nothing(here, command):
    grid = job(QUICK + "[grid]\nseeds = [0, 1]")
    other = job(QUICK + "[grid]\nseeds = [5, 6]", "other.toml")
    with paused("run", grid, "--task", 0):
        assert command("run", grid, "--task", 1)[0] == 0
        for rival in ([grid, "--task", 0], [grid], [other, "--task", 0, "--out", "job-results"]):
            code, printed = command("run", *rival)
            assert (code, "Another run is writing" in printed) == (2, True)
    assert command("run", grid, "--task", 0)[0] == 0
    assert pd.read_csv("job-results/tasks.tsv", sep="\t")["finished"].all()
    assert "2 of 2 tasks are finished" in command("run", grid)[1]
    assert not list(here.rglob(".imagereg*"))


@pytest.mark.parametrize("kind", ["fit", "run"])
def test_at_no_moment_of_an_overwrite_are_two_fits_mixed(cohort, command, monkeypatch, kind):
    first, second = FIRST, SECOND
    if kind == "run":
        first = ["run", job(QUICK), "--out", "out"]
        second = ["run", job(QUICK.replace("exposure", "control1"), "b.toml"), *SECOND[-3:]]
    assert command(*first)[0] == 0
    seen = []

    def watched(move):
        def move_and_look(source, target):
            move(source, target)
            if any(Path(path).parent.name in ("out", "maps") for path in (source, target)):
                seen.append(fits_in("out"))

        return move_and_look

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    assert command(*second)[0] == 0
    assert {frozenset(terms) for terms in seen} == {
        frozenset({t}) for t in ("exposure", "control1")
    }


def test_a_fit_that_replaces_a_task_leaves_nothing_of_it(cohort, command):
    assert command("run", job(QUICK + "[grid]\nfolds = 2"), "--task", 0)[0] == 0
    assert command(*SECOND[:-2], "job-results/fold-0", "--overwrite")[0] == 0
    assert not [name for name in contents("job-results/fold-0") if "predict" in name]
    assert command("run", "job.toml", "--task", 0)[0] == 2


CONTENDER = """
import os, pathlib, sys
from imagereg.runtime.messages import InputError
from imagereg.workflow.claims import claiming
open(f"ready-{os.getpid()}", "w").close()
sys.stdin.read()
held = 0
while held < 50:
    try:
        with claiming(pathlib.Path("deep/out")):
            os.mkdir("inside")
            held += 1
            os.rmdir("inside")
    except InputError as error:
        assert "Another run" in str(error), error
"""


def test_processes_that_race_for_a_folder_never_hold_it_together(here):
    command = [sys.executable, "-c", CONTENDER]
    racers = [subprocess.Popen(command, stdin=subprocess.PIPE) for _ in range(4)]
    try:
        for racer in racers:
            wait_until(Path(f"ready-{racer.pid}").exists, racer)
    finally:
        for racer in racers:
            racer.stdin.close()
    assert [racer.wait() for racer in racers] == [0] * 4
