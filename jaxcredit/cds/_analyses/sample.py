"""The posterior of the intensity model."""

import dataclasses
from pathlib import Path
from typing import Any, Unpack

import jax.random as jr
import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_choice, require_whole
from jaxcredit._base.errors import FitError
from jaxcredit._base.files import PathLike, require_writable
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit.cds._analyses.fit import is_clocked, rough_fit
from jaxcredit.cds._data.by_date import short_rate_changes
from jaxcredit.cds._data.market import Market, MarketOptions
from jaxcredit.cds._data.preparation import prepare
from jaxcredit.cds._data.tabulation import on_fine_table, require_right_prices, tabulate_market
from jaxcredit.cds._kernels.pricing.price_table import Quotes, fitted_spreads
from jaxcredit.cds._kernels.sampling import adaptation, chain_runs
from jaxcredit.cds._kernels.sampling.chain_runs import CHUNK, Job, Run
from jaxcredit.cds._kernels.sampling.gaussian_paths import Kernels
from jaxcredit.cds._kernels.sampling.gibbs import State, Tuning
from jaxcredit.cds._model.intensity import TimeChangedCIR
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior, calendar_intensities
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import KEPT_PATHS, Checkpoint, StatePaths, posterior_fields
from jaxcredit.inference.internal_kernels import map_parameters, sequential_work
from jaxcredit.numerics.padding import pad

WARMUP = 800
_FIRST_LOOK, _MOST_DRAWS = 1000, 16_000  # a chain, when the number is left to the diagnostics
_CHECKS = pd.MultiIndex.from_tuples(
    [
        *((residual, moment) for residual in ("pricing errors", "innovations") for moment in chain_runs.MOMENTS),
        ("innovations", "correlation with the clock"),
        ("innovations", "correlation with short-rate changes"),
    ],
    names=["residual", "statistic"],
)


def sample(
    spreads: Any,
    *,
    model: str = "time-changed",
    priors: Priors | None = None,
    short_rate: Any = None,
    sampler: str = "guided",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = WARMUP,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **market: Unpack[MarketOptions],
) -> IntensityPosterior:
    """Draw the parameters, the intensity and the clock from their posterior.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: "time-changed", or "cir" for an infinite alpha.
        priors: By default `Priors()`.
        short_rate: A series to correlate the innovations with; by default the curve's three-month yield.
        sampler: "guided", or "paper" for the paper's much slower scheme.
        chains: Independent chains, spread over the devices.
        draws: Draws kept from each chain. By default 1,000, doubled up to 16,000 until the diagnostics pass.
        warmup: Iterations spent on tuning each chain.
        seed: Sets every random number.
        checkpoint: A file that holds the run as it goes. The same call resumes from it.
        progress: Show a progress bar on standard error.
        market: `maturities` in years, if the column names do not give them. `rate`: a flat rate (0.03), a `Svensson`
            or `ZeroCurve`, a series of flat rates, or a table by date of Svensson parameters or zero yields.
            `recovery`: a share (0.4), or a series. `roll=False` if dated contracts do not end on the standard
            quarterly dates. `dt`: the years between rows, if the dates do not give them. `coupon`: if the quotes are
            points upfront, as decimals, the coupon that they are quoted at.
    """
    data = prepare(spreads, market)
    warn(*data.concerns())  # now, not after minutes of sampling
    settings = (priors or Priors(), sampler, chains, draws, warmup, seed)
    posterior = run_chains(data, model, short_rate, *settings, checkpoint=checkpoint, progress=progress)
    warn(*posterior._concerns()[len(data.cautions) :])
    return posterior


def run_chains(
    market: Market,
    model: str,
    short_rate: Any,
    priors: Priors,
    sampler: str,
    chains: int,
    draws: int | None,
    warmup: int,
    seed: int,
    *,
    checkpoint: PathLike | None,
    progress: bool,
) -> IntensityPosterior:
    require_choice(sampler, "sampler", chain_runs.SAMPLERS)
    require_whole(chains, "chains", 1, 256)
    require_whole(warmup, "warmup", 100)
    if draws is not None:
        require_whole(draws, "draws", CHUNK)
    clocked, (start_key, key) = is_clocked(model, market), jr.split(key_from(seed))
    require_memory(chains * (400 * (draws or _MOST_DRAWS) + 2000 * len(market.spreads)), "This run", "fewer draws")
    if checkpoint is not None:
        require_writable(Path(checkpoint).parent)
    job = Job(
        key,
        tabulate_market(market),
        priors,
        pad(short_rate_changes(market, short_rate), 0.0),
        sampler,
        -(-warmup // CHUNK),
    )
    keeper = Checkpoint(checkpoint, (job, model, chains))
    kept_level, kept = keeper.read() or (0, None)

    def on_table(quotes: Quotes, level: int) -> IntensityPosterior:
        if kept is not None and level == kept_level:
            run = _restored(kept)
        else:
            start = adaptation.start_chains(start_key, rough_fit(market, quotes, clocked), quotes, chains, clocked)
            run = chain_runs.begin(start, quotes)
        wanted = draws or _FIRST_LOOK
        with progress_bar(None, None, "draws", progress, desc=model, initial=int(run.chunks) * CHUNK) as shown:
            while True:
                shown.total = job.warmup_chunks * CHUNK + wanted
                while run.chunks * CHUNK < shown.total:
                    run = chain_runs.advance(run, job._replace(quotes=quotes))
                    _check_prices(run.states, market, quotes)
                    keeper.write_now_and_then((level, run))
                    shown.update(CHUNK)
                found = _parameters(run, wanted, clocked)
                if (
                    draws is not None
                    or wanted >= _MOST_DRAWS
                    or (found.converged and wanted + CHUNK > len(run.draws) * CHUNK)
                ):
                    break
                wanted *= 2
        keeper.write((level, run))
        return _posterior(found, run, market, quotes)

    with sequential_work("The sampler"):
        return on_fine_table(market, on_table, int(kept_level))


def _check_prices(states: State, market: Market, quotes: Quotes) -> None:
    """A chain can profit from the table's errors, so each is checked before it has gone far."""
    for chain in range(len(states.path)):
        state = State(*(part[chain] for part in states))
        if np.isfinite(state.point).all():
            require_right_prices(market, quotes, state.model(), state.path)


def _restored(saved: Any) -> Run:
    run = Run(*saved)
    tuning = Tuning(*run.tuning)
    return run._replace(states=State(*run.states), tuning=tuning._replace(kernels=Kernels(*tuning.kernels)))


def _parameters(run: Run, count: int, clocked: bool) -> Posterior:
    entries = np.concatenate(run.draws, axis=1)[:, :count]
    if not np.isfinite(np.delete(entries, 4, axis=-1)).all():
        raise FitError("A chain left the range of finite numbers. Check the quotes for errors, or tighten the priors.")
    parameter_map, model = map_parameters(TimeChangedCIR(*entries[0, 0]), [] if clocked else ["alpha"])
    return Posterior(
        **posterior_fields(parameter_map, model, entries), diverging=np.zeros(entries.shape[:2], dtype=bool)
    )


def _posterior(found: Posterior, run: Run, market: Market, quotes: Quotes) -> IntensityPosterior:
    length, checks = len(market.spreads), np.concatenate(run.checks, axis=1).reshape(-1, len(_CHECKS))
    paths, elapsed = np.maximum(run.paths[:, 0, :length], 0), run.paths[:, 1, :length] / market.dt
    means = run.sums[:, :length] / len(checks)
    calendar = calendar_intensities(found.model, np.vstack([means[0], *np.quantile(paths, [0.025, 0.975], axis=0)]))
    bands = np.quantile(elapsed, [0.025, 0.975], axis=0)
    states = {
        "business_intensity": means[0],
        **dict(zip(("intensity", "intensity_lower", "intensity_upper"), calendar, strict=True)),
        **dict(zip(("clock", "clock_lower", "clock_upper"), (means[1] / market.dt, *bands), strict=True)),
    }
    table = pd.DataFrame({"mean": checks.mean(axis=0), "std_dev": checks.std(axis=0)}, _CHECKS)
    if not np.isfinite(found.model.alpha):
        table = table.drop(_CHECKS[8])
    errors = np.log(market.spreads / np.asarray(fitted_spreads(found.model, quotes, pad(means[0], 0.0)))[:length])
    persistence = (errors * errors.shift()).stack().mean() / (errors**2).stack().mean()
    kept = _thinned({"business_intensity": paths, "clock": elapsed}, int(run.thinning), found, market.spreads.index)
    return IntensityPosterior(
        **vars(dataclasses.replace(found, _paths=kept)),
        states=pd.DataFrame(states, market.spreads.index),
        residual_checks=table.dropna(),
        _market=market,
        _error_persistence=float(np.nan_to_num(persistence)),
    )


def _thinned(looks: dict[str, np.ndarray], thinning: int, found: Posterior, dates: pd.Index) -> StatePaths:
    chains, count = found.diverging.shape
    numbers = np.arange(chain_runs.LOOK_EVERY - 1, count, chain_runs.LOOK_EVERY * thinning)
    kept = slice(0, len(numbers), -(-len(numbers) * chains // KEPT_PATHS))
    by_chain = {name: each.reshape(-1, chains, len(dates))[kept].swapaxes(0, 1) for name, each in looks.items()}
    return StatePaths(dates, numbers[kept], {name: each.astype(np.float32) for name, each in by_chain.items()})
