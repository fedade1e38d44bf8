"""The service alone: many relays for long, many tasks at once, many stored, and nothing to do."""

import math
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone

from ..processes import RigError, wait_for
from ..service import Json, Service
from .compare import Sites, expect, stream_names
from .measure import SETTLE_SECONDS, percentile, sample, settle
from .relays import Site, relaymeter

YEAR_SECONDS = 365 * 86_400
HOLD_STEPS = 10
API_ROUNDS = 500


def _schedule(site: Site, service: Service, names: list[str], start: float) -> None:
    def create(name: str) -> None:
        service.call("POST", "/v1/tasks", _task_at(site, name, start))

    pool = ThreadPoolExecutor(4)
    try:
        list(pool.map(create, names))
    finally:
        pool.shutdown(cancel_futures=True)


def _task_at(site: Site, name: str, start: float) -> Json:
    return site.endpoints.task(name) | {"start_at": datetime.fromtimestamp(start, timezone.utc).isoformat()}


def _store(site: Site, service: Service, count: int) -> None:
    _schedule(site, service, [f"stored{number}" for number in range(count)], time.time() + YEAR_SECONDS)


def hold(sites: Sites, relays: int, seconds: float) -> None:
    """Holds the relays, after a tenth as many for comparison."""
    costs = []
    for count, steps in ((max(1, relays // 10), 1), (relays, HOLD_STEPS)):
        with sites() as site:
            expect(site, stream_names(count))
            processes = relaymeter(site, stream_names(count))
            settle(site.endpoints)
            samples = [sample(site.endpoints, processes, seconds / HOLD_STEPS) for _ in range(steps)]
            missed = sum(target.missed_pictures() for target in site.endpoints.targets.values())
        costs.append(sum(step.cpu_percent for step in samples) / steps / count)
        memory = " ".join(f"{step.memory_mib:.0f}" for step in samples)
        print(f"  {count} relays: {costs[-1]:.2f}% of a core each; {missed} pictures dropped; MiB over time: {memory}")
        if short := max(step.short_targets for step in samples):
            raise RigError(f"The run does not count: {short} targets did not receive the full stream.")
    if costs[0] > 0:
        print(f"  cost per relay, the larger load against the smaller: {costs[1] / costs[0]:.2f}x")


def burst(sites: Sites, tasks: int) -> None:
    with sites() as site:
        # Leaves time to create them all first.
        start, played = math.ceil(time.time() + 5 + tasks / 20), site.endpoints.first_played
        _schedule(site, site.service(), stream_names(tasks), start)
        wait_for("every task to connect", lambda: len(played) == tasks, start - time.time() + 60)
        late = [moment - start for moment in played.values()]
    print(f"  {tasks} tasks due in one second asked for their source after {min(late):.3f} to {max(late):.3f} s")


def api(sites: Sites, relays: int, stored: int) -> None:
    milliseconds: dict[str, list[float]] = defaultdict(list)
    with sites() as site:
        service = site.service()
        _store(site, service, stored)
        expect(site, stream_names(relays))
        _schedule(site, service, stream_names(relays), time.time())
        settle(site.endpoints)

        def timed(operation: str, method: str, path: str, body: Json | None = None) -> None:
            began = time.perf_counter()
            service.call(method, path, body)
            milliseconds[operation].append(1000 * (time.perf_counter() - began))

        for number in range(API_ROUNDS):
            name = f"timed{number}"
            timed("create", "POST", "/v1/tasks", _task_at(site, name, time.time() + YEAR_SECONDS))
            timed("read", "GET", f"/v1/tasks/{name}")
            timed("list", "GET", "/v1/tasks")
            timed("pause", "POST", f"/v1/tasks/{name}/pause")
    print(f"  with {relays} relays and {stored} stored tasks:")
    for operation, times in milliseconds.items():
        print(f"  {operation:8}p50 {percentile(times, 50):6.1f} ms   p99 {percentile(times, 99):6.1f} ms")


def idle(sites: Sites, stored: int, seconds: float) -> None:
    with sites() as site:
        service = site.service()
        _store(site, service, stored)
        time.sleep(SETTLE_SECONDS)
        rest = sample(site.endpoints, [service.process], seconds)
    print(f"  {stored} scheduled tasks: {rest.cpu_percent:.2f}% of a core, {rest.memory_mib:.0f} MiB")
