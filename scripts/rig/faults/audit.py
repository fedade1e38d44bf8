"""Comparing the ledger with what the targets received."""

import time
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime, timezone
from heapq import nlargest
from itertools import pairwise
from typing import NamedTuple

from ..endpoints import Target
from ..service import Service
from ..spans import Span, longest, merge, subtract, total
from .trial import Trial

EDGE_SECONDS = 0.25
"""How far the two accounts of one moment may differ: frames are 21 ms apart, and both sides share busy cores."""
LOST_SECONDS = 2.0
"""The most billable time that a crash may lose."""
LOST_BYTE_SECONDS = 6.0
"""Counters are committed at least every 5 s, and a connection starts with up to a second of held pictures."""
HANDSHAKE_BYTES = 1 + 2 * 1536
FREE_OPENING_SECONDS = 0.25
"""An interrupted task sends its handshake before it is running, and so for free."""


class Losses(NamedTuple):
    """How much of what the targets received was not billed."""

    time_percent: float
    bytes_percent: float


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


def audit(
    trial: Trial,
    service: Service,
    crashes: int,
    unwritable_seconds: float = 0,
    on_air: Callable[[Target], list[Span]] = Target.on_air,
) -> Losses:
    """Stops the tasks and checks their books. `unwritable_seconds` is how long the store was full before a crash."""
    trial.wait_until_running(service)
    for task in trial.tasks:
        service.call("POST", f"/v1/tasks/{task}/stop")
    # The last counters follow the stop.
    time.sleep(3)
    return Losses(
        _audit_time(trial, service, unwritable_seconds, on_air),
        _audit_bytes(trial, service, crashes, unwritable_seconds),
    )


def _audit_time(
    trial: Trial, service: Service, unwritable_seconds: float, on_air: Callable[[Target], list[Span]]
) -> float:
    start_up = Span(0, trial.steady_since)
    metered = _usage(service, "task_time", trial.steady_since)
    overlaps, mismatch, added, billed_seconds, received_seconds = 0, 0.0, 0.0, 0.0, 0.0
    excess: list[Span] = []
    lost: list[Span] = []
    for task in trial.tasks:
        timeline = _timeline(service, task)
        overlaps += sum(later.start < earlier.end for (earlier, _), (later, _) in pairwise(timeline))
        billed = merge(span for span, billable in timeline if billable)
        mismatch = max(mismatch, abs(total(billed) - metered[task]))
        billed = subtract(billed, [start_up])
        received = subtract((span for target in trial.targets_of(task) for span in on_air(target)), [start_up])
        added = max(added, total(billed) - total(received))
        billed_seconds += total(billed)
        received_seconds += total(received)
        excess += subtract(billed, received)
        lost += subtract(received, billed)
    # Time that was billed with nothing received must not hide time that was lost.
    percent = 100 * total(lost) / received_seconds
    trial.note(f"billed {billed_seconds:.1f} s of the {received_seconds:.1f} s on air; {percent:.2f}% was not billed")
    trial.check_at_most("billed beyond its time on air, worst task", added, EDGE_SECONDS)
    trial.check(overlaps == 0, f"overlapping intervals: {overlaps}")
    trial.check_at_most("metered time against the timeline, worst task", mismatch, 0.001)
    trial.check_at_most("longest time billed with nothing received", longest(excess), EDGE_SECONDS)
    trial.check_at_most("longest time received but not billed", longest(lost), LOST_SECONDS + unwritable_seconds)
    return percent


def _audit_bytes(trial: Trial, service: Service, crashes: int, unwritable_seconds: float) -> float:
    usage = _usage(service, "relay_bytes", trial.steady_since)
    arrived = {task: sum(target.wire_bytes() for target in trial.targets_of(task)) for task in trial.tasks}
    metered, received = sum(usage[task] for task in arrived), sum(arrived.values())
    percent = 100 * (1 - metered / received)
    trial.note(f"metered {metered:,.0f} of the {received:,} bytes received; {percent:.2f}% were not metered")
    reconnects = sum(len(target.connections) - 1 for task in arrived for target in trial.targets_of(task))
    trial.note(f"of those points, {100 * reconnects * HANDSHAKE_BYTES / received:.2f} are reconnects' free handshakes")
    over, under = [], []
    for task in trial.tasks:
        connections = trial.endpoints.targets[task].connections
        # A crash ends one connection, and cannot lose more than that one carried.
        most = (LOST_BYTE_SECONDS + unwritable_seconds) * trial.endpoints.clip.bytes_per_second()
        losses = nlargest(crashes, (min(connection.bytes_received, most) for connection in connections))
        free = (len(connections) - 1) * FREE_OPENING_SECONDS * trial.endpoints.clip.bytes_per_second()
        if usage[task] > arrived[task]:
            over.append(task)
        if usage[task] < 0.99 * arrived[task] - sum(losses) - free:
            under.append(task)
    trial.check(not over, f"tasks metered more bytes than their targets received: {over or 'none'}")
    trial.check(not under, f"tasks that lost more bytes than their crashes explain: {under or 'none'}")
    return percent
