"""Comparing the ledger with what the targets received."""

import time
from collections import defaultdict
from datetime import datetime, timezone
from heapq import nlargest
from itertools import pairwise

from ..service import Service
from ..spans import Span, longest, merge, subtract, total
from .trial import Trial

EDGE_SECONDS = 0.25
"""How far the two accounts of one moment may differ: frames are 21 ms apart, and both sides share busy cores."""
LOST_SECONDS = 2.0
"""The most billable time that a crash may lose."""
LOST_BYTE_SECONDS = 6.0
# An interrupted task sends its handshake and its first group of pictures before it is running, and so for free.
FREE_OPENING_SECONDS = 1.5
"""Counters are committed at least every 5 s, and a connection starts with up to a second of held pictures."""


def _moment(text: str) -> float:
    return datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()


def _day(moment: float) -> str:
    return datetime.fromtimestamp(moment, timezone.utc).date().isoformat()


def _timeline(service: Service, task: str) -> list[tuple[Span, bool]]:
    phases = service.items(f"/v1/tasks/{task}/timeline")
    return [(Span(_moment(p["start"]), _moment(p["end"] or p["start"])), p["billable"]) for p in phases]


def _usage(service: Service, meter: str, since: float) -> dict[str, float]:
    """Each task's total, as rating sees it."""
    query = {"from": _day(since - 3600), "to": _day(time.time()), "step": "day", "meter": meter, "group_by": "task"}
    totals: dict[str, float] = defaultdict(float)
    for point in service.items("/v1/accounts/default/usage", **query):
        totals[point["group"]] += float(point["quantity"])
    return totals


def audit(trial: Trial, service: Service, crashes: int, unwritable_seconds: float = 0) -> None:
    """Stops the tasks and checks their books. `unwritable_seconds` is how long the store was full before a crash."""
    trial.wait_until_running(service)
    for task in trial.tasks:
        service.call("POST", f"/v1/tasks/{task}/stop")
    # The last counters follow the stop.
    time.sleep(3)
    _audit_time(trial, service, unwritable_seconds)
    _audit_bytes(trial, service, crashes, unwritable_seconds)


def _audit_time(trial: Trial, service: Service, unwritable_seconds: float) -> None:
    start_up = Span(0, trial.steady_since)
    metered = _usage(service, "task_time", trial.steady_since)
    overlaps, mismatch, billed_seconds, received_seconds = 0, 0.0, 0.0, 0.0
    excess: list[Span] = []
    lost: list[Span] = []
    for task in trial.tasks:
        timeline = _timeline(service, task)
        overlaps += sum(later.start < earlier.end for (earlier, _), (later, _) in pairwise(timeline))
        billed = merge(span for span, billable in timeline if billable)
        mismatch = max(mismatch, abs(total(billed) - metered[task]))
        billed = subtract(billed, [start_up])
        received = subtract(trial.endpoints.targets[task].on_air(), [start_up])
        billed_seconds += total(billed)
        received_seconds += total(received)
        excess += subtract(billed, received)
        lost += subtract(received, billed)
    trial.note(
        f"billed {billed_seconds:.1f} s of the {received_seconds:.1f} s that {len(trial.tasks)} targets received"
    )
    trial.check(overlaps == 0, f"overlapping intervals: {overlaps}")
    trial.check_at_most("metered time against the timeline, worst task", mismatch, 0.001)
    trial.check_at_most("longest time billed with nothing received", longest(excess), EDGE_SECONDS)
    trial.check_at_most("longest time received but not billed", longest(lost), LOST_SECONDS + unwritable_seconds)


def _audit_bytes(trial: Trial, service: Service, crashes: int, unwritable_seconds: float) -> None:
    usage = _usage(service, "relay_bytes", trial.steady_since)
    targets = {task: trial.endpoints.targets[task] for task in trial.tasks}
    metered, received = sum(usage[task] for task in targets), sum(target.wire_bytes() for target in targets.values())
    trial.note(f"metered {metered:,.0f} of the {received:,} bytes received")
    over, under = [], []
    for task, target in targets.items():
        # A crash ends one connection, and cannot lose more than that one carried.
        most = (LOST_BYTE_SECONDS + unwritable_seconds) * trial.endpoints.clip.bytes_per_second()
        losses = nlargest(crashes, (min(connection.bytes_received, most) for connection in target.connections))
        free = (len(target.connections) - 1) * FREE_OPENING_SECONDS * trial.endpoints.clip.bytes_per_second()
        if usage[task] > target.wire_bytes():
            over.append(task)
        if usage[task] < 0.99 * target.wire_bytes() - sum(losses) - free:
            under.append(task)
    trial.check(not over, f"tasks metered more bytes than their target received: {over or 'none'}")
    trial.check(not under, f"tasks that lost more bytes than their crashes explain: {under or 'none'}")
