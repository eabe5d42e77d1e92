"""`imagereg report`."""

from argparse import Namespace

from imagereg.messages import require_between
from imagereg.models.dispatch import report
from imagereg.results.store import load
from imagereg.workflow.output import claim_folder, write_views


def run(options: Namespace) -> None:
    require_between("--fdr", options.fdr, 0, 1)
    alone = options.out.suffix == ".html"
    page = options.out if alone else options.out / "report.html"
    claim_folder(page.parent, (page.name,) if alone else (page.name, "maps"), options.overwrite)
    idata = load(options.fit / "fit.nc" if options.fit.is_dir() else options.fit)
    if alone:
        report(idata, page, fdr=options.fdr)
    else:
        write_views(idata, options.out, options.fdr)
    print(f"Wrote {page}")
