"""A market as arrays: each date's legs as weights on the nodes of the price table."""

import numpy as np
from numpy.polynomial import chebyshev

from jaxcredit._base.machine import require_memory
from jaxcredit.cds._data.market import Market
from jaxcredit.cds._kernels.pricing.price_table import BEND, Dates, Quotes
from jaxcredit.cds._model.schedule import GAUSS_NODES, GAUSS_WEIGHTS, QUARTER
from jaxcredit.numerics.padding import pad, padded_length
from jaxcredit.numerics.special import chebyshev_nodes


def tabulate_market(market: Market) -> Quotes:
    spreads, loss = market.spreads.to_numpy(), 1 - market.recovery.to_numpy()
    first, coupons = market.coupon_plan()
    longest, highest = coupons.max() * QUARTER, 0.1 + 4 * np.nanmax(spreads / loss[:, None])
    demanding = (highest > 1.5) + (highest > 8)
    count = 16 + 10 * (longest > 12) + 8 * demanding
    require_memory(len(spreads) * (100 * coupons.max() + 64 * count * spreads.shape[1]), "Pricing", "fewer dates")

    nodes, to_coefficients = chebyshev_nodes(count)
    ends = first[:, None] + QUARTER * np.arange(coupons.max())
    periods = np.minimum(ends, QUARTER)
    times = np.concatenate([(ends - periods)[..., None] + periods[..., None] * GAUSS_NODES, ends[..., None]], axis=-1)
    discounts = (
        np.exp(-times * market.zero_yields(times.reshape(len(times), -1)).reshape(times.shape)) * periods[..., None]
    )
    protection, premium = np.empty((2, *coupons.shape, count))
    derivative = chebyshev.chebder(to_coefficients)
    for phase in np.unique(first):
        rows = np.flatnonzero(first == phase)
        roots = np.sqrt(times[rows[0]] / longest)
        slopes = chebyshev.chebvander(2 * roots[:, :-1] - 1, count - 2) @ derivative / (longest * roots[:, :-1, None])
        values = chebyshev.chebvander(2 * roots[:, -1] - 1, count - 1) @ to_coefficients
        included = np.arange(coupons.max()) < coupons[rows][..., None]
        protection[rows] = included @ np.einsum("tqg,qgj->tqj", discounts[rows, :, :-1] * GAUSS_WEIGHTS, slopes)
        premium[rows] = (included * discounts[rows, None, :, -1]) @ values
    annuity = np.take_along_axis(discounts[..., -1].cumsum(axis=1), coupons - 1, axis=1)

    seen, last = ~np.isnan(spreads), np.minimum(np.arange(padded_length(len(spreads))), len(spreads) - 1)
    columns = (
        pad(np.log(np.where(seen, spreads, 1.0)), 0.0),
        pad(seen, False),
        (protection * loss[:, None, None])[last],
        premium[last],
        annuity[last],
        pad(np.ones(len(spreads), dtype=bool), False),
    )
    dates = Dates(*(np.ascontiguousarray(np.moveaxis(column, 0, -1)) for column in columns))
    intensities = BEND * np.expm1((chebyshev_nodes(12 + 6 * demanding)[0] + 1) / 2 * np.log1p(highest / BEND))
    # A vague prior for the first intensity, on the scale of the first quote. The node at time zero holds nothing.
    level = spreads[seen][0] / loss[0]
    dates = dates._replace(protection=dates.protection[:, 1:], premium=dates.premium[:, 1:])
    start = np.array([level, (level + 1e-3) ** 2])
    return Quotes(dates, longest * ((nodes[1:] + 1) / 2) ** 2, intensities, np.array(market.dt), start)
