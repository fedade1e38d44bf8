"""The service beside its peers, in alternating rounds."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from statistics import median
from typing import NamedTuple

from ..endpoints import Target
from ..processes import RigError
from .measure import Sample, percentile, sample, settle
from .relays import Contender, Site, available, relaymeter

Sites = Callable[[], AbstractContextManager[Site]]

OURS = "relaymeter"
FAN_OUT = 3
FANNED_OUT = f"{OURS}, {FAN_OUT} targets"


class Figures(NamedTuple):
    cpu_percent_per_relay: float
    mib_per_added_relay: float
    median_delay_ms: float
    p99_delay_ms: float


def stream_names(count: int) -> list[str]:
    return [f"relay{number}" for number in range(count)]


def expect(site: Site, names: list[str], targets: int = 1) -> None:
    """Lists the targets beforehand, so that one that never connects is missed."""
    for name in names:
        for target in site.endpoints.task(name, targets)["targets"]:
            site.endpoints.targets.setdefault(target["key"], Target())


def _run(sites: Sites, contender: Contender, relays: int, targets: int, seconds: float) -> Sample:
    with sites() as site:
        names = stream_names(relays)
        expect(site, names, targets)
        processes = contender(site, names)
        settle(site.endpoints)
        return sample(site.endpoints, processes, seconds)


def compare(sites: Sites, relays: int, rounds: int, seconds: float) -> None:
    entries = [(name, contender, 1) for name, contender in available().items()]
    entries.append((FANNED_OUT, partial(relaymeter, targets=FAN_OUT), FAN_OUT))
    alone_mib = {name: _run(sites, contender, 1, targets, 1).memory_mib for name, contender, targets in entries}
    counted: dict[str, list[Figures]] = defaultdict(list)
    for number in range(1, rounds + 1):
        for name, contender, targets in entries if number % 2 else reversed(entries):
            run = _run(sites, contender, relays, targets, seconds)
            if run.short_targets:
                print(f"  round {number}, {name}: not counted; {run.short_targets} targets were short", flush=True)
                continue
            print(f"  round {number}, {name}: {run.cpu_percent:.1f}% of a core, {run.memory_mib:.0f} MiB", flush=True)
            added_mib = (run.memory_mib - alone_mib[name]) / (relays - 1)
            delays = (percentile(run.delays_ms, percent) for percent in (50, 99))
            counted[name].append(Figures(run.cpu_percent / relays, added_mib, *delays))
    _report(counted)
    if missing := [name for name, _, _ in entries if name not in counted]:
        raise RigError(f"No run counted for: {'; '.join(missing)}. Try fewer relays, or a quieter machine.")


def _ratio(ours: float, theirs: float) -> str:
    return f"{ours / theirs:.2f}x" if theirs > 0 else "unknown"


def _report(counted: dict[str, list[Figures]]) -> None:
    medians = {name: Figures(*map(median, zip(*runs, strict=True))) for name, runs in counted.items()}
    headings = ("runs", "% core/relay", "MiB/added", "delay p50 ms", "delay p99 ms")
    print(f"\n  {'medians':24}" + "".join(f"{heading:>14}" for heading in headings))
    for name, figures in medians.items():
        print(f"  {name:24}{len(counted[name]):14}" + "".join(f"{figure:14.2f}" for figure in figures))
    ours, fanned = medians.pop(OURS, None), medians.pop(FANNED_OUT, None)
    if ours is None:
        return
    print()
    for name, theirs in medians.items():
        cpu = _ratio(ours.cpu_percent_per_relay, theirs.cpu_percent_per_relay)
        print(f"  against {name}: CPU {cpu}, memory {_ratio(ours.mib_per_added_relay, theirs.mib_per_added_relay)}")
    if fanned:
        further = (fanned.cpu_percent_per_relay - ours.cpu_percent_per_relay) / (FAN_OUT - 1)
        print(f"  each further target: {_ratio(further, ours.cpu_percent_per_relay)} the CPU of the first")
