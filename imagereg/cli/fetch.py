"""`imagereg fetch`."""

from argparse import Namespace

from imagereg.datasets import fetch


def run(options: Namespace) -> None:
    cohort = fetch(options.name, options.folder, mirror=options.mirror)
    print(f"{cohort}\nFolder: {cohort.folder}")
