"""The default sampler against the paper's scheme and NumPyro's NUTS, and the auxiliary filter against a bootstrap one.

The paper's scheme and the NumPy filter are our own. NUTS gets our pricing, the clock integrated out, a start inside
the posterior and its variances as the mass matrix. Set-up counts the start, compilation and warm-up. The samplers
run on 250 dates: ours for 20,000 draws or more, and each until its ESS is 100 or for five minutes. The quotes are
simulated at the paper's estimates for Ford, since on real ones neither peer came near that ESS. So are the filters'.
"""

import time

import numpy as np
import pandas as pd

from benchmarks.speed.harness import Row, cold_and_warm, isolated, scaled, timed
from jaxcredit.cds._data.tabulation import tabulate_market

WANTED_ESS, WANTED_VARIANCE, FILTER_RUNS = 400, 0.01, 40
FORD = (0.004147, 0.3299, -0.6419, 0.339, 7.5902, 0.1801)
SAMPLED_DATES, LEAST_ESS, MOST_SECONDS, NUTS_WARMUP = 250, 100, 300, 300


def simulated(length):
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._data.preparation import prepare

    jc.configure(cache=False)
    spreads = jc.cds.TimeChangedCIR(*FORD).simulate(jax.random.key(0), length, start=0.05).spreads
    return prepare(spreads, {"maturities": [1, 2, 3, 5, 7, 10]})


def described(draws):
    """The mean, variance and effective sample size of each column."""
    import arviz

    return draws.mean(axis=0), draws.var(axis=0), np.array([float(arviz.ess(column[None])) for column in draws.T])


def enough(draws, seconds):
    return seconds > MOST_SECONDS or described(draws)[2].min() >= LEAST_ESS


def chain(sampler, chunks, start):
    began = time.perf_counter()
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._analyses.fit import rough_fit
    from jaxcredit.cds._data.tabulation import tabulate_market
    from jaxcredit.cds._kernels.sampling import adaptation, chain_runs

    market = simulated(SAMPLED_DATES)
    quotes = tabulate_market(market)
    model = rough_fit(market, quotes, True) if start is None else jc.cds.TimeChangedCIR(*start)
    job = chain_runs.Job(
        jax.random.key(0), quotes, jc.cds.Priors(), np.arange(len(quotes.dates.live)) % 2.0, sampler, 16
    )
    run = chain_runs.begin(adaptation.start_chains(jax.random.key(1), model, quotes, 1, True), quotes)
    for _ in range(job.warmup_chunks):
        run = chain_runs.advance(run, job)
    set_up, seconds = time.perf_counter() - began, 0.0
    while not seconds or not enough(np.concatenate(run.draws, axis=1)[0], seconds):
        for _ in range(chunks):
            spent, run = timed(lambda run=run: chain_runs.advance(run, job))
            seconds += spent
    draws = np.concatenate(run.draws, axis=1)[0]
    return set_up, seconds, (described(draws), draws, run.paths[:, 0])


def nuts(draws, paths):
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    import jaxcredit as jc
    from jaxcredit.cds._kernels.pricing import price_table
    from jaxcredit.processes._clock import step_log_density

    market, priors = simulated(SAMPLED_DATES), jc.cds.Priors()
    quotes, length = tabulate_market(market), len(market.spreads)
    logged = np.arange(6) != 2

    def natural(position):
        return jnp.where(logged, jnp.exp(position[..., :6]), position[..., :6])

    def potential(position):
        model, path = jc.cds.TimeChangedCIR(*natural(position)), position[6:]
        table = price_table.tabulate_model(model, quotes, True)
        errors = price_table.path_errors(table, quotes, jnp.pad(path, (0, len(quotes.dates.live) - length)))
        total = step_log_density(jnp.diff(path), *model._local(path[:-1]), quotes.dt, model.alpha).sum()
        total -= (path[0] - quotes.start[0]) ** 2 / quotes.start[1] / 2
        total -= ((errors**2).sum() / 2 + priors.noise[1]) / model.noise**2
        total -= (quotes.dates.seen.sum() + 2 * priors.noise[0]) * position[5]
        total += position[1] - (model.kappa_p / priors.kappa_p[1]) ** 2 / 2
        return -total - priors._log_density(position[np.array([0, 2, 3, 4])])

    free = np.where(logged, np.log(np.abs(draws)), draws)
    variances = np.r_[free.var(axis=0), paths[:, :length].var(axis=0)]
    begin, step = hmc(potential_fn=potential)
    options = {"step_size": 0.01, "inverse_mass_matrix": variances, "adapt_mass_matrix": False, "max_tree_depth": 8}
    state = begin(jnp.r_[free[-1], paths[-1, :length]], NUTS_WARMUP, rng_key=jax.random.key(0), **options)
    compiling, step = timed(lambda: jax.jit(step).lower(state).compile())
    seconds, kept = [], []
    while len(kept) % 1000 or not kept or not enough(np.array(kept[NUTS_WARMUP:]), sum(seconds)):
        spent, state = timed(lambda state=state: jax.block_until_ready(step(state)))
        seconds.append(spent)
        kept.append(np.asarray(state.z[:6]))
    found = described(np.asarray(natural(np.array(kept[NUTS_WARMUP:]))))
    return compiling + sum(seconds[:NUTS_WARMUP]), sum(seconds[NUTS_WARMUP:]), (found,)


def auxiliary(particles, runs):
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._kernels.filtering import particle_filters
    from jaxcredit.cds._kernels.pricing import price_table

    quotes, model = tabulate_market(simulated(500)), jc.cds.TimeChangedCIR(*FORD)

    def once(seed=0):
        return float(
            particle_filters.auxiliary_filter(jax.random.key(seed), model, quotes, particles, True).log_likelihood.sum()
        )

    compiling = cold_and_warm(once)[0] if runs > 1 else 0.0
    seconds, values = timed(lambda: [once(seed) for seed in range(runs)])
    return compiling, seconds / runs, (values, quotes, np.asarray(price_table.tabulate_model(model, quotes, True)))


def bootstrap(quotes, table, particles):
    mu, kappa, _, sigma, alpha, noise = FORD
    dt, highest, dates = float(quotes.dt), quotes.intensities[-1], quotes.dates
    protection, premium = (np.einsum("mjt,jk->tmk", weights, table) for weights in (dates.protection, dates.premium))

    def once(seed):
        rng, total = np.random.default_rng(seed), 0.0
        level = rng.normal(quotes.start[0], quotes.start[1] ** 0.5, particles)
        for t in np.flatnonzero(dates.live):
            place = 2 * np.log1p(np.clip(level, 0, highest) / 0.1) / np.log1p(highest / 0.1) - 1
            basis, seen = np.polynomial.chebyshev.chebvander(place, table.shape[1] - 1).T, dates.seen[:, t]
            spreads = protection[t, seen] @ basis / (dates.annuity[seen, t, None] - premium[t, seen] @ basis)
            logs = -((dates.log_spreads[seen, t, None] - np.log(spreads)) ** 2).sum(axis=0) / noise**2 / 2
            weights = np.exp(logs - logs.max())
            total += logs.max() + np.log(weights.mean()) - seen.sum() * np.log(2 * np.pi * noise**2) / 2
            places = (rng.random() + np.arange(particles)) / particles
            level = level[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), places)]
            elapsed = rng.wald(dt, alpha * dt**2, particles)
            shocks = sigma * np.sqrt(np.maximum(level, 1e-5) * elapsed) * rng.standard_normal(particles)
            level = level + (mu - kappa * level) * elapsed + shocks
        return total

    seconds, values = timed(lambda: [once(seed) for seed in range(FILTER_RUNS)])
    return 0.0, seconds / FILTER_RUNS, values


def compare(options, cores):
    cores = cores[-1:]  # one chain, and one filter, use one core
    mine = isolated(chain, "guided", 400, None, cores=cores)
    (mean, variance, ess), draws, paths = mine.answer
    peers = {
        "the paper's scheme": isolated(chain, "paper", 120, mean, cores=cores),
        "NumPyro's NUTS": isolated(nuts, draws, paths, cores=cores),
    }
    for name, theirs in peers.items():
        other, _, other_ess = theirs.answer[0]
        gap = np.abs(mean - other) / np.sqrt(variance * (1 / ess + 1 / other_ess))
        yield Row(
            f"{WANTED_ESS} effective draws of the worst parameter, on {SAMPLED_DATES} dates",
            name,
            scaled(mine, WANTED_ESS / ess.min()),
            scaled(theirs, WANTED_ESS / other_ess.min()),
            gap.max() < 4,
            f"means differ by at most {gap.max():.1f} Monte Carlo errors; ESS {ess.round()} and {other_ess.round()}",
            other_ess.min() >= LEAST_ESS,
        )

    yield compare_filters(cores)


def compare_filters(cores):
    mine = isolated(auxiliary, 1500, FILTER_RUNS, cores=cores)
    theirs = isolated(bootstrap, *mine.answer[1:], 10_000, cores=cores)
    large = isolated(auxiliary, 100_000, 1, cores=cores)
    values = pd.DataFrame({"ours": mine.answer[0], "peer": theirs.answer})
    centres = values.mean() + values.var() / 2  # the likelihood is unbiased, so its log is low by half its variance
    return Row(
        f"a log-likelihood with variance {WANTED_VARIANCE} over 500 dates",
        "our NumPy bootstrap filter",
        scaled(mine, max(values["ours"].var() / WANTED_VARIANCE, 1)),  # fewer particles would not scale evenly
        scaled(theirs, values["peer"].var() / WANTED_VARIANCE),
        abs(centres.diff().iloc[1]) < 4 * np.sqrt(values.var().sum() / FILTER_RUNS),
        f"log-likelihoods {centres.round(2).tolist()}, deviations {values.std().round(3).tolist()}; 100,000 particles "
        f"give {large.answer[0][0]:.2f} in {large.run_seconds:.0f} s with compilation, and {large.peak_mb:.0f} MB",
    )
