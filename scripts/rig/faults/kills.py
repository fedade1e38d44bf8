"""`kill -9` on one node with SQLite."""

import random
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ..service import Service
from .audit import audit
from .trial import Trial

SUSPECT_SECONDS = 10
"""A task is a suspect when its node dies this soon after taking it. From the third time in a row it is held back."""
CRASHES_TO_FAIL = 8
WRITES_PER_SECOND = 10
MAX_WRITES = 20_000


def kill_rounds(trial: Trial, rounds: int, seed: int) -> None:
    """Kills the service at random moments, also while it recovers. Every third life is long, which clears suspects."""
    chance = random.Random(seed)
    service = trial.service()
    trial.start_relays(service)
    with _writing(trial, service) as acknowledged:
        for number in range(1, rounds + 1):
            time.sleep(chance.uniform(0, 3) + (SUSPECT_SECONDS + 2 if number % 3 == 0 else 0))
            if not service.process.is_alive():
                trial.check(False, f"the service ended by itself in round {number}")
            service.process.kill()
            time.sleep(chance.uniform(0, 1))
            service.start()
            if number % 10 == 0:
                trial.note(f"round {number} of {rounds}")
    audit(trial, service, crashes=rounds)
    missing = acknowledged - {task["id"] for task in service.items("/v1/tasks")}
    trial.check(not missing, f"acknowledged writes lost: {len(missing)} of {len(acknowledged)}")
    check_store(trial, service)


def crash_loop(trial: Trial) -> None:
    """A task whose node keeps dying just after taking it is failed, and a restart request brings it back."""
    trial.tasks = trial.tasks[:1]
    path = f"/v1/tasks/{trial.tasks[0]}"
    service = trial.service()
    trial.start_relays(service)
    for _ in range(CRASHES_TO_FAIL):
        trial.wait_until_running(service)
        service.process.kill()
        service.start()
    task = service.call("GET", path)
    trial.check(task["state"] == "failed", f"after {CRASHES_TO_FAIL} crashes it is {task['state']}: {task['reason']}")
    service.call("POST", f"{path}/restart")
    trial.wait_until_running(service)
    trial.check(True, "it runs again on request")


def check_store(trial: Trial, service: Service) -> None:
    code = service.process.stop()
    trial.check(code == 0, f"exit code on SIGTERM: {code}")
    with closing(sqlite3.connect(service.data_dir / "relaymeter.db")) as store:
        (verdict,) = store.execute("PRAGMA integrity_check").fetchone()
    trial.check(verdict == "ok", f"SQLite's integrity check: {verdict}")


@contextmanager
def _writing(trial: Trial, service: Service) -> Iterator[set[str]]:
    """Keeps creating tasks for a distant day, so that kills also land in requests. Yields the ids that got a 201."""
    acknowledged: set[str] = set()
    done = threading.Event()

    def write() -> None:
        for number in range(MAX_WRITES):
            if done.wait(1 / WRITES_PER_SECOND):
                return
            task = trial.endpoints.task(f"later-{number}") | {
                "start_at": f"{time.gmtime().tm_year + 2}-01-01T00:00:00Z"
            }
            if service.request("POST", "/v1/tasks", task)[0] == 201:
                acknowledged.add(task["id"])

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield acknowledged
    finally:
        done.set()
        writer.join()
