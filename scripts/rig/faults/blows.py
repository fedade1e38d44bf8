"""The faults of the chaos scenario. Each returns once the service has recovered from it."""

import random
import shutil
import signal
import time
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from ..processes import wait_for
from ..service import Json, Service
from ..spans import Span
from .trial import Trial

DEATH_SECONDS = 2
HANG_SECONDS = 10
BRIEF_STOP_SECONDS = (0.2, 2.5)
"""Well short of the 5 s of silence after which a process is replaced."""


@dataclass
class Harm:
    """The tasks that a fault may hurt."""

    reconnects: list[str] = field(default_factory=list)
    loses_frames: list[str] = field(default_factory=list)


@dataclass
class Blows:
    trial: Trial
    service: Service
    installed: Path
    """The service's own copy of the binary."""
    chance: random.Random
    recoveries: dict[tuple[str, float], list[float]] = field(default_factory=lambda: defaultdict(list))
    """Seconds taken, by what was waited for and its limit."""
    controller_ends: list[Span] = field(default_factory=list)
    """Each holds the moment at which a controller was killed."""

    def kill_controller(self) -> Harm:
        return self._end_controller(signal.SIGKILL, "API back after a controller's death", DEATH_SECONDS)

    def hang_controller(self) -> Harm:
        return self._end_controller(signal.SIGSTOP, "API back after a controller's hang", HANG_SECONDS)

    def stop_controller_briefly(self) -> Harm:
        self._stop_briefly(self._pick("controller"))
        return Harm()

    def kill_worker(self) -> Harm:
        return self._end_worker(signal.SIGKILL, "a worker's death", DEATH_SECONDS)

    def hang_worker(self) -> Harm:
        return self._end_worker(signal.SIGSTOP, "a worker's hang", HANG_SECONDS)

    def stop_worker_briefly(self) -> Harm:
        worker = self._pick("worker")
        self._stop_briefly(worker)
        return Harm(loses_frames=worker["tasks"])

    def kill_codec(self) -> Harm:
        codec, began = self._pick("codec"), time.time()
        self.service.signal(codec, signal.SIGKILL)
        self.service.wait_for_end(codec)
        for task in self.trial.transcoded.keys() & codec["tasks"]:
            silence = self._longest_without_pictures(self.trial.transcoded[task], began)
            self.recoveries["transcoded pictures back after a codec's death", DEATH_SECONDS].append(silence)
        return Harm()

    def reload(self) -> Harm:
        old = self._pick("controller")
        outcome = self.service.reload(self.trial.binary)
        if outcome.returncode != 0:
            self.trial.check(False, f"a reload failed: {outcome.stderr.strip()}")
        else:
            self.service.wait_for_end(old)
        return Harm()

    def reload_new_binary(self) -> Harm:
        self._install(self.trial.binary)
        self.reload()
        if not Path(f"/proc/{self._pick('controller')['pid']}/exe").samefile(self.installed):
            self.trial.check(False, "after a reload, the controller is not the binary at the service's path")
        return Harm()

    def reload_bad_settings(self) -> Harm:
        self.service.settings_file.write_text("no_such_setting = 1\n")
        self._fail_to_reload("no_such_setting")
        self.service.settings_file.write_text("")
        return Harm()

    def reload_bad_binary(self) -> Harm:
        self._install(Path("/bin/false"))
        self._fail_to_reload("error")
        self._install(self.trial.binary)
        return Harm()

    def _pick(self, role: str) -> Json:
        def candidates() -> list[Json]:
            listed = self.service.processes()
            placed = [task for each in listed if each["role"] == "worker" for task in each["tasks"]]
            # Until the list has caught up with the last fault, it cannot say whom the next one hits.
            if sorted(placed) != sorted(self.trial.tasks):
                return []
            return [each for each in listed if each["role"] == role and (each["tasks"] or role == "controller")]

        found = sorted(wait_for(f"every task and a {role} to be listed", candidates), key=lambda each: each["tasks"])
        # A task that keeps dying alone is failed, by design. The scenario crash-loop covers that.
        shared = [each for each in found if not each["isolated"] or len(each["tasks"]) > 1]
        return self.chance.choice(shared or found)

    def _stop_briefly(self, process: Json) -> None:
        self.service.signal(process, signal.SIGSTOP)
        time.sleep(self.chance.uniform(*BRIEF_STOP_SECONDS))
        self.service.signal(process, signal.SIGCONT)

    def _end_controller(self, number: signal.Signals, what: str, limit: float) -> Harm:
        controller, began = self._pick("controller"), time.time()
        self.service.signal(controller, number)
        self.service.wait_for_end(controller)
        self.controller_ends.append(Span(began, time.time()))
        wait_for("the next controller", self.service.is_ready)
        self.recoveries[what, limit].append(time.time() - began)
        return Harm()

    def _end_worker(self, number: signal.Signals, what: str, limit: float) -> Harm:
        worker = self._pick("worker")
        before = {task: len(self.trial.endpoints.targets[task].connections) for task in worker["tasks"]}
        began = time.time()
        self.service.signal(worker, number)
        back = [self._first_picture(task, skipped) - began for task, skipped in before.items()]
        self.recoveries[f"last task back on air after {what}", limit].append(max(back))
        return Harm(reconnects=worker["tasks"], loses_frames=worker["tasks"])

    def _first_picture(self, key: str, connections_skipped: int) -> float:
        def moment() -> float | None:
            later = self.trial.endpoints.targets[key].connections[connections_skipped:]
            return next((each.first_picture_at for each in later if each.first_picture_at), None)

        return wait_for(f"{key} to be on air again", moment)

    def _longest_without_pictures(self, key: str, since: float) -> float:
        def moments() -> list[float]:
            connections = self.trial.endpoints.targets[key].connections
            return [since, *(at for each in connections for at in each.transcoded_pictures_at if at > since)]

        # Pictures that were already on their way must not pass for a recovery.
        wait_for(f"pictures at {key}", lambda: moments()[-1] > since + DEATH_SECONDS)
        return max(later - earlier for earlier, later in pairwise(moments()))

    def _fail_to_reload(self, cause: str) -> None:
        outcome = self.service.reload(self.trial.binary)
        if outcome.returncode == 0 or cause not in outcome.stderr:
            self.trial.check(False, f"a bad reload exited with {outcome.returncode}: {outcome.stderr.strip()}")

    def _install(self, binary: Path) -> None:
        """As a package manager does: a new file takes the old one's name."""
        Path(shutil.copy(binary, self.installed.with_suffix(".new"))).replace(self.installed)
