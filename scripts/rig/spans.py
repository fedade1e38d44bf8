"""Arithmetic on stretches of time, in seconds since 1970."""

from collections.abc import Iterable
from typing import NamedTuple


class Span(NamedTuple):
    start: float
    end: float

    @property
    def seconds(self) -> float:
        return self.end - self.start


def total(spans: Iterable[Span]) -> float:
    return sum(span.seconds for span in spans)


def longest(spans: Iterable[Span]) -> float:
    return max((span.seconds for span in spans), default=0.0)


def merge(spans: Iterable[Span]) -> list[Span]:
    """The same time, in order and with nothing counted twice."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start <= merged[-1].end:
            merged[-1] = Span(merged[-1].start, max(merged[-1].end, span.end))
        else:
            merged.append(span)
    return merged


def subtract(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    """The parts of `spans` that no hole covers."""
    left, holes = [], merge(holes)
    for start, end in merge(spans):
        for hole in holes:
            if hole.start < end and hole.end > start:
                left.append(Span(start, hole.start))
                start = hole.end
        left.append(Span(start, end))
    return [span for span in left if span.seconds > 0]
