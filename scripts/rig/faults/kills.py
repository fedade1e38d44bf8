"""`kill -9` on one node with SQLite: of all its processes at once, and of one task's worker again and again."""

import random
import signal
import sqlite3
import time
from contextlib import closing

from ..processes import wait_for
from ..service import Json, Service
from .audit import audit
from .trial import Trial
from .writes import check_kept, writing

SUSPECT_SECONDS = 10
"""A task is a suspect when its node dies this soon after taking it. From the third time in a row it is held back."""
CRASHES_TO_FAIL = 8
WORKER_DEATHS_TO_FAIL = 5


def kill_rounds(trial: Trial, rounds: int, seed: int) -> None:
    """Kills the service at random moments, also while it recovers. Every third life is long, which clears suspects."""
    chance = random.Random(seed)
    service = trial.service()
    trial.start_relays(service)
    with writing(trial, service) as writes:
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
    check_kept(trial, service, writes)
    check_store(trial, service)


def crash_loop(trial: Trial) -> None:
    """A task whose worker or node keeps dying just after taking it is failed, and a restart request brings it back."""
    _worker_loop(trial)
    _node_loop(trial)


def _worker_loop(trial: Trial) -> None:
    culprit, *others = trial.tasks
    service = trial.service("workers")
    trial.start_relays(service)

    def workers() -> list[Json]:
        return [worker for worker in service.processes("worker") if culprit in worker["tasks"]]

    def task() -> Json:
        return service.call("GET", f"/v1/tasks/{culprit}")

    deaths, was_alone = 0, False
    # Suspects may share a worker at first, and a task fails only once it has died alone.
    while task()["state"] != "failed" and deaths < WORKER_DEATHS_TO_FAIL + len(others):
        [worker] = wait_for("the task's worker to be listed", workers)
        was_alone = worker["isolated"] and worker["tasks"] == [culprit]
        service.signal(worker, signal.SIGKILL)
        deaths += 1
        service.wait_for_end(worker)
        wait_for("the task to move or fail", lambda: task()["state"] == "failed" or workers())
    is_failed = task()["state"] == "failed" and deaths >= WORKER_DEATHS_TO_FAIL
    trial.check(is_failed, f"after {deaths} deaths of its worker it is {task()['state']}: {task()['reason']}")
    trial.check(was_alone, "it had an isolated worker to itself by then")
    trial.endpoints.wait_for_media(others)
    trial.check(True, f"the other {len(others)} tasks are on air")
    service.call("POST", f"/v1/tasks/{culprit}/restart")
    trial.wait_until_running(service)
    trial.check(True, "it runs again on request")
    check_store(trial, service)


def _node_loop(trial: Trial) -> None:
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
