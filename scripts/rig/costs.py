"""The command line of scripts/channel-costs."""

import argparse
import os
import statistics
import subprocess
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from . import clip
from .endpoints import Endpoints
from .processes import LOOPBACK, install_packages, work_folder
from .service import Json, Service

SETTLING_SECONDS = 6
FFMPEG = "ffmpeg -nostdin -loglevel error -f lavfi -i"
STATION_BYTES_PER_SECOND = 16_000


def _station(stack: ExitStack, sound: bytes) -> str:
    """Sends MP3 as Icecast does: endlessly, in real time. Returns its URL."""

    class Listener(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: audio/mpeg\r\n\r\n")
            with suppress(OSError):
                for at in range(0, len(sound), STATION_BYTES_PER_SECOND // 10):
                    self.wfile.write(sound[at : at + STATION_BYTES_PER_SECOND // 10])
                    time.sleep(0.1)

    server = ThreadingHTTPServer((LOOPBACK, 0), Listener)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    stack.callback(server.shutdown)
    return f"http://{LOOPBACK}:{server.server_port}/stream"


def _made(arguments: str) -> bytes:
    return subprocess.run(f"{FFMPEG} {arguments} -".split(), check=True, stdout=subprocess.PIPE).stdout


def _cpu_seconds(service: Service) -> float:
    """Of all its processes, with the children that they have waited for."""
    pids = {
        *service.process.family(),
        *(each["pid"] for node in service.items("/v1/nodes") for each in node["processes"]),
    }
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(ticks) for fields in stats for ticks in fields[11:15]) / os.sysconf("SC_CLK_TCK")


def _percent(service: Service, endpoints: Endpoints, keys: list[str], fields: Json, seconds: float) -> float:
    """Of a core, for each task."""
    for key in keys:
        service.call("POST", "/v1/tasks", endpoints.task(key) | fields)
    endpoints.wait_for_media(keys)
    time.sleep(SETTLING_SECONDS)
    before = _cpu_seconds(service)
    time.sleep(seconds)
    used = _cpu_seconds(service) - before
    endpoints.wait_for_media(keys, 2)
    for key in keys:
        service.call("POST", f"/v1/tasks/{key}/stop")
    return 100 * used / seconds / len(keys)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the CPU that alarms and radio take.")
    parser.add_argument("binary", type=Path, help="a release build of relaymeter")
    parser.add_argument("--tasks", type=int, default=16, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=15, choices=range(5, 121), metavar="5..120")
    options = parser.parse_args()
    install_packages()
    with work_folder("costs") as work, ExitStack() as stack:
        endpoints = Endpoints(stack, clip.generate("1920x1080", kbps=6000))
        service = Service(stack, options.binary.resolve(), work).start()
        service.call("PUT", "/v1/media/cover.png", _made("testsrc2=size=1280x720 -frames:v 1 -c:v png -f image2pipe"))
        noise = f"anoisesrc=sample_rate=44100 -t {options.seconds + 30} -ac 2 -b:a 128k"
        service.call("PUT", "/v1/media/talk.aac", _made(f"{noise} -f adts"))
        station = _station(stack, _made(f"{noise} -f mp3"))
        cases: dict[str, Json] = {
            "plain": {},
            "alarms": {"alarms": {"black_seconds": 5, "frozen_seconds": 5, "silence_seconds": 5}},
            "radio-aac": {"source": {"kind": "playlist", "items": ["talk.aac"], "picture": "cover.png"}},
            "radio-mp3": {"source": {"kind": "live", "url": station, "picture": "cover.png"}},
        }
        found: dict[str, list[float]] = {name: [] for name in cases}
        for number in range(options.rounds):
            for name, fields in cases.items():
                keys = [f"{name}-{number}-{each}" for each in range(options.tasks)]
                found[name].append(_percent(service, endpoints, keys, fields, options.seconds))
        for name, percents in found.items():
            rounds = ", ".join(f"{percent:.2f}" for percent in percents)
            print(f"{name}: {statistics.median(percents):.2f}% of a core for each of {options.tasks} tasks ({rounds})")
