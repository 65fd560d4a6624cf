"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# In seconds.
_PATIENCE = 2.0

Tick = Callable[[int], None]
"""Called before each pass over the data, with the number of rows in it."""


def silent(rows: int) -> None:
    pass


@contextmanager
def progress_bar(shown: bool | None, label: str) -> Iterator[Tick]:
    """How many passes a fit needs is not known beforehand, so the bar counts them.

    With `shown` None, it appears on a terminal or in a notebook once the work has proved long.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if shown is None else shown):
        yield silent
        return
    from tqdm import tqdm

    form, delay = "{desc}: pass {n} [{elapsed}{postfix}]", 0 if shown else _PATIENCE
    with tqdm(desc=label, bar_format=form, leave=False, delay=delay) as bar:

        def tick(rows: int) -> None:
            bar.set_postfix_str(f"over {rows:,} samples", refresh=False)
            bar.update()

        yield tick
