"""The command line of scripts/faults."""

import argparse
import random
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from .. import clip
from ..endpoints import Endpoints
from ..processes import RigError, build, install_packages, work_folder
from .channel import channel
from .chaos import chaos
from .cluster import cluster, handover
from .disk import full_disk
from .kills import crash_loop, kill_rounds
from .trial import Trial

SCENARIOS: dict[str, Callable[[Trial, argparse.Namespace], None]] = {
    "chaos": lambda trial, options: chaos(trial, options.minutes, options.seed),
    "kills": lambda trial, options: kill_rounds(trial, options.rounds, options.seed),
    "crash-loop": lambda trial, _: crash_loop(trial),
    "cluster": lambda trial, _: cluster(trial),
    "handover": lambda trial, _: handover(trial),
    "channel": lambda trial, options: channel(trial, options.minutes),
    "disk": lambda trial, options: full_disk(trial, try_tmpfs=not options.no_tmpfs),
}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Break a real service, and compare its ledger with what arrived.")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"of {', '.join(SCENARIOS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=100, help="rounds of kill -9, of about 7 s each (default: 100)")
    parser.add_argument("--minutes", type=float, default=10, help="of chaos and of the channel (default: 10)")
    parser.add_argument("--tasks", type=int, help="relays to run (default: 50 for chaos, and otherwise 12)")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32), help="repeats a run's faults")
    parser.add_argument("--no-tmpfs", action="store_true", help="use a file size limit even where mounting is allowed")
    parser.add_argument("--binary", type=Path, help="run this relaymeter instead of building one")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    if options.rounds < 1 or (options.tasks is not None and options.tasks < 1):
        parser.error("--rounds and --tasks must be at least 1")
    if not 0 < options.minutes <= 240:
        parser.error("--minutes must be above 0, and at most 240")
    return options


def main() -> None:
    options = _options()
    install_packages()
    scenarios = list(dict.fromkeys(options.scenarios or SCENARIOS))
    with work_folder("faults") as work:
        # A copy, so that a build during the run cannot change what is restarted.
        binary = Path(shutil.copy(options.binary or build(), work))
        stream, failed = clip.generate("640x360", kbps=500), 0
        print(f"seed {options.seed}")
        for name in scenarios:
            print(name, flush=True)
            (work / name).mkdir()
            tasks = [f"relay-{number}" for number in range(options.tasks or (50 if name == "chaos" else 12))]
            with ExitStack() as stack:
                trial = Trial(stack, work / name, binary, Endpoints(stack, stream), tasks)
                try:
                    SCENARIOS[name](trial, options)
                except RigError as error:
                    trial.check(False, str(error))
            failed += bool(trial.failures)
        print(f"{len(scenarios) - failed} passed, {failed} failed")
        if failed:
            raise RigError("Not every guarantee held.")
