"""Random kills, stops and reloads of one node's processes, under many relays and a stream of API writes."""

import random
import shutil
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..endpoints import Target
from ..service import NO_ANSWER, Service
from ..spans import Span
from .audit import audit
from .blows import Blows, Harm
from .kills import check_store
from .trial import Trial
from .writes import Write, check_kept, writing

FAULTS_PER_MINUTE = 10
TRANSCODED_TASKS = 2
MOST_LOST_PERCENT = 1
AFTERMATH_SECONDS = 1
"""What a fault breaks this long after the recovery is still put down to it."""

Fault = Callable[[Blows], Harm]
DECK: dict[Fault, int] = {
    Blows.kill_controller: 4,
    Blows.hang_controller: 1,
    Blows.stop_controller_briefly: 1,
    Blows.kill_worker: 4,
    Blows.hang_worker: 1,
    Blows.stop_worker_briefly: 1,
    Blows.kill_codec: 3,
    Blows.reload: 2,
    Blows.reload_new_binary: 1,
    Blows.reload_bad_settings: 1,
    Blows.reload_bad_binary: 1,
}
"""How many of each fault there are in twenty."""


@dataclass
class Tally:
    """What one kind of fault did. Stray harm is any that the fault does not excuse."""

    faults: int = 0
    reconnects: int = 0
    stray_reconnects: int = 0
    frames_lost: int = 0
    stray_frames_lost: int = 0


def chaos(trial: Trial, minutes: float, seed: int) -> None:
    installed = Path(shutil.copy(trial.binary, trial.folder))
    service = Service(trial.stack, installed, trial.folder).start()
    trial.transcoded = {task: f"{task}-tiny" for task in trial.tasks[:TRANSCODED_TASKS]}
    trial.start_relays(service)
    blows, tallies = Blows(trial, service, installed, random.Random(seed)), defaultdict[str, Tally](Tally)
    # Apart from the choice of victims, so that a seed gives the same faults at the same times.
    plan, began = random.Random(seed), time.time()
    count = max(1, round(minutes * FAULTS_PER_MINUTE))
    ends = sorted(began + plan.uniform(0, 60 * minutes) for _ in range(count - 1))
    with writing(trial, service) as writes:
        for number, (fault, end) in enumerate(zip(_deal(plan), [*ends, began + 60 * minutes], strict=False), 1):
            _strike(blows, fault, end, tallies[fault.__name__.replace("_", " ")])
            if number % FAULTS_PER_MINUTE == 0:
                trial.note(f"fault {number} of {count}, after {time.time() - began:.0f} s")
    trial.note(f"{len(trial.tasks)} relays for {time.time() - began:.0f} s")
    _report_harm(trial, tallies)
    for (what, limit), seconds in sorted(blows.recoveries.items()):
        trial.check_at_most(f"{what}, median {statistics.median(seconds):.3f} s, longest", max(seconds), limit)
    _report_writes(trial, writes, blows.controller_ends)
    # A worker that is stopped briefly sends its frames late, and so is still on air.
    losses = audit(trial, service, crashes=count, on_air=Target.connected)
    for what, percent in [("time", losses.time_percent), ("bytes", losses.bytes_percent)]:
        trial.check(percent < MOST_LOST_PERCENT, f"{what} lost: {percent:.2f}% (limit {MOST_LOST_PERCENT})")
    check_kept(trial, service, writes)
    check_store(trial, service)


def _deal(chance: random.Random) -> Iterator[Fault]:
    """Shuffled decks, so that even a short run has most kinds."""
    deck = [fault for fault, copies in DECK.items() for _ in range(copies)]
    while True:
        yield from chance.sample(deck, len(deck))


def _strike(blows: Blows, fault: Fault, until: float, tally: Tally) -> None:
    """Faults come one at a time, so that each reconnect and lost frame has one cause."""
    trial = blows.trial

    def counts(task: str) -> tuple[list[int], int]:
        # Only a copied target's frames can be told apart.
        lost = trial.endpoints.targets[task].frames_lost_within_connections()
        return [len(target.connections) for target in trial.targets_of(task)], lost

    before = {task: counts(task) for task in trial.tasks}
    harm = fault(blows)
    trial.wait_until_running(blows.service)
    time.sleep(max(AFTERMATH_SECONDS, until - time.time()))
    tally.faults += 1
    for task, (connections_before, lost_before) in before.items():
        connections, lost = counts(task)
        for earlier, later in zip(connections_before, connections, strict=True):
            tally.reconnects += later - earlier
            tally.stray_reconnects += max(0, later - earlier - (task in harm.reconnects))
        tally.frames_lost += lost - lost_before
        tally.stray_frames_lost += 0 if task in harm.loses_frames else lost - lost_before


def _report_harm(trial: Trial, tallies: dict[str, Tally]) -> None:
    trial.note(f"{'fault':26}times  reconnects  stray  frames lost  stray")
    for name, tally in sorted(tallies.items()):
        reconnects = f"{tally.reconnects:12}{tally.stray_reconnects:7}"
        trial.note(f"{name:26}{tally.faults:5}{reconnects}{tally.frames_lost:13}{tally.stray_frames_lost:7}")
    stray = sum(tally.stray_reconnects for tally in tallies.values())
    trial.check(stray == 0, f"reconnects beyond one for each target of a worker that ended: {stray}")
    stray = sum(tally.stray_frames_lost for tally in tallies.values())
    trial.check(stray == 0, f"frames lost within the connections of tasks whose worker was not hit: {stray}")
    copies = [trial.endpoints.targets[task] for task in trial.tasks]
    in_gaps = sum(target.frames_lost_between_connections() for target in copies)
    due = sum(
        copy.connections[-1].last_frame[kind] - first + 1
        for copy in copies
        for kind, first in copy.connections[0].first_frame.items()
    )
    trial.note(f"frames lost between connections: {in_gaps:,} of {due:,} ({100 * in_gaps / due:.2f}%)")


def _report_writes(trial: Trial, writes: list[Write], controller_ends: list[Span]) -> None:
    def was_in_flight(write: Write) -> bool:
        overlaps = (write.span.start < end.end and end.start < write.span.end for end in controller_ends)
        return write.status == NO_ANSWER and any(overlaps)

    failed = [write for write in writes if write.status != 201]
    refused = [write for write in failed if not was_in_flight(write)]
    slowest = max((write.span.seconds for write in writes), default=0)
    cut_off = len(failed) - len(refused)
    trial.note(f"{len(writes)} writes; the slowest took {slowest:.2f} s; {cut_off} in flight at a kill were cut off")
    causes = sorted({f"{write.status} {write.detail}" for write in refused})
    trial.check(not refused, f"writes refused: {len(refused)} {'; '.join(causes)}".strip())
