"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Tick = Callable[[int], None]
"""Called before each pass over the data, with the number of rows in it."""


def silent(rows: int) -> None:
    pass


@contextmanager
def progress_bar(shown: bool, label: str) -> Iterator[Tick]:
    """How many passes a fit needs is not known beforehand, so the bar counts them."""
    if not shown:
        yield silent
        return
    from tqdm import tqdm

    with tqdm(desc=label, bar_format="{desc}: pass {n} [{elapsed}{postfix}]", leave=False) as bar:

        def tick(rows: int) -> None:
            bar.set_postfix_str(f"over {rows:,} samples", refresh=False)
            bar.update()

        yield tick
