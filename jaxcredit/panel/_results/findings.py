"""A detection's findings in words, for its summary and its report. A finding that does not apply is empty."""

from typing import TYPE_CHECKING

from jaxcredit._base.errors import plural

if TYPE_CHECKING:
    from jaxcredit.panel._results.detection import Detection

TYPE_WORDS = {"AO": "spike", "IO": "shock", "LS": "level shift", "TC": "temporary change"}
SIGNIFICANCE_LEVEL = 0.05  # for an event's p-value

_ABOUT_NORMAL = 30  # degrees of freedom, the textbook's rule of thumb
_ROUNDS_TO_TEN = 9.5  # from here on an expected count is shown without a decimal


def events_finding(detection: "Detection") -> str:
    """How many events there are, and of which types."""
    events = detection.events
    units = plural(detection.effects.shape[1], "unit")
    critical_value = f"{detection.critical_value:.2f}"
    if events.empty:
        return f"No event in the {units}: no |t| reaches the critical value of {critical_value}."
    counts = events["type"].value_counts()
    types = ", ".join(f"{plural(counts[code], word)} ({code})" for code, word in TYPE_WORDS.items() if code in counts)
    return (
        f"{plural(len(events), 'event')} in {events['unit'].nunique()} of {units}, with |t| above the critical value "
        f"of {critical_value}: {types}."
    )


def significance_finding(detection: "Detection") -> str:
    """How many of the events heavy tails alone would explain."""
    events = detection.events
    if detection._tails is None or events.empty:
        return ""
    degrees_of_freedom, expected = detection._tails
    if degrees_of_freedom > _ABOUT_NORMAL:
        tails = "are about normal"
    else:
        tails = f"have heavy tails, like Student's t with {degrees_of_freedom:.1f} degrees of freedom"
    expected_text = f"{expected:,.0f}" if expected >= _ROUNDS_TO_TEN else f"{expected:.1f}"
    significant = int((events["p_value"] < SIGNIFICANCE_LEVEL).sum())
    how_many = {0: "none is", 1: "1 is"}.get(significant, f"{significant:,} are")
    return (
        f"Away from the events the innovations {tails}, so chance alone would give about {expected_text} events. "
        f"Of the {len(events):,} found, {how_many} too large to be chance (p < {SIGNIFICANCE_LEVEL})."
    )


def errors_finding(detection: "Detection") -> str:
    """That the search used robust errors, and why."""
    if detection.errors == "paper":
        return ""
    finding = "The search uses robust errors: it judges each move against its unit's volatility around that date"
    if detection.factors:
        finding += f", after taking out {plural(detection.factors, 'common factor')}"
    finding += ". Standard errors allow for correlated units."
    if not detection._rejection_reason:
        return finding
    return (
        "The paper assumes normal, independent errors of constant variance, which do not describe these series: "
        f"{detection._rejection_reason}. {finding}"
    )
