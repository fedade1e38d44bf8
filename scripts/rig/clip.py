"""The generated stream: H.264 and AAC."""

import subprocess
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from .processes import RigError
from .rtmp import AUDIO, MEDIA_STREAM, VIDEO, Message

SECONDS = 8
FRAMES_PER_SECOND = 30
FLV_HEADER_BYTES, TAG_HEADER_BYTES, TAG_FOOTER_BYTES = 13, 11, 4
SEQUENCE_HEADER, CODED_FRAME = 0, 1
TAIL_BYTES = 48
"""A frame is known by its end, since a parser may put headers before it."""


class Clip(NamedTuple):
    headers: list[Message]
    frames: list[Message]

    def bytes_per_second(self) -> float:
        return sum(len(frame.payload) for frame in self.frames) / SECONDS


class Numbering:
    """Numbers the frames of each kind as they are played, and knows them again when they come back."""

    def __init__(self, clip: Clip) -> None:
        self.played: Counter[int] = Counter()
        self._per_lap: Counter[int] = Counter()
        self._places: dict[bytes, int] = {}
        for frame in clip.frames:
            self._places[frame.payload[-TAIL_BYTES:]] = self._per_lap[frame.kind]
            self._per_lap[frame.kind] += 1
        if len(self._places) < len(clip.frames):
            raise RigError("two frames of the clip end alike")

    def number_of(self, frame: Message) -> int | None:
        """None for a frame that is not the clip's. One that is over a lap late passes for the next lap's."""
        place, latest = self._places.get(frame.payload[-TAIL_BYTES:]), self.played[frame.kind] - 1
        return None if place is None else latest - (latest - place) % self._per_lap[frame.kind]


def generate(size: str, kbps: int) -> Clip:
    """The sound is noise, so that no two frames are alike."""
    return generate_from(f"testsrc2=size={size}:rate={FRAMES_PER_SECOND}", "anoisesrc=sample_rate=48000:seed=1", kbps)


def generate_from(picture: str, sound: str, kbps: int) -> Clip:
    """A keyframe comes every second. At 48 kHz the audio frames fill the clip exactly, so it loops cleanly."""
    command = f"""ffmpeg -nostdin -loglevel error -f lavfi -i {picture}
        -f lavfi -i {sound} -t {SECONDS} -c:v libx264 -preset veryfast -bf 0 -sc_threshold 0
        -g {FRAMES_PER_SECOND} -b:v {kbps}k -maxrate {kbps}k -bufsize {kbps}k -c:a aac -b:a 96k -f flv -"""
    tags = list(_media_tags(subprocess.run(command.split(), check=True, stdout=subprocess.PIPE).stdout))
    return Clip(
        headers=[tag for tag in tags if tag.payload[1] == SEQUENCE_HEADER],
        frames=[tag for tag in tags if tag.payload[1] == CODED_FRAME and tag.time_ms < SECONDS * 1000],
    )


def _media_tags(flv: bytes) -> Iterator[Message]:
    at = FLV_HEADER_BYTES
    while at < len(flv):
        size, time_ms = int.from_bytes(flv[at + 1 : at + 4], "big"), int.from_bytes(flv[at + 4 : at + 7], "big")
        body_at = at + TAG_HEADER_BYTES
        if flv[at] in (AUDIO, VIDEO):
            yield Message(flv[at], flv[body_at : body_at + size], time_ms, MEDIA_STREAM)
        at = body_at + size + TAG_FOOTER_BYTES


def is_keyframe(frame: Message) -> bool:
    return frame.kind == VIDEO and frame.payload[0] >> 4 == 1
