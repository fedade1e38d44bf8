"""A live RTMP source and any number of RTMP targets, on one loopback port, keeping account of what arrives."""

import asyncio
import math
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count, pairwise

from . import clip, rtmp
from .processes import LOOPBACK, free_port, wait_for
from .service import Json
from .spans import Span, merge

SILENCE_SECONDS = 1.0
"""A target with no media for this long counts as off air."""
MAX_UNSENT_BYTES = 16 << 20


@dataclass
class Target:
    """What has arrived under one stream key, over all its connections."""

    connections: list["_Visitor"] = field(default_factory=list)

    def on_air(self) -> list[Span]:
        return merge(span for connection in self.connections for span in connection.spans)

    def connected(self) -> list[Span]:
        """From the first to the last media of each connection, whatever silences lie between."""
        return merge(Span(each.spans[0].start, each.spans[-1].end) for each in self.connections if each.spans)

    def frames_lost_within_connections(self) -> int:
        return sum(connection.frames_lost for connection in self.connections)

    def frames_lost_between_connections(self) -> int:
        lost = 0
        for kind in (rtmp.AUDIO, rtmp.VIDEO):
            for earlier, later in pairwise(each for each in self.connections if kind in each.last_frame):
                lost += max(0, later.first_frame[kind] - earlier.last_frame[kind] - 1)
        return lost

    def wire_bytes(self) -> int:
        return sum(connection.bytes_received for connection in self.connections)

    def has_media_since(self, moment: float) -> bool:
        return any(connection.spans and connection.spans[-1].end > moment for connection in self.connections)


class Endpoints:
    """Plays the clip, looped and in real time, under every name; accepts every publisher. Runs on its own thread.

    As real servers do, it gives a new player everything since the last keyframe at once.
    """

    def __init__(self, stack: ExitStack, stream: clip.Clip) -> None:
        self.clip = stream
        self.port = free_port()
        self.url = f"rtmp://{LOOPBACK}:{self.port}/live"
        self.targets: defaultdict[str, Target] = defaultdict(Target)
        self.played_at: dict[str, float] = {}
        """When each name was last asked for."""
        self.connections: set[_Visitor] = set()
        self.numbering = clip.Numbering(stream)
        self._since_keyframe: list[bytes] = []
        self._players: list[asyncio.Transport] = []
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(
            self._loop.create_server(lambda: _Visitor(self), LOOPBACK, self.port, backlog=1024)
        )
        self._broadcast = self._loop.create_task(self._play())
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        stack.callback(self._close)

    def task(self, name: str) -> Json:
        """A task that relays from here to here. Its target's key is its own id."""
        source = {"kind": "live", "url": f"{self.url}/{name}"}
        return {"id": name, "source": source, "targets": [{"url": self.url, "key": name}]}

    def wait_for_media(self, keys: list[str], seconds: float = 60) -> None:
        now = time.time()
        wait_for("media at every target", lambda: all(self.targets[key].has_media_since(now) for key in keys), seconds)

    async def _play(self) -> None:
        began = time.monotonic()
        for lap in count():
            for frame in self.clip.frames:
                time_ms = lap * clip.SECONDS * 1000 + frame.time_ms
                await asyncio.sleep(began + time_ms / 1000 - time.monotonic())
                self._send(frame._replace(time_ms=time_ms))

    def add_player(self, player: asyncio.Transport) -> None:
        player.write(b"".join(self._since_keyframe))
        self._players.append(player)

    def _send(self, frame: rtmp.Message) -> None:
        if clip.is_keyframe(frame) or not self._since_keyframe:
            self._since_keyframe = [header._replace(time_ms=frame.time_ms).encode() for header in self.clip.headers]
        chunks = frame.encode()
        self._since_keyframe.append(chunks)
        self.numbering.played[frame.kind] += 1
        self._players = [player for player in self._players if not player.is_closing()]
        for player in self._players:
            if player.get_write_buffer_size() > MAX_UNSENT_BYTES:
                player.abort()
            else:
                player.write(chunks)

    def _run(self) -> None:
        with suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._broadcast)
        self._server.close()
        for connection in list(self.connections):
            connection.transport.abort()
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()

    def _close(self) -> None:
        self._loop.call_soon_threadsafe(self._broadcast.cancel)
        self._thread.join()


class _Visitor(rtmp.Connection):
    """The server's end of a connection from a player or a publisher."""

    def __init__(self, endpoints: Endpoints) -> None:
        super().__init__()
        self.endpoints = endpoints
        self.spans: list[Span] = []
        self.first_frame: dict[int, int] = {}
        """The number of the first of the clip's frames, by kind."""
        self.last_frame: dict[int, int] = {}
        self.frames_lost = 0
        self.first_picture_at: float | None = None
        self.transcoded_pictures_at: list[float] = []
        self.left_at = math.inf
        """When it said goodbye or hung up. Media comes in rounds, so the last of it may be a round earlier."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.endpoints.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.endpoints.connections.discard(self)
        self._leave()

    def _leave(self) -> None:
        self.left_at = min(self.left_at, time.time())

    def on_media(self, message: rtmp.Message) -> None:
        now = time.time()
        if self.spans and now - self.spans[-1].end < SILENCE_SECONDS:
            self.spans[-1] = Span(self.spans[-1].start, now)
        else:
            self.spans.append(Span(now, now))
        number = self.endpoints.numbering.number_of(message)
        if number is not None:
            self.first_frame.setdefault(message.kind, number)
            self.frames_lost += max(0, number - self.last_frame.get(message.kind, number) - 1)
            self.last_frame[message.kind] = number
        if message.kind == rtmp.VIDEO and message.payload[1] == clip.CODED_FRAME:
            self.first_picture_at = self.first_picture_at or now
            if number is None:
                self.transcoded_pictures_at.append(now)

    def on_greeting(self, challenge: bytes) -> None:
        self.greet()
        self.transport.write(challenge)

    def on_command(self, name: rtmp.Amf, transaction: rtmp.Amf, arguments: list[rtmp.Amf]) -> None:
        if name == "connect":
            self.announce_chunk_size()
            self.command("_result", transaction, {}, {"level": "status", "code": "NetConnection.Connect.Success"})
        elif name == "createStream":
            self.command("_result", transaction, None, rtmp.MEDIA_STREAM)
        elif name == "publish":
            self.endpoints.targets[str(arguments[1])].connections.append(self)
            self._report("NetStream.Publish.Start")
        elif name == "play":
            self.endpoints.played_at[str(arguments[1])] = time.time()
            self._report("NetStream.Play.Start")
            self.endpoints.add_player(self.transport)
        elif name == "FCUnpublish":
            self._leave()

    def _report(self, code: str) -> None:
        self.command("onStatus", 0, None, {"level": "status", "code": code}, stream=rtmp.MEDIA_STREAM)
