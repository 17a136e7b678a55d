"""The covariates and the exposure on the dates to forecast."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import DataWarning, InputError
from jaxcredit._base.names import find_name
from jaxcredit._base.notes import warn
from jaxcredit._base.types import Array
from jaxcredit.defaults._data.counts import CountData, align, align_exposure
from jaxcredit.defaults._model.count_laws import Link
from jaxcredit.defaults._model.records import CountArrays

MAX_STEPS = 1000  # of a forecast. Every simulated path is kept in memory


def arrays_with_future(
    data: CountData,
    future: pd.Index,
    covariates: pd.DataFrame | Array | None,
    exposure: pd.Series | Array | None,
    link: Link,
) -> CountArrays:
    """The model's arrays, continued over the `future` dates with missing counts and the given covariates and exposure.

    A value that is not given stays at the last known one, with a warning.
    """
    if (covariates is not None and data.covariates is None) or (exposure is not None and data.exposure is None):
        raise InputError("This fit was made without covariates or exposure, so its forecast cannot take them.")
    all_counts = pd.Series(np.concatenate([data.counts.to_numpy(), np.full(len(future), np.nan)]))

    all_covariates = None
    if data.covariates is not None:
        all_covariates = _continued(data.covariates, covariates, future, "covariates")

    all_exposure = None
    if data.exposure is not None:
        continued = _continued(data.exposure.to_frame(), exposure, future, "exposure")
        all_exposure = align_exposure(continued, all_counts.index)
        if link == "logit" and (all_exposure % 1).any():
            raise InputError("The exposure of binomial counts must be whole numbers of firms.")
    return CountData(all_counts, all_covariates, all_exposure).arrays(link, fitted_on=data)


def _continued(past: pd.DataFrame, given: pd.DataFrame | Array | None, future: pd.Index, name: str) -> pd.DataFrame:
    """Past and future values in one table, numbered by row."""
    if isinstance(given, pd.DataFrame):
        given = given[[find_name(column, given.columns, "column") for column in past.columns]]
    if given is None:
        coming = pd.DataFrame(np.nan, future, past.columns)
    else:
        coming = align(given, future, name, allow_missing=True)
        if coming.shape[1] != past.shape[1]:
            raise InputError(f"The fit has {past.shape[1]} columns of {name}, but {coming.shape[1]} are given.")
        coming = coming.set_axis(past.columns, axis=1)

    unknown = coming.isna().any(axis=1)
    if unknown.any():
        first_unknown = calendars.iso(unknown.idxmax())
        warn(DataWarning(f"The forecast holds the {name} at the last known value from {first_unknown}."))
    return pd.concat([past, coming], ignore_index=True).ffill()
