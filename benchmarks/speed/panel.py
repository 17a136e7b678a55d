"""The panel study against a peer: our own plain version in NumPy and SciPy.

The peer does less. It uses the circulant statistics, fits from one start, takes every unit's largest event in each
round, and sizes the events jointly once. It runs only the first panels of each size, and its time is scaled up. Our
time also includes simulating the panels.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from benchmarks.speed.harness import Row, cold_and_warm, isolated, scaled, timed

SIZES = [(15, 280), (20, 300), (25, 320)]  # the paper's units and dates
CRITICAL_VALUE = 4.0  # the paper's
STD_ERRORS = np.array([0.07, 0.07, 0.05, 0.015])  # of ar, d, ma and the slope, at the smallest size
PEER_PANELS = 25  # of each size
MOST_EVENTS = 40  # four times as many as are planted


def ours(replicates):
    """The times to compile and to run; and the first panels of each size, with our estimates on them."""
    import jaxcredit as jc
    from jaxcredit.panel._analyses.study import blank_panel
    from jaxcredit.panel._kernels.replicates import simulate_panel

    compiling, running, studies = cold_and_warm(
        lambda: [jc.panel.study(units=units, length=length, replicates=replicates) for units, length in SIZES]
    )
    panels = []
    for units, length in SIZES:
        padded = jc.inference.replicate(simulate_panel, PEER_PANELS, blank_panel(units, length, 10.0))
        panels += zip(padded.values[:, :units, :length], padded.regressors[:, :units, 0, :length], strict=True)
    estimates = np.concatenate([study.estimates[:PEER_PANELS] for study in studies])
    return compiling, running, (panels, estimates)


class PeerFit(NamedTuple):
    objective: float  # ln Q + mean ln g
    point: np.ndarray  # ar, d and ma
    transfer: np.ndarray  # the process's transfer function at the positive Fourier frequencies
    slope: float
    variance: float

    @property
    def precision_eigenvalues(self):
        """1 / g, and zero at frequency zero."""
        return np.r_[0, np.abs(self.transfer) ** -2]


def whittle(y, x):
    length = y.shape[1]
    z = np.exp(-2j * np.pi * np.arange(1, length // 2 + 1) / length)
    y_transform, x_transform = np.fft.rfft([y, x])[..., 1:]
    yy = (y_transform.conj() * y_transform).real.sum(axis=0)
    xy = (x_transform.conj() * y_transform).real.sum(axis=0)
    xx = (x_transform.conj() * x_transform).real.sum(axis=0)

    def profile(point):
        ar, d, ma = point
        transfer = (1 - ma * z) / (1 - ar * z) * (1 - z) ** -d
        g = np.abs(transfer) ** 2
        slope = (xy / g).sum() / (xx / g).sum()
        variance = np.mean((yy - 2 * slope * xy + slope**2 * xx) / g) / y.size
        return PeerFit(np.log(variance) + np.log(g).mean(), point, transfer, slope, variance)

    bounds = [(-0.99, 0.99), (-0.49, 0.49), (-0.99, 0.99)]
    best = optimize.minimize(lambda point: profile(point).objective, [0.3, 0.0, -0.1], method="L-BFGS-B", bounds=bounds)
    return profile(best.x)


def pattern(kind, date, point, length):
    """The effect of a spike, a shock or a level shift of size one."""
    ar, d, ma = point
    lags = np.arange(1, length - date)
    response = signal.lfilter([1, -ma], [1, -ar], np.r_[1, np.cumprod((lags - 1 + d) / lags)])
    by_kind = [np.arange(length - date) == 0, response, np.ones(length - date)]
    return np.r_[np.zeros(date), by_kind[kind]]


def circulant_terms(residuals, fit):
    """The statistics' numerators by kind, unit and date, and their information by kind and date."""
    length = residuals.shape[1]
    transformed = np.fft.rfft(residuals)
    eigenvalues = fit.precision_eigenvalues
    first_row = np.fft.irfft(eigenvalues, length)
    spikes = np.fft.irfft(transformed * eigenvalues, length)
    shocks = np.fft.irfft(transformed * np.r_[0, 1 / fit.transfer], length)
    shifts = spikes[:, ::-1].cumsum(axis=1)[:, ::-1]
    shift_information = np.r_[np.inf, np.cumsum(2 * np.cumsum(first_row) - first_row[0])[::-1][1:]]
    information = np.array([np.full(length, first_row[0]), np.ones(length), shift_information])
    return np.array([spikes, shocks, shifts]), information


def detect(y, x):
    """The estimates of ar, d, ma and the slope, once the events are out."""
    length = y.shape[1]
    cleaned = y.copy()
    events = []
    while len(events) < MOST_EVENTS:
        fit = whittle(cleaned, x)
        numerators, information = circulant_terms(cleaned - fit.slope * x, fit)
        t = np.abs(numerators) / np.sqrt(information[:, None] * fit.variance)
        if t.max() <= CRITICAL_VALUE:
            break
        for unit in np.flatnonzero(t.max(axis=(0, 2)) > CRITICAL_VALUE):
            kind, date = np.unravel_index(t[:, unit].argmax(), t[:, unit].shape)
            size = numerators[kind, unit, date] / information[kind, date]
            cleaned[unit] -= size * pattern(kind, date, fit.point, length)
            events.append((unit, kind, date))

    cleaned = y.copy()
    eigenvalues = fit.precision_eigenvalues
    for unit in {unit for unit, _, _ in events}:
        design = np.array([pattern(kind, date, fit.point, length) for other, kind, date in events if other == unit])
        weighted = np.fft.irfft(np.fft.rfft(design) * eigenvalues, length)
        sizes, *_ = np.linalg.lstsq(weighted @ design.T, weighted @ (y[unit] - fit.slope * x[unit]))
        cleaned[unit] -= sizes @ design
    fit = whittle(cleaned, x)
    return np.r_[fit.point, fit.slope]


def peer(panels):
    """It compiles nothing."""
    return 0.0, *timed(lambda: np.array([detect(y, x) for y, x in panels]))


def compare(options, cores):
    our_run = isolated(ours, options.replicates, cores=cores)
    panels, our_estimates = our_run.answer
    peer_run = isolated(peer, panels, cores=cores[:1])
    differences = np.median(np.abs(our_estimates - peer_run.answer), axis=0)
    yield Row(
        f"three sizes of {options.replicates} panels",
        "ours in NumPy and SciPy",
        our_run,
        scaled(peer_run, options.replicates / PEER_PANELS / len(cores)),
        (differences < STD_ERRORS / 2).all(),
        f"on {len(panels)} panels ar, d, ma and the slope differ by {differences.round(4)} at the median",
    )
