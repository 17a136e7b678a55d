"""What `io` offers the other packages of jaxcredit, beyond its public names. It may change in any release."""

from jaxcredit.io._saved.archive import load, save, to_bytes

__all__ = ["load", "save", "to_bytes"]
