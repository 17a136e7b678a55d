"""The robust search's statistics against the manual's equations, written out one date at a time."""

import numpy as np
import pytest

from jaxcredit.spreads._kernels.episodes import ChangeDesign, scan_bad_quotes, scan_moves

ROWS = 80  # the shapes of the other robust tests, so that nothing new compiles
MATURITIES = 4
NU = 4


@pytest.fixture(scope="module")
def design():
    observed = np.ones((ROWS, MATURITIES), bool)
    ages = np.ones((ROWS, MATURITIES))
    observed[21, 2] = False
    ages[22, 2] = 2.0
    return ChangeDesign(observed, ages, decay=0.8 * np.eye(MATURITIES) + 0.04, rounding_variance=np.array(0.01))


@pytest.fixture(scope="module")
def innovations(design):
    values = np.random.default_rng(0).standard_t(5, (ROWS, MATURITIES))
    values[20:24] += effects(design, 3) @ [9.0, 12.0, 0.0, 7.0]
    values[35:37] += effects(design, 1) @ [0.0, 15.0, 0.0, 0.0]
    values[42:48] += effects(design, 5) @ [0.0, 0.0, 0.0, -20.0]
    values[50:54] += 3
    return values * design.observed


def effects(design, length):
    """M(0) to M(L)."""
    identity = np.eye(MATURITIES)
    return np.array([identity, *[identity - design.decay] * (length - 1), -design.decay])


def log_kernel(distance, count):
    return -(NU + count) / 2 * np.log1p(distance / NU)


def precisions(scatter, design):
    result = np.zeros_like(scatter)
    for row, observed in enumerate(design.observed):
        cells = np.ix_(observed, observed)
        result[row][cells] = np.linalg.inv(
            (scatter[row] * np.sqrt(np.outer(design.ages[row], design.ages[row])))[cells]
        )
    return result


def squared_distances(values, precision):
    return np.einsum("ti,tij,tj->t", values, precision, values)


def test_the_local_scatter(innovations, design):
    rows_apart = abs(np.arange(ROWS) - np.arange(ROWS)[:, None])
    long_weights = np.where(rows_apart > 0, 0.985**rows_apart, 0)
    short_weights = np.where(rows_apart > 0, 0.85**rows_apart, 0)
    counts = design.observed.sum(axis=1)
    n = long_weights @ design.observed
    one_gap = innovations / np.sqrt(design.ages)
    sizes = abs(innovations).sum(axis=1) / counts

    w = 1 / (2 + (sizes / (5 * np.median(sizes))) ** 2)
    c = np.ones(ROWS)
    for _ in range(5):
        shape = np.einsum("ts,si,sj->tij", long_weights * w / c, one_gap, one_gap) / np.sqrt(n[:, None] * n[..., None])
        scatter = c[:, None, None] * shape * (1 + 0.01 * np.eye(4)) + 2 * design.rounding_variance * np.eye(4)
        delta = squared_distances(innovations, precisions(scatter, design))
        w = (NU + counts) / (NU + delta)
        c = (short_weights @ (w * delta * c) + 5 * MATURITIES) / (short_weights @ counts + 5 * MATURITIES)
    np.testing.assert_allclose(scan_bad_quotes(innovations, design).scatter, scatter, rtol=1e-6)


@pytest.mark.parametrize(("first", "length", "candidate"), [(20, 3, MATURITIES), (20, 3, 1), (35, 1, 1), (42, 5, 3)])
def test_the_evidence_for_a_bad_quote(innovations, design, first, length, candidate):
    scan = scan_bad_quotes(innovations, design)
    rows = slice(first, first + length + 1)
    v = innovations[rows]
    precision = precisions(np.asarray(scan.scatter), design)[rows]
    M = effects(design, length)
    penalty = np.log(length)
    if candidate < MATURITIES:
        column = M[:, :, candidate]
        size = np.einsum("ti,tij,tj", column, precision, v) / squared_distances(column, precision).sum()
        error = size * np.eye(MATURITIES)[candidate]
    else:
        error, *_ = np.linalg.lstsq(np.vstack(M), v.ravel())
        penalty += 0.8 * MATURITIES

    counts = design.observed[rows].sum(axis=1)
    before = log_kernel(squared_distances(v, precision), counts).sum()
    after = log_kernel(squared_distances(v - M @ error, precision), counts).sum()
    assert after - before > penalty
    assert scan.evidence[length - 1, first, candidate] == pytest.approx(after - before - penalty)


@pytest.mark.parametrize("length", [1, 4, 10])
def test_the_evidence_for_a_move(innovations, design, length):
    one_gap = np.where(design.observed, innovations / np.sqrt(design.ages), np.nan)
    typical_squares = np.nanmedian(one_gap**2, axis=0) + design.rounding_variance
    x = np.nanmean(one_gap / np.sqrt(typical_squares), axis=1)
    floor = 2 * design.rounding_variance * (1 / typical_squares).sum() / MATURITIES**2
    average = np.median(x[:60] ** 2) / 0.55
    for change in x[:50]:
        average = 0.9 * average + 0.1 * change**2 * (NU + 1) / (NU + change**2 / (average + floor))

    z = x[50 : 50 + length] / np.sqrt(average + floor)
    expected = (log_kernel((z - z.mean()) ** 2, 1) - log_kernel(z**2, 1)).sum()
    assert expected > 0
    assert scan_moves(innovations, design).evidence[length - 1, 50] == pytest.approx(expected)
