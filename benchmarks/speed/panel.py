"""The panel study against our own plain NumPy and SciPy version, and a large panel's time and memory.

The peer does less: it uses the circulant statistics, fits from one start, takes every unit's largest event in each
round, and sizes the events jointly once. It runs
the first panels of each size, and its time is scaled up. Our time also includes simulating the panels.
"""

import numpy as np
from scipy import optimize, signal

from benchmarks.speed.harness import Row, cold_and_warm, isolated, scaled, timed

SIZES, PEER_PANELS, CRITICAL = [(15, 280), (20, 300), (25, 320)], 25, 4.0


def ours(replicates):
    import jaxcredit as jc
    from jaxcredit.panel._analyses.study import blank_panel
    from jaxcredit.panel._kernels.replicates import simulate_panel

    compiling, running, studies = cold_and_warm(
        lambda: [jc.panel.study(units=units, length=length, replicates=replicates) for units, length in SIZES]
    )
    panels = [jc.inference.replicate(simulate_panel, PEER_PANELS, blank_panel(*size, 10.0)) for size in SIZES]
    estimates = np.concatenate([study.estimates[:PEER_PANELS] for study in studies])
    return (
        compiling,
        running,
        (
            [
                (each.values[:, :n, :t], each.regressors[:, :n, 0, :t])
                for each, (n, t) in zip(panels, SIZES, strict=True)
            ],
            estimates,
        ),
    )


def whittle(y, x):
    length = y.shape[1]
    angles = 2 * np.pi * np.arange(1, length // 2 + 1) / length
    unit, (wy, wx) = np.exp(-1j * angles), np.fft.rfft([y, x])[..., 1:]
    yy, xy, xx = ((a.conj() * b).real.sum(axis=0) for a, b in ((wy, wy), (wx, wy), (wx, wx)))

    def profile(point):
        transfer = (1 - point[2] * unit) / (1 - point[0] * unit) * (1 - unit) ** -point[1]
        shape = np.abs(transfer) ** 2
        slope = (xy / shape).sum() / (xx / shape).sum()
        variance = np.mean((yy - 2 * slope * xy + slope**2 * xx) / shape) / y.size
        return np.log(variance) + np.log(shape).mean(), transfer, slope, variance

    bounds = [(-0.99, 0.99), (-0.49, 0.49), (-0.99, 0.99)]
    point = optimize.minimize(lambda p: profile(p)[0], [0.3, 0.0, -0.1], method="L-BFGS-B", bounds=bounds).x
    return point, *profile(point)[1:]


def pattern(kind, date, point, length):
    lags = np.arange(1, length - date)
    response = signal.lfilter([1, -point[2]], [1, -point[0]], np.r_[1, np.cumprod((lags - 1 + point[1]) / lags)])
    return np.r_[np.zeros(date), [np.arange(length - date) == 0, response, np.ones(length - date)][kind]]


def detect(y, x):
    cleaned, events, length = y.copy(), [], y.shape[1]
    while len(events) < 40:
        point, transfer, slope, variance = whittle(cleaned, x)
        inverse, spectrum = np.r_[0, np.abs(transfer) ** -2], np.fft.rfft(cleaned - slope * x)
        weighted, lagged = np.fft.irfft(spectrum * inverse, length), np.fft.irfft(inverse, length)
        innovations = np.fft.irfft(spectrum * np.r_[0, 1 / transfer], length)
        products = np.array([weighted, innovations, weighted[:, ::-1].cumsum(axis=1)[:, ::-1]])
        shifts = np.r_[np.inf, np.cumsum(2 * np.cumsum(lagged) - lagged[0])[::-1][1:]]
        information = np.array([np.full(length, lagged[0]), np.ones(length), shifts])[:, None]
        scores = np.abs(products) / np.sqrt(information * variance)
        if scores.max() <= CRITICAL:
            break
        for unit in np.flatnonzero(scores.max(axis=(0, 2)) > CRITICAL):
            kind, date = np.unravel_index(scores[:, unit].argmax(), scores[:, unit].shape)
            size = products[kind, unit, date] / information[kind, 0, date]
            cleaned[unit] -= size * pattern(kind, date, point, length)
            events.append((unit, kind, date))
    cleaned = y.copy()
    for unit in {event[0] for event in events}:
        design = np.array([pattern(kind, date, point, length) for own, kind, date in events if own == unit])
        filtered = np.fft.irfft(np.fft.rfft(design) * inverse, length)
        cleaned[unit] -= np.linalg.lstsq(filtered @ design.T, filtered @ (y[unit] - slope * x[unit]))[0] @ design
    point, _, slope, _ = whittle(cleaned, x)
    return np.r_[point, slope]


def peer(panels):
    return 0.0, *timed(lambda: np.array([detect(y, x) for ys, xs in panels for y, x in zip(ys, xs, strict=True)]))


def compare(options, cores):
    mine = isolated(ours, options.replicates, cores=cores)
    theirs = isolated(peer, mine.answer[0], cores=cores[:1])
    gap = np.median(np.abs(mine.answer[1] - theirs.answer), axis=0)
    yield Row(
        f"three sizes of {options.replicates} panels",
        "ours in NumPy and SciPy",
        mine,
        scaled(theirs, options.replicates / PEER_PANELS / len(cores)),
        (gap < np.array([0.07, 0.07, 0.05, 0.015]) / 2).all(),  # half of each estimate's standard error
        f"on {len(theirs.answer)} panels ar, d, ma and the slope differ by {gap.round(4)} at the median",
    )
