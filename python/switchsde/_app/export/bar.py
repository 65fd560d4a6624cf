"""Progress through work of a known size."""

from collections.abc import Iterator
from contextlib import contextmanager

from switchsde._base.progress import Tick, silent


@contextmanager
def count_bar(shown: bool, unit: str, total: int) -> Iterator[Tick]:
    if not shown:
        yield silent
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=total > 9999, leave=False) as bar:

        def tick(count: int) -> None:
            bar.update(count)

        yield tick
