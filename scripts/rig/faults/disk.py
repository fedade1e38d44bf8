"""A full disk under the store and a recording: first mended while the service runs, then with a crash on top."""

import errno
import resource
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..processes import wait_for, within
from ..service import Service
from .audit import audit
from .kills import check_store
from .trial import Trial

DISK_MIB = 64
FULL_SECONDS = 15
RECORDER = "recorder"


def full_disk(trial: Trial, try_tmpfs: bool) -> None:
    disk = trial.folder / "disk"
    disk.mkdir()
    is_tmpfs = try_tmpfs and _mount(trial, disk)
    trial.note(f"on a tmpfs of {DISK_MIB} MiB" if is_tmpfs else "a file size limit stands in for the full disk")
    service = trial.service(data_dir=str(disk / "data"))
    full = _filled if is_tmpfs else _limited
    trial.start_relays(service)
    service.call("POST", "/v1/tasks", trial.endpoints.task(RECORDER) | {"recording": {"formats": ["mp4"]}})
    wait_for("the recording to start", lambda: _recorder_state(service) == "live")

    began = time.time()
    with full(service):
        time.sleep(FULL_SECONDS)
        trial.check(not service.is_ready(), "the node says that it is not ready")
        status, reply = service.request("POST", "/v1/tasks", trial.endpoints.task("refused"))
        trial.check(status >= 500, f"a new task gets {status}: {reply.get('detail')}")
    trial.check(within(10, service.is_ready), "it is ready again once there is room")
    trial.check(service.request("GET", "/v1/tasks/refused")[0] == 404, "the refused task was not stored")
    trial.check(within(70, lambda: _recorder_state(service) == "live"), "the recording goes on")
    trial.check_at_most("off air", trial.longest_off_air(began, [*trial.tasks, RECORDER]), 0)
    service.call("POST", f"/v1/tasks/{RECORDER}/stop")

    with full(service):
        time.sleep(FULL_SECONDS)
        service.process.kill()
    trial.note(f"killed after another {FULL_SECONDS} s on a full disk")
    audit(trial, service.start(), crashes=1, unwritable_seconds=FULL_SECONDS)
    check_store(trial, service)


def _recorder_state(service: Service) -> object:
    return service.call("GET", f"/v1/tasks/{RECORDER}")["recorders"].get("mp4", {}).get("state")


def _mount(trial: Trial, disk: Path) -> bool:
    command = ["mount", "-t", "tmpfs", "-o", f"size={DISK_MIB}m", "relaymeter-faults", str(disk)]
    mounted = subprocess.run(command, capture_output=True, text=True)
    if mounted.returncode != 0:
        trial.note(f"no tmpfs: {' '.join(mounted.stderr.split())}")
        return False
    trial.stack.callback(subprocess.run, ["umount", str(disk)])
    return True


@contextmanager
def _filled(service: Service) -> Iterator[None]:
    ballast = service.data_dir.parent / "ballast"
    try:
        ballast.write_bytes(bytes(DISK_MIB << 20))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    yield
    ballast.unlink()


@contextmanager
def _limited(service: Service) -> Iterator[None]:
    soft, hard = resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE)
    _limit_file_size(service, 0, hard)
    yield
    _limit_file_size(service, soft, hard)


def _limit_file_size(service: Service, soft: int, hard: int) -> None:
    # The supervisor first, so that a child which starts meanwhile inherits the limit.
    for pid in sorted(service.process.family(), key=lambda pid: pid != service.process.pid):
        with suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (soft, hard))
