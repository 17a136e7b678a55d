"""Where the first answer's time goes, on one core with no cache: `python -m benchmarks.speed.first_answer`."""

import os
import time
from collections import Counter

from benchmarks.speed.harness import isolated, timed

STAGES = {"jaxpr_trace": "Tracing", "jaxpr_to_mlir_module": "Lowering", "backend_compile": "Compiling"}
REPLICATES = 1000
STUDIES = {
    "defaults": {"case": 2, "length": 500},
    "spreads": {"envelopes": 1, "envelope_replicates": 100},
    "panel": {"units": 20, "length": 300},
}


def outermost(spans):
    """The seconds in each stage. A function that is traced inside another is part of that one's time."""
    seconds = Counter()
    counted_until = 0.0
    for start, end, stage in sorted(spans, key=lambda span: (span[0], -span[1])):
        if start >= counted_until:
            seconds[stage] += end - start
            counted_until = end
    return seconds


def profile(family):
    started = time.perf_counter()
    import jax

    import jaxcredit as jc

    jc.configure(cache=False)
    study = getattr(jc, family).study
    importing = time.perf_counter() - started
    spans = []

    def record(event, start, end, **_):
        stage = STAGES.get(event.rpartition("/")[2].removesuffix("_duration"))
        if stage:
            spans.append((start, end, stage))

    jax.monitoring.register_event_time_span_listener(record)
    with jc.report.Notes():
        total, _ = timed(lambda: study(replicates=REPLICATES, **STUDIES[family]))
    seconds = outermost(spans)
    return 0.0, total, [importing, *(seconds[stage] for stage in STAGES.values()), total - seconds.total()]


def main():
    print(f"| Study of {REPLICATES:,} | Importing | {' | '.join(STAGES.values())} | Running |")
    for family in STUDIES:
        seconds = isolated(profile, family, cores=[max(os.sched_getaffinity(0))]).answer
        print(f"| `{family}` | {' | '.join(f'{each:.1f}' for each in seconds)} |", flush=True)


if __name__ == "__main__":
    main()
