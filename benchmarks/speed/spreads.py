"""The forward search against the same search written by us on statsmodels' state-space model.

The peer has the same blocks, starts, restarts, distance and limits on the parameters, and uses statsmodels' own
L-BFGS fit, at the loosest tolerance whose maxima are as high as ours. It runs the first few series, and its time is
scaled up. Our time also includes simulating the series.
"""

import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks.speed.harness import Row, cold_and_warm, isolated, scaled, timed

LENGTH = 60  # dates, as in the paper
PEER_SERIES = 4  # the peer is too slow to run them all
DT = 1 / 250
RESTART_SIZES = (15, 27)  # 25% and 45% of the dates, where our search also starts afresh
TOLERANCES = (1e10, 1e9, 1e8, 1e7)  # L-BFGS's factr; the last is its default
MATURITIES = np.array([3.0, 5.0, 7.0, 10.0])


def ours(replicates):
    import jax

    import jaxcredit as jc
    from jaxcredit.spreads._analyses.study import CASES, make_design
    from jaxcredit.spreads._analyses.subset_search import envelope_from
    from jaxcredit.spreads._kernels import search as search_kernels
    from jaxcredit.statespace.internal import EnvelopeSimulation

    def envelope():
        design = make_design("vasicek", 1, LENGTH, 0.0)
        return envelope_from(design.data, design.truth, design.schedule, EnvelopeSimulation(replicates, seed=0))

    compiling, running, _ = cold_and_warm(envelope)
    truth, data, schedule, padding = make_design("vasicek", 1, LENGTH, 0.0)
    series = jc.inference.replicate(lambda key: truth.simulate(key, len(padding)).spreads, PEER_SERIES)
    gaps = data.arrays().gaps
    traces = [jax.device_get(search_kernels.search(truth, spreads + padding, gaps, schedule)) for spreads in series]
    our_steps = [(trace.subsets[:, :LENGTH], trace.log_likelihood) for trace in traces]
    return compiling, running, (series[:, :LENGTH], schedule.blocks, np.hstack(CASES[1]), our_steps)


class Vasicek(MLEModel):
    def __init__(self, spreads):
        super().__init__(spreads, k_states=1)
        self["selection"] = np.eye(1)

    def transform_params(self, free):
        kappa = 1e-3 + 50 / (1 + np.exp(-free[1]))
        return np.r_[free[0] / 100, kappa, np.exp(free[2]), free[3], np.exp(free[4:])]

    def untransform_params(self, params):
        share = np.clip((params[1] - 1e-3) / 50, 1e-12, 1 - 1e-12)
        return np.r_[params[0] * 100, np.log(share / (1 - share)), np.log(params[2]), params[3], np.log(params[4:])]

    def update(self, params, **options):
        theta, kappa, sigma, premium, *noise = super().update(params, **options)
        loading = (1 - np.exp(-kappa * MATURITIES)) / kappa
        gamma = kappa**2 * (theta - sigma * premium / kappa) - sigma**2 / 2
        constant = gamma * (loading - MATURITIES) / kappa**2 - sigma**2 * loading**2 / (4 * kappa)
        decay = np.exp(-kappa * DT)
        self["design"] = (loading / MATURITIES)[:, None]
        self["obs_intercept"] = (-constant / MATURITIES)[:, None]
        self["obs_cov"] = np.diag(np.square(noise))
        self["transition"] = np.array([[decay]])
        self["state_intercept"] = np.array([[theta * (1 - decay)]])
        self["state_cov"] = np.array([[sigma**2 * (1 - decay**2) / (2 * kappa)]])
        self.ssm.initialize_known(np.array([theta]), np.array([[sigma**2 / (2 * kappa)]]))


def refit(spreads, subset, starts, tolerance):
    """The best fit to a subset: its parameters, its log-likelihood, and every date's standardised distance."""
    model = Vasicek(np.where(subset[:, None], spreads, np.nan))
    best = (-np.inf, starts[0])
    for start in starts:
        try:
            params = model.fit(start, disp=False, maxiter=60, factr=tolerance, return_params=True)
        except np.linalg.LinAlgError:
            continue
        best = max(best, (np.nan_to_num(model.loglike(params), nan=-np.inf), params), key=lambda pair: pair[0])
    value, params = best
    filtered = model.filter(params, return_ssm=True)
    loading = model["design"][:, 0] / params[4:]
    errors = (spreads - model["obs_intercept"].ravel()) / params[4:] - filtered.predicted_state[0, :-1, None] * loading
    variance = filtered.predicted_state_cov[0, 0, :-1]
    root = np.sqrt(1 + variance * (loading @ loading))
    errors -= np.outer(variance * (errors @ loading) / (root * (1 + root)), loading)
    scatter = errors[subset].T @ errors[subset] / (subset.sum() - 1)
    return params, value, ((errors @ np.linalg.pinv(scatter, hermitian=True)) * errors).sum(axis=1)


def search(spreads, blocks, anchor, tolerance):
    """The subset and its log-likelihood at each step of the peer's forward search."""
    masks = [np.isin(np.arange(LENGTH), block) for block in blocks]
    fits = [refit(spreads, mask, [anchor], tolerance) for mask in masks]
    best = np.argmin([np.median(distances) for _, _, distances in fits])
    params, _, _ = fits[best]
    subset = masks[best]
    record = []
    for size in range(subset.sum(), LENGTH + 1):
        starts = [params, anchor] if size in RESTART_SIZES else [params]
        params, value, distances = refit(spreads, subset, starts, tolerance)
        record.append((subset, value))
        subset = np.isin(np.arange(LENGTH), np.argsort(distances)[: size + 1])
    return record


def peer(series, blocks, anchor, tolerance):
    warnings.simplefilter("ignore")
    return 0.0, *timed(lambda: [search(spreads, blocks, anchor, tolerance) for spreads in series])


def compare(options, cores):
    mine = isolated(ours, options.replicates, cores=cores)
    series, blocks, anchor, our_steps = mine.answer
    for tolerance in TOLERANCES:
        theirs = isolated(peer, series, blocks, anchor, tolerance, cores=cores[:1])
        gaps = np.array(
            [
                values[step] - value
                for (subsets, values), record in zip(our_steps, theirs.answer, strict=True)
                for step, (subset, value) in enumerate(record)
                if (subsets[step] == subset).all()
            ]
        )
        if np.median(gaps) < 0.01:
            break
    yield Row(
        f"{options.replicates} forward searches of {LENGTH} dates",
        "ours on statsmodels",
        mine,
        scaled(theirs, options.replicates / PEER_SERIES / len(cores)),
        np.median(gaps) > -0.01 and gaps.mean() > -0.05,
        f"with factr {tolerance:.0e}, on the {len(gaps)} subsets that both searches visit, our log-likelihood is "
        f"higher by {gaps.mean():+.3f} on average and {np.median(gaps):+.3f} at the median; {(gaps > 0.01).sum()} "
        f"higher, {(gaps < -0.01).sum()} lower",
    )
