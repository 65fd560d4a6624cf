"""Tables hold each number as Python's own formatting writes it."""

import io

import numpy as np
import pytest

from switchsde._app.export.csv import write_numbers


def written(*columns):
    write_numbers(file := io.BytesIO(), columns)
    return file.getvalue().decode().splitlines()


@pytest.mark.parametrize("form", ["%.1g", "%.5g", "%.6g", "%.10g", "%.15g", "%.16g", "%.17g", "%.5f"])
def test_numbers_of_any_size_and_near_any_tie(form):
    rng, powers = np.random.default_rng(0), 10.0 ** np.arange(-320, 309)
    values = np.concatenate(
        [
            rng.normal(size=5000) * 10.0 ** rng.integers(-8, 18, 5000),
            rng.integers(2**63, size=3000).view(np.float64),
            *(powers, np.nextafter(powers, 0), np.nextafter(powers, np.inf), -powers * (1 - 1e-7)),
            *(np.arange(3000) * step for step in (1.5e-5, 0.5, 1 / 1024)),
            100_000.5 + np.arange(100),
            [0, -0.0, np.inf, -np.inf, np.nan],
        ]
    )
    assert written((values, form)) == [(form % value).replace("nan", "") for value in values.tolist()]


def test_columns_of_whole_numbers_and_flags_stand_side_by_side():
    pairs, flags = np.array([[0, -120], [10**12, 7]]), np.array([True, False])
    assert written((pairs, "%d"), (np.full(2, np.nan), "%.6g"), (flags, "%d")) == [
        "0,-120,,1",
        "1000000000000,7,,0",
    ]
