"""A channel of unlike files, with a takeover every two minutes."""

import re
import statistics
import subprocess
import time
from bisect import bisect_left
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from .. import clip
from ..endpoints import Endpoints
from ..processes import LOOPBACK, Process, free_port, wait_for
from ..service import Json, Service
from ..spans import total
from .trial import Trial

TASK, ENCODER_KEY = "channel", "the-key-of-the-studio"
FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error"]
SYNC_LIMIT_SECONDS = 0.05
GROWTH_LIMIT = 1.05

# Once a second the picture lights up and a tone sounds. Keyframes fall between, so that no cut makes a mark.
IS_MARK = "between(mod(t,1),0.399,0.79)"
PICTURE = f"color=black:size={{size}}:rate={{rate}},drawbox=color=white:t=fill:enable='{IS_MARK}',noise=alls=12:allf=t"
SOUND = f"aevalsrc='0.5*sin(2*PI*440*t)*{IS_MARK}+0.004*random(0)':s={{hertz}}"

FILES = [
    # Name, seconds, size, frames a second, sample rate, channels, B-frames.
    ("camera.mp4", 17, "640x360", 30, 48000, 2, 2),
    ("archive.mkv", 11, "320x240", 25, 44100, 2, 0),
    ("broadcast.ts", 13, "640x360", 25, 48000, 1, 2),
    ("phone.mov", 7, "180x320", 30, 44100, 1, 3),
    ("old.flv", 9, "320x180", 15, 22050, 1, 0),
]


def channel(trial: Trial, minutes: float) -> None:
    ingest = f"{LOOPBACK}:{free_port()}"
    service = trial.service(ingest_listen=ingest)
    marked = PICTURE.format(size="640x360", rate=clip.FRAMES_PER_SECOND), SOUND.format(hertz=48000)
    studio = Endpoints(trial.stack, clip.generate_from(*marked, kbps=500))
    _fill_library(trial, service)
    saved, saver_url = trial.folder / "saved.flv", f"rtmp://{LOOPBACK}:{free_port()}/live/saved"
    saver = _ffmpeg(trial, "-listen", "1", "-copyts", "-i", saver_url, "-c", "copy", str(saved))
    targets = [{"name": "counted", "url": trial.endpoints.url, "key": TASK}, {"name": "saved", "url": saver_url}]
    items = [{"folder": "files"}, {"folder": "converted"}]
    source = {"kind": "playlist", "items": items, "plays": "forever", "shuffle": True}
    service.call("POST", "/v1/tasks", {"id": TASK, "source": source, "targets": targets, "cues": _cues(studio)})
    _ffmpeg(trial, "-i", f"{studio.url}/encoder", "-c", "copy", "-f", "flv", f"rtmp://{ingest}/live/{ENCODER_KEY}")
    trial.endpoints.wait_for_media([TASK])

    began, memory = time.time(), []
    while time.time() < began + minutes * 60:
        time.sleep(5)
        memory.append(_memory_mib(service))
    still_saving = saver.is_alive()
    ended = service.call("POST", f"/v1/tasks/{TASK}/stop")
    wait_for("the saved stream to end", lambda: not saver.is_alive())

    target = trial.endpoints.targets[TASK]
    trial.check(len(target.connections) == 1 and still_saving, "each target had one publish")
    billed, connected = ended["billable_seconds"], total(target.connected())
    trial.check(billed <= connected + 2, f"billed {billed:.1f} s, with its start, for {connected:.1f} s received")
    _check_takeovers(trial, service, began, began + minutes * 60)
    _check_sync(trial, saved, minutes)
    sixth = max(1, len(memory) // 6)
    early, late = statistics.median(memory[sixth : 2 * sixth] or memory), statistics.median(memory[-sixth:])
    trial.check(late <= early * GROWTH_LIMIT, f"memory: {early:.1f} MiB in the second sixth, {late:.1f} in the last")


def _ffmpeg(trial: Trial, *arguments: str) -> Process:
    process = Process([*FFMPEG, *arguments], trial.folder / "ffmpeg.log")
    trial.stack.callback(process.kill)
    return process


def _fill_library(trial: Trial, service: Service) -> None:
    """The channel plays each file as it is, and also converted."""
    for name, seconds, size, rate, hertz, channels, b_frames in FILES:
        inputs = f"-f lavfi -i {PICTURE.format(size=size, rate=rate)} -f lavfi -i {SOUND.format(hertz=hertz)}"
        video = f"-c:v libx264 -preset veryfast -b:v 400k -g {rate} -sc_threshold 0 -bf {b_frames}"
        options = f"{inputs} -t {seconds} {video} -c:a aac -ac {channels}"
        subprocess.run([*FFMPEG, *options.split(), trial.folder / name], check=True)
        service.call("PUT", f"/v1/media/files/{name}", (trial.folder / name).read_bytes())
        wanted = {"width": 640, "height": 360, "frame_rate": 30, "bitrate_kbps": 400, "keyframe_interval_seconds": 1}
        service.call("POST", "/v1/conversions", {"path": f"files/{name}", "format": wanted, "loudness_lufs": -14})
    wait_for("the conversions", lambda: all(one["state"] == "done" for one in service.items("/v1/conversions")), 600)


def _cues(studio: Endpoints) -> list[Json]:
    """A stream, an encoder and a playlist take turns, each for a minute."""
    sources: list[Json] = [
        {"kind": "live", "url": f"{studio.url}/show"},
        {"kind": "ingest", "key": ENCODER_KEY},
        {"kind": "playlist", "items": ["files/phone.mov", "files/archive.mkv"], "plays": "forever"},
    ]
    repeats = ({"cron": f"{first}-59/6 * * * *", "timezone": "UTC", "duration_minutes": 1} for first in (0, 2, 4))
    return [{"source": source, "repeat": repeat} for source, repeat in zip(sources, repeats, strict=True)]


def _memory_mib(service: Service) -> float:
    """Resident memory that no file backs, which other programs' use of the same libraries does not change."""
    kib = 0
    for process in service.processes():
        if process["role"] != "codec":
            status = Path(f"/proc/{process['pid']}/status").read_text()
            kib += int(status.partition("RssAnon:")[2].split()[0])
    return kib / 1024


def _check_takeovers(trial: Trial, service: Service, began: float, ended: float) -> None:
    events = service.items("/v1/events", task=TASK, type="source.switched")
    times = (event["timestamp"] for event in events if event["data"]["on_air"] == "cue")
    cuts = [datetime.fromisoformat(text).timestamp() for text in times]
    due = [at for at in range(int(began) + 10, int(ended) - 10) if at % 120 == 0]
    delays = [min((cut - at for cut in cuts if cut >= at), default=120) for at in due]
    # One more, at each end, may have been under way.
    trial.check(len(due) <= len(cuts) <= len(due) + 2, f"{len(cuts)} takeovers, of {len(due)} that were due")
    trial.check_at_most("the latest cut, with a keyframe every second", max(delays, default=0), 1.25)


def _check_sync(trial: Trial, saved: Path, minutes: float) -> None:
    pictures = "scale=16:9,signalstats,metadata=print:key=lavfi.signalstats.YAVG"
    filters = ["-vf", pictures, "-af", "silencedetect=n=0.05:d=0.2", "-fps_mode", "passthrough"]
    command = [*FFMPEG, "-loglevel", "info", "-nostats", "-copyts", "-i", str(saved), *filters, "-f", "null", "-"]
    log = subprocess.run(command, check=True, stderr=subprocess.PIPE, text=True).stderr
    # The printed pts_time has too few digits after an hour, and pts is in milliseconds.
    shown = zip(re.findall(r"frame:\d+ +pts:(\d+)", log), re.findall(r"YAVG=([\d.]+)", log), strict=True)
    lit = [(int(ms) / 1000, float(brightness) > 60) for ms, brightness in shown]
    lights = [at for (_, was_lit), (at, is_lit) in pairwise(lit) if is_lit and not was_lit]
    tones = sorted(map(float, re.findall(r"silence_end: ([\d.]+)", log)))

    def offset(light: float) -> float:
        at = bisect_left(tones, light)
        return min((abs(tone - light) for tone in tones[max(0, at - 1) : at + 1]), default=1.0)

    # The last mark may be cut off between its picture and its sound.
    offsets = [offset(light) for light in lights[:-1]]
    trial.check(len(offsets) >= minutes * 60 * 0.95, f"{len(offsets)} marks of light and tone arrived")
    trial.check_at_most("the furthest that a tone was from its light", max(offsets, default=1), SYNC_LIMIT_SECONDS)
