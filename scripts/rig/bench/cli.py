"""The command line of scripts/bench."""

import argparse
import os
import resource
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .. import clip
from ..endpoints import Endpoints
from ..processes import build, install_packages, work_folder
from . import scale
from .compare import Sites, compare
from .relays import Site

BENCHMARKS = """benchmarks:
  compare  CPU, memory and delay beside ffmpeg, MediaMTX and nginx-rtmp: 50 relays, 20 s a run (the default)
  hold     300 relays for 600 s: dropped pictures, memory, and cost against a tenth of the load
  burst    200 tasks scheduled for the same second
  api      request times under 300 relays, with 100,000 stored tasks
  idle     CPU over 30 s with 10,000 scheduled tasks
  all      each of these"""
NAMES = ["compare", "hold", "burst", "api", "idle"]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Measure the release build on loopback, with 720p H.264 and AAC at about 3 Mbit/s.",
        epilog=BENCHMARKS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("benchmark", nargs="?", default="compare", choices=[*NAMES, "all"])
    parser.add_argument("--relays", type=int, help="how many run at once")
    parser.add_argument("--stored", type=int, help="how many tasks wait for a later day")
    parser.add_argument("--seconds", type=float, help="how long one measurement lasts")
    parser.add_argument("--rounds", type=int, default=5, help="runs of each contender in compare (default: 5)")
    parser.add_argument("--binary", type=Path, help="run this relaymeter instead of building one")
    options = parser.parse_args()
    for name, least in {"relays": 2, "stored": 1, "seconds": 1, "rounds": 1}.items():
        if (value := getattr(options, name)) is not None and value < least:
            parser.error(f"--{name} must be at least {least}")
    return options


def _run(name: str, sites: Sites, options: argparse.Namespace) -> None:
    match name:
        case "compare":
            compare(sites, options.relays or 50, options.rounds, options.seconds or 20)
        case "hold":
            scale.hold(sites, options.relays or 300, options.seconds or 600)
        case "burst":
            scale.burst(sites, options.relays or 200)
        case "api":
            scale.api(sites, options.relays or 300, options.stored or 100_000)
        case "idle":
            scale.idle(sites, options.stored or 10_000, options.seconds or 30)


def main() -> None:
    options = _options()
    install_packages()
    binary = (options.binary or build("--release")).resolve()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    stream = clip.generate("1280x720", kbps=3000)
    print(f"{binary}; {os.cpu_count()} cores; {stream.bytes_per_second() * 8 / 1e6:.2f} Mbit/s a stream")
    with work_folder("bench") as work:

        @contextmanager
        def sites() -> Iterator[Site]:
            with ExitStack() as stack:
                yield Site(stack, Path(tempfile.mkdtemp(dir=work)), binary, Endpoints(stack, stream))

        for name in NAMES if options.benchmark == "all" else [options.benchmark]:
            print(name, flush=True)
            _run(name, sites, options)
