"""What every scenario has: relays to break, and a report of what held."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from ..endpoints import Endpoints, Target
from ..processes import wait_for
from ..service import Service
from ..spans import Span, longest, subtract

TINY = {"width": 64, "height": 36, "frame_rate": 15, "bitrate_kbps": 32, "keyframe_interval_seconds": 1}


@dataclass
class Trial:
    stack: ExitStack
    folder: Path
    binary: Path
    endpoints: Endpoints
    tasks: list[str]
    failures: list[str] = field(default_factory=list)
    transcoded: dict[str, str] = field(default_factory=dict)
    """The key of a second, transcoded target, for the tasks that have one."""
    steady_since: float = 0.0
    """When every task was first on air. The start before it is billed with no media, by design."""

    def service(self, name: str = "node", **settings: str) -> Service:
        return Service(self.stack, self.binary, self.folder, name, **settings).start()

    def start_relays(self, service: Service) -> None:
        for task in self.tasks:
            body = self.endpoints.task(task)
            if key := self.transcoded.get(task):
                body["targets"].append({"name": "tiny", "url": self.endpoints.url, "key": key, "transcode": TINY})
            service.call("POST", "/v1/tasks", body)
        self.wait_until_running(service)
        self.steady_since = time.time()

    def targets_of(self, task: str) -> list[Target]:
        return [self.endpoints.targets[key] for key in (task, self.transcoded.get(task)) if key]

    def wait_until_running(self, service: Service) -> None:
        self.endpoints.wait_for_media([*self.tasks, *self.transcoded.values()])
        wait_for(
            "every task to run",
            lambda: {task["id"] for task in service.items("/v1/tasks", state="running")} >= set(self.tasks),
        )

    def longest_off_air(self, since: float, tasks: list[str] | None = None) -> float:
        """The longest time between then and the latest media that any of the tasks' targets went without."""
        tasks, until = self.tasks if tasks is None else tasks, time.time()
        self.endpoints.wait_for_media(tasks)
        gaps = (subtract([Span(since, until)], self.endpoints.targets[task].on_air()) for task in tasks)
        return max(map(longest, gaps), default=0.0)

    def check(self, holds: bool, claim: str) -> None:
        print(f"  {'ok  ' if holds else 'FAIL'}  {claim}", flush=True)
        if not holds:
            self.failures.append(claim)

    def check_at_most(self, what: str, seconds: float, limit: float) -> None:
        self.check(seconds <= limit, f"{what}: {seconds:.3f} s (limit {limit:g})")

    def note(self, text: str) -> None:
        print(f"        {text}", flush=True)
