"""The covariates and the exposure on the dates to forecast."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.names import find_name
from jaxcredit._base.notes import warn
from jaxcredit.defaults._data.counts import CountData, align, align_exposure

MAX_STEPS = 1000


def extended(data: CountData, future: pd.Index, covariates: Any, exposure: Any, link: str) -> tuple[Any, ...]:
    """The model's arrays, continued over the future dates with missing counts."""
    if (covariates is not None and data.covariates is None) or (exposure is not None and data.exposure is None):
        raise InputError("This fit was made without covariates or exposure, so its forecast cannot take them.")
    counts = pd.Series(np.r_[data.counts.to_numpy(), np.full(len(future), np.nan)])
    table = None if data.covariates is None else _continued(data.covariates, covariates, future, "covariates")
    if data.exposure is None:
        return CountData(counts, table, None).arrays()
    sizes = align_exposure(_continued(data.exposure.to_frame(), exposure, future, "exposure"), counts.index)
    if link == "logit" and (sizes % 1).any():
        raise InputError("The exposure of binomial counts must be whole numbers of firms.")
    return CountData(counts, table, sizes).arrays(link, usual=data.exposure.mean())


def _continued(past: pd.DataFrame, given: Any, future: pd.Index, name: str) -> pd.DataFrame:
    """Past and future values in one table, numbered by row."""
    coming = pd.DataFrame(np.nan, future, past.columns)
    if isinstance(given, pd.DataFrame):
        given = given[[find_name(column, given.columns, "column") for column in past.columns]]
    if given is not None:
        values = align(given, future, name, complete=False)
        if values.shape[1] != past.shape[1]:
            raise InputError(f"The fit has {past.shape[1]} columns of {name}, but {values.shape[1]} are given.")
        coming = values.set_axis(past.columns, axis=1)
    if (unknown := coming.isna().any(axis=1)).any():
        warn(
            DataWarning(
                f"The forecast holds the {name} at the last known value from {calendars.iso(unknown.idxmax())}."
            )
        )
    return pd.concat([past, coming], ignore_index=True).ffill()
