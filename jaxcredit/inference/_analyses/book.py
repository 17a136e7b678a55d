"""One analysis for each name in a book."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

from jaxcredit._base.errors import JaxcreditWarning, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit.inference._analyses.workers import run_each


class BookResults(NamedTuple):
    results: dict[Any, Any]  # by name, in the book's order
    failures: dict[Any, str]  # by name, why there is no result


def run_book(
    analysis: Callable[..., Any],
    book: Mapping[Any, Any] | Iterable[Any],
    *,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> BookResults:
    """Run `analysis(item, **options)` for each item. One that fails is recorded, and the others go on.

    Args:
        analysis: Such as `jc.defaults.fit`, or a function of your own that reads a file and analyses it.
        book: A mapping from names to data; or file names, which then name themselves. A file in an item travels to
            the worker with its content. One in `options` does not.
        executor: Runs the items elsewhere, such as a process pool or a Dask cluster.
        progress: Show a progress bar on standard error.
        options: Passed to every call.
    """
    items = dict(book.items()) if hasattr(book, "items") else {item: item for item in book}
    results, failures = {}, {}
    finished = run_each(partial(analysis, **options), items, executor)
    for name, outcome in progress_bar(finished, len(items), "names", progress):
        try:
            results[name] = outcome()
        except Exception as error:
            failures[name] = f"{type(error).__name__}: {error}"
    if failures:
        warn(JaxcreditWarning(f"{len(failures)} of {len(items)} names failed: {listing(failures)}. See `failures`."))
    return BookResults(*({name: found[name] for name in items if name in found} for found in (results, failures)))
