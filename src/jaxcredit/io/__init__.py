"""Users' files as labelled pandas objects. Each reader logs what it read to the `jaxcredit` logger, at INFO."""

from jaxcredit.io._series import read_columns, read_counts, read_events

__all__ = ["read_columns", "read_counts", "read_events"]
