"""What processes cost over a stretch of time, and whether they delivered everything meanwhile."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from ..endpoints import Endpoints
from ..processes import Process

SETTLE_SECONDS = 3
SLACK_SECONDS = 0.3
"""Media that may be in flight at either end of a measurement."""


@dataclass
class Sample:
    cpu_percent: float
    """Of one core."""
    memory_mib: float
    delays_ms: list[float]
    short_targets: int
    """How many targets did not receive the full stream. A run counts only if none."""


def cpu_seconds(processes: list[Process]) -> float:
    ticks = 0
    for process in processes:
        after_name = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        user, system = after_name[11:13]
        ticks += int(user) + int(system)
    return ticks / os.sysconf("SC_CLK_TCK")


def memory_mib(processes: list[Process]) -> float:
    """Proportional set size, so that libraries shared by many ffmpeg processes count once."""
    rollups = (Path(f"/proc/{process.pid}/smaps_rollup").read_text() for process in processes if process.is_alive())
    return sum(int(rollup.partition("\nPss:")[2].split()[0]) for rollup in rollups) / 1024


def percentile(values: list[float], percent: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * percent / 100))]


def settle(endpoints: Endpoints) -> None:
    """Waits until every target that is expected has media, and start-up bursts are over."""
    endpoints.wait_for_media(list(endpoints.targets), seconds=180)
    time.sleep(SETTLE_SECONDS)


def sample(endpoints: Endpoints, processes: list[Process], seconds: float) -> Sample:
    targets = list(endpoints.targets.values())
    bytes_before = [target.media_bytes for target in targets]
    delays: list[float] = []
    endpoints.delays = delays
    began, cpu_before = time.monotonic(), cpu_seconds(processes)
    time.sleep(seconds)
    cpu, elapsed = cpu_seconds(processes) - cpu_before, time.monotonic() - began
    endpoints.delays = None
    full = (elapsed - SLACK_SECONDS) * endpoints.clip.bytes_per_second()
    short = sum(target.media_bytes - before < full for target, before in zip(targets, bytes_before, strict=True))
    return Sample(100 * cpu / elapsed, memory_mib(processes), [1000 * delay for delay in delays], short)
