"""One HTML file in which to scroll through a fit."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from switchsde._app.export.results import Result, Smoothed
from switchsde._base.atomic import written
from switchsde._base.errors import InputError
from switchsde._infer.posterior import Posterior
from switchsde._results.result import Fit


def view(
    source: Fit | Posterior | Iterable[Posterior], path: str | PathLike[str], *, overwrite: bool = False
) -> Path:
    """Writes a page that shows the data, the modes and the model, and returns its path.

    The page needs no server and no network.

    Args:
        source: a fit that has its data, a posterior, or posteriors under one model.
        path: ending in ``.html``.
        overwrite: replace a file of that name.
    """
    target = page_path(path)
    write_page(source if isinstance(source, Fit) else _smoothed(source), target, overwrite=overwrite)
    return target


def page_path(path: str | PathLike[str]) -> Path:
    """A browser opens a file by its suffix."""
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the page needs the name of a file that ends in .html, not {str(path)!r}")
    return Path(path).expanduser()


def write_page(result: Result, path: Path, *, overwrite: bool = False) -> None:
    # It imports matplotlib, which takes longer than many a fit.
    from switchsde._app.view.page import page

    with written(path, overwrite=overwrite) as file:
        file.writelines(page(result))


def _smoothed(source: Posterior | Iterable[Posterior]) -> Smoothed:
    posteriors = list(source) if isinstance(source, Iterable) else [source]
    if not posteriors or not all(isinstance(one, Posterior) for one in posteriors):
        raise InputError(
            f"a page shows a Fit, a Posterior or a list of posteriors, not this {type(source).__name__}; "
            "open a saved fit with switchsde.load, and give a selection's best"
        )
    model = posteriors[0].model
    if any(one.model != model for one in posteriors):
        raise InputError(
            "the posteriors are under different models; write a page for each, or view their fit"
        )
    return Smoothed(model, None, posteriors, sum(one.log_likelihood for one in posteriors), ())
