"""The contenders. Each pulls every stream over a connection of its own and delivers it to the endpoints."""

import os
import shutil
import socket
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ..endpoints import Endpoints
from ..processes import LOOPBACK, Process, free_port, wait_for, within
from ..service import Service

NGINX_MODULE = Path("/usr/lib/nginx/modules/ngx_rtmp_module.so")
SEARCH_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin"


@dataclass
class Site:
    """Where one run takes place."""

    stack: ExitStack
    folder: Path
    binary: Path
    endpoints: Endpoints

    def spawn(self, *command: str | Path) -> Process:
        process = Process(command, self.folder / "peer.log", {"PATH": SEARCH_PATH})
        self.stack.callback(process.kill)
        return process

    def service(self) -> Service:
        return Service(self.stack, self.binary, self.folder, capacity="100000").start()


Contender = Callable[[Site, list[str]], list[Process]]


def relaymeter(site: Site, names: list[str], targets: int = 1) -> list[Process]:
    service = site.service()
    for name in names:
        service.call("POST", "/v1/tasks", site.endpoints.task(name, targets))
    return [service.process]


def ffmpeg(site: Site, names: list[str]) -> list[Process]:
    url, quietly = site.endpoints.url, ["-nostdin", "-loglevel", "error"]
    return [site.spawn("ffmpeg", *quietly, "-i", f"{url}/{n}", "-c", "copy", "-f", "flv", f"{url}/{n}") for n in names]


def mediamtx(site: Site, names: list[str]) -> list[Process]:
    port, config = free_port(), site.folder / "mediamtx.yml"
    lines = ["logLevel: warn", "rtsp: no", "hls: no", "webrtc: no", "srt: no", f"rtmpAddress: {LOOPBACK}:{port}"]
    paths = [f"  live/{name}: {{source: '{site.endpoints.url}/{name}'}}" for name in names]
    config.write_text("\n".join([*lines, "paths:", *paths, ""]))
    return _read_from(site, site.spawn("mediamtx", config), port, names)


def nginx(site: Site, names: list[str]) -> list[Process]:
    port, config = free_port(), site.folder / "nginx.conf"
    pulls = "\n".join(f"pull {site.endpoints.url}/{name} name={name} static;" for name in names)
    config.write_text(f"""
        load_module {NGINX_MODULE};
        daemon off;
        master_process off;
        pid {site.folder}/nginx.pid;
        events {{ worker_connections {2 * len(names) + 64}; }}
        rtmp {{
            access_log off;
            server {{ listen {LOOPBACK}:{port}; application live {{ live on; {pulls} }} }}
        }}
    """)
    return _read_from(site, site.spawn("nginx", "-e", "stderr", "-c", config), port, names)


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def _read_from(site: Site, server: Process, port: int, names: list[str]) -> list[Process]:
    wait_for("the peer to listen", lambda: _is_listening(port))
    targets = site.endpoints.targets
    # MediaMTX turns a reader away until its own pull has media.
    for _ in range(10):
        for name in names:
            if all(reader.transport.is_closing() for reader in targets[name].connections):
                site.endpoints.read(port, name)
        if within(3, lambda: all(targets[name].pictures for name in names)):
            break
    return [server]


def available() -> dict[str, Contender]:
    contenders: dict[str, Contender] = {"relaymeter": relaymeter, "ffmpeg": ffmpeg}
    if shutil.which("mediamtx"):
        contenders["MediaMTX"] = mediamtx
    else:
        print("MediaMTX is left out: it is not on PATH. conda-forge has it as `mediamtx`.")
    if NGINX_MODULE.exists():
        contenders["nginx-rtmp"] = nginx
    else:
        print(f"nginx-rtmp is left out: there is no {NGINX_MODULE}.")
    return contenders
