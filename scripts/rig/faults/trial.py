"""What every scenario has: relays to break, and a report of what held."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from ..endpoints import Endpoints
from ..processes import wait_for
from ..service import Service
from ..spans import Span, longest, subtract


@dataclass
class Trial:
    stack: ExitStack
    folder: Path
    binary: Path
    endpoints: Endpoints
    tasks: list[str]
    failures: list[str] = field(default_factory=list)
    steady_since: float = 0.0
    """When every task was first on air. The start before it is billed with no media, by design."""

    def service(self, name: str = "node", **settings: str) -> Service:
        return Service(self.stack, self.binary, self.folder, name, **settings).start()

    def start_relays(self, service: Service) -> None:
        for task in self.tasks:
            service.call("POST", "/v1/tasks", self.endpoints.task(task))
        self.wait_until_running(service)
        self.steady_since = time.time()

    def wait_until_running(self, service: Service) -> None:
        self.endpoints.wait_for_media(self.tasks)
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
