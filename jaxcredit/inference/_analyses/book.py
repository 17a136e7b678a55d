"""One analysis for each name in a book."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

from jaxcredit._base.errors import JaxcreditWarning, listing
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit.inference._analyses.workers import run_each


class BookResults(NamedTuple):
    """What `run_book` gives. Every name of the book is in one of the two dictionaries, in the book's order.

    Attributes:
        results: By name, what the analysis returned.
        failures: By name, why there is no result: the error's type and its message, as text.
    """

    results: dict[Hashable, Any]
    failures: dict[Hashable, str]


def run_book(
    analysis: Callable[..., Any],
    book: Mapping[Any, Any] | Iterable[Any],
    *,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> BookResults:
    """Run `analysis(item, **options)` for each item of a book. One that fails is recorded, and the others go on.

    Args:
        analysis: A function such as `jc.defaults.fit`, or one of your own that reads a file and analyses it.
        book: A mapping from names to data; or file names, which then name themselves. With an executor, a file that an
            item names travels to the worker with its content. A file that `options` names does not.
        executor: A `concurrent.futures.Executor` that runs the items, such as a process pool or a Dask client's
            `get_executor(pure=False)`. By default they run here, one after another.
        progress: Whether to show a progress bar on standard error.
        **options: Keyword arguments for every call of `analysis`.

    Returns:
        A `BookResults`, with the `results` and the `failures` by name. If any name failed, a warning lists them.

    Raises:
        ConfigurationError: If the cluster is lost, or a worker has other versions of jaxcredit or JAX.

    Examples:
        >>> import statistics
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> book = {"ALPHA": [110.0, 120.0, 190.0], "BETA": []}
        >>> results, failures = jc.inference.run_book(statistics.median, book)
        >>> results
        {'ALPHA': 120.0}
        >>> failures
        {'BETA': 'StatisticsError: no median for empty data'}
    """
    items = dict(book.items()) if hasattr(book, "items") else {item: item for item in book}
    results = {}
    failures = {}
    finished = run_each(partial(analysis, **options), items, executor)
    for name, get_result in progress_bar(finished, len(items), "names", progress):
        try:
            results[name] = get_result()
        except Exception as error:
            failures[name] = f"{type(error).__name__}: {error}"
    if failures:
        warn(JaxcreditWarning(f"{len(failures)} of {len(items)} names failed: {listing(failures)}. See `failures`."))
    # Workers finish in any order.
    return BookResults(
        results={name: results[name] for name in items if name in results},
        failures={name: failures[name] for name in items if name in failures},
    )
