"""A steady stream of API writes, so that faults also land in requests."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..service import Service
from ..spans import Span
from .trial import Trial

WRITES_PER_SECOND = 10
MAX_WRITES = 20_000


class Write(NamedTuple):
    task: str
    span: Span
    status: int
    detail: str | None


@contextmanager
def writing(trial: Trial, service: Service) -> Iterator[list[Write]]:
    """Keeps creating tasks for a distant day, one at a time."""
    writes: list[Write] = []
    done = threading.Event()

    def write() -> None:
        for number in range(MAX_WRITES):
            if done.wait(1 / WRITES_PER_SECOND):
                return
            began, start = time.time(), f"{time.gmtime().tm_year + 2}-01-01T00:00:00Z"
            task = trial.endpoints.task(f"later-{number}") | {"start_at": start}
            status, reply = service.request("POST", "/v1/tasks", task)
            writes.append(Write(task["id"], Span(began, time.time()), status, reply.get("detail")))

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield writes
    finally:
        done.set()
        writer.join()


def check_kept(trial: Trial, service: Service, writes: list[Write]) -> None:
    acknowledged = {write.task for write in writes if write.status == 201}
    missing = acknowledged - {task["id"] for task in service.items("/v1/tasks")}
    trial.check(not missing, f"acknowledged writes lost: {len(missing)} of {len(acknowledged)}")
