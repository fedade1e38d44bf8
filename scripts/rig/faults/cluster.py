"""Nodes on PostgreSQL: one killed, one frozen and thawed, one drained, and the database restarted."""

import signal
import time
from collections import Counter

from ..postgres import Postgres
from ..processes import wait_for
from ..service import Service
from ..spans import total
from .audit import audit
from .kills import SUSPECT_SECONDS
from .trial import Trial

FAILOVER_SECONDS = 10
HANDOVER_SECONDS = 2
OUTAGE_SECONDS = 12
"""Over two lease periods, so that every lease runs out."""


def cluster(trial: Trial) -> None:
    database, nodes = _start_nodes(trial, 3)
    trial.start_relays(nodes[0])
    for fault in (_kill, _freeze, _drain):
        # Long enough that no task becomes a suspect, and is held back for it.
        time.sleep(SUSPECT_SECONDS + 2)
        owners = {task["id"]: task["node"] for task in nodes[0].items("/v1/tasks")}
        [(busiest, count)] = Counter(owners.values()).most_common(1)
        trial.note(f"{busiest} has {count} of {len(owners)} tasks")
        began = time.time()
        fault(trial, next(node for node in nodes if node.name == busiest))
        trial.wait_until_running(nodes[0])
        others = [task for task, owner in owners.items() if owner != busiest]
        trial.check_at_most("other nodes' tasks off air", trial.longest_off_air(began, others), 0)
    _restart_database(trial, database, nodes)
    audit(trial, nodes[0], crashes=2)


def handover(trial: Trial) -> None:
    """Only the drain, which is short enough for every change."""
    _, nodes = _start_nodes(trial, 2)
    trial.start_relays(nodes[0])
    [(busiest, _)] = Counter(task["node"] for task in nodes[0].items("/v1/tasks")).most_common(1)
    _drain(trial, next(node for node in nodes if node.name == busiest))
    audit(trial, nodes[0], crashes=0)


def _start_nodes(trial: Trial, count: int) -> tuple[Postgres, list[Service]]:
    database = Postgres(trial.stack, trial.folder).start()
    shared = {"database_url": database.url, "files_dir": str(trial.folder / "files")}
    return database, [trial.service(f"node-{number + 1}", **shared) for number in range(count)]


def _kill(trial: Trial, node: Service) -> None:
    began = time.time()
    node.process.kill()
    time.sleep(FAILOVER_SECONDS)
    trial.check_at_most("killed; off air", _off_air_until_back(trial, began), FAILOVER_SECONDS)
    node.start()


def _freeze(trial: Trial, node: Service) -> None:
    began = time.time()
    node.process.send_to_group(signal.SIGSTOP)
    time.sleep(OUTAGE_SECONDS)
    trial.check_at_most("frozen; off air", _off_air_until_back(trial, began), FAILOVER_SECONDS)
    doubled_before = _doubled_seconds(trial)
    node.process.send_to_group(signal.SIGCONT)
    time.sleep(5)
    wait_for("the thawed node to be ready", node.is_ready)
    doubled = max(seconds - doubled_before[task] for task, seconds in _doubled_seconds(trial).items())
    trial.check_at_most("thawed; sending beside the new owner", doubled, HANDOVER_SECONDS)


def _drain(trial: Trial, node: Service) -> None:
    own = [task["id"] for task in node.items("/v1/tasks") if task["node"] == node.name]
    old_connections = {task: trial.endpoints.targets[task].connections[-1] for task in own}
    began = time.time()
    code = node.process.stop()
    trial.check(code == 0, f"SIGTERM; exit code {code} after {time.time() - began:.1f} s")
    trial.check_at_most("drained; off air", _off_air_until_back(trial, began), HANDOVER_SECONDS)
    wait_for("the drained node to hang up", lambda: trial.endpoints.connections.isdisjoint(old_connections.values()))
    played_at = trial.endpoints.played_at
    cold = [task for task, old in old_connections.items() if not began < played_at[task] < old.left_at]
    trial.check(not cold, f"of {len(own)} tasks, given up before a successor had the source: {cold or 'none'}")
    node.start()


def _restart_database(trial: Trial, database: Postgres, nodes: list[Service]) -> None:
    began, connections = time.time(), _connection_count(trial)
    database.crash()
    time.sleep(OUTAGE_SECONDS)
    database.start()
    wait_for("every node to be ready", lambda: all(node.is_ready() for node in nodes))
    time.sleep(OUTAGE_SECONDS)
    trial.check_at_most(f"PostgreSQL down for {OUTAGE_SECONDS} s; off air", trial.longest_off_air(began), 0)
    reconnected = _connection_count(trial) - connections
    trial.check(reconnected == 0, f"targets that were connected afresh: {reconnected}")


def _off_air_until_back(trial: Trial, since: float) -> float:
    # Media that was already in flight must not pass for a recovery.
    time.sleep(0.5)
    trial.endpoints.wait_for_media(trial.tasks)
    return trial.longest_off_air(since)


def _connection_count(trial: Trial) -> int:
    return sum(len(trial.endpoints.targets[task].connections) for task in trial.tasks)


def _doubled_seconds(trial: Trial) -> dict[str, float]:
    """For how long each target has had media on two connections at once."""
    targets = {task: trial.endpoints.targets[task] for task in trial.tasks}
    return {
        task: sum(total(connection.spans) for connection in target.connections) - total(target.on_air())
        for task, target in targets.items()
    }
