"""Just enough RTMP to serve a stream and take one. It shares no code with the service that it judges."""

import asyncio
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

SET_CHUNK_SIZE, AUDIO, VIDEO, COMMAND = 1, 8, 9, 20
MEDIA_STREAM = 1
HANDSHAKE_BYTES = 1536
OUR_CHUNK_BYTES = 1 << 16
EXTENDED_TIME = 0xFFFFFF
HEADER_BYTES_BY_FORMAT = (11, 7, 3, 0)

Amf = str | float | dict[str, "Amf"] | None


class Message(NamedTuple):
    kind: int
    payload: bytes
    time_ms: int = 0
    stream: int = 0

    def encode(self) -> bytes:
        """Chunks with full headers. Times wrap after 4.6 hours, which no run reaches."""
        channel = {SET_CHUNK_SIZE: 2, AUDIO: 4, VIDEO: 6}.get(self.kind, 3)
        size = len(self.payload)
        header = struct.pack(">II", channel << 24 | self.time_ms % EXTENDED_TIME, size << 8 | self.kind)
        chunks = (self.payload[at : at + OUR_CHUNK_BYTES] for at in range(0, size, OUR_CHUNK_BYTES))
        return header + struct.pack("<I", self.stream) + bytes([0xC0 | channel]).join(chunks)


def _text(text: str) -> bytes:
    return struct.pack(">H", len(text.encode())) + text.encode()


def _amf(value: Amf) -> bytes:
    if value is None:
        return b"\x05"
    if isinstance(value, str):
        return b"\x02" + _text(value)
    if isinstance(value, dict):
        return b"\x03" + b"".join(_text(name) + _amf(item) for name, item in value.items()) + b"\x00\x00\x09"
    return b"\x00" + struct.pack(">d", value)


def _leading_values(payload: bytes) -> Iterator[Amf]:
    """A command's values up to its first object, which is as far as any peer here needs to read."""
    while payload:
        if payload[0] == 0:
            yield struct.unpack_from(">d", payload, 1)[0]
            payload = payload[9:]
        elif payload[0] == 2:
            end = 3 + int.from_bytes(payload[1:3], "big")
            yield payload[3:end].decode()
            payload = payload[end:]
        elif payload[0] == 5:
            yield None
            payload = payload[1:]
        else:
            return


@dataclass
class _Channel:
    kind: int = 0
    size: int = 0
    has_extended_time: bool = False
    partial: bytearray = field(default_factory=bytearray)


class Connection(asyncio.Protocol):
    """A connection. Subclasses answer commands and take media; message times are not read."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.bytes_received = 0
        self._buffer = bytearray()
        self._handshake_steps = 0
        self._chunk_bytes = 128
        self._channels: dict[int, _Channel] = {}

    def on_greeting(self, challenge: bytes) -> None:
        """The peer's first handshake packet has come."""

    def on_command(self, name: Amf, transaction: Amf, arguments: list[Amf]) -> None:
        pass

    def on_media(self, message: Message) -> None:
        pass

    def greet(self) -> None:
        self.transport.write(b"\x03" + bytes(8) + os.urandom(HANDSHAKE_BYTES - 8))

    def announce_chunk_size(self) -> None:
        self.transport.write(Message(SET_CHUNK_SIZE, struct.pack(">I", OUR_CHUNK_BYTES)).encode())

    def command(self, *values: Amf, stream: int = 0) -> None:
        self.transport.write(Message(COMMAND, b"".join(map(_amf, values)), stream=stream).encode())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.bytes_received += len(data)
        self._buffer += data
        while taken := self._take_handshake() if self._handshake_steps < 2 else self._take_chunk():
            del self._buffer[:taken]

    def _take_handshake(self) -> int:
        is_first = self._handshake_steps == 0
        size = HANDSHAKE_BYTES + is_first
        if len(self._buffer) < size:
            return 0
        if is_first:
            self.on_greeting(bytes(self._buffer[1:size]))
        self._handshake_steps += 1
        return size

    def _take_chunk(self) -> int:
        """How many bytes the next chunk has, or 0 if it is not all here yet."""
        buffer = self._buffer
        if not buffer:
            return 0
        form, number = divmod(buffer[0], 64)
        header_at = 1 if number > 1 else 2 + number
        body_at = header_at + HEADER_BYTES_BY_FORMAT[form]
        if len(buffer) < body_at:
            return 0
        if number <= 1:
            number = 64 + int.from_bytes(buffer[1:header_at], "little")
        channel = self._channels.get(number) or self._channels.setdefault(number, _Channel())
        if form < 3:
            channel.has_extended_time = int.from_bytes(buffer[header_at : header_at + 3], "big") == EXTENDED_TIME
        if form < 2:
            channel.size, channel.kind = divmod(int.from_bytes(buffer[header_at + 3 : header_at + 7], "big"), 256)
        body_at += 4 * channel.has_extended_time
        end = body_at + min(self._chunk_bytes, channel.size - len(channel.partial))
        if len(buffer) < end:
            return 0
        channel.partial += buffer[body_at:end]
        if len(channel.partial) == channel.size:
            self._dispatch(Message(channel.kind, bytes(channel.partial)))
            channel.partial.clear()
        return end

    def _dispatch(self, message: Message) -> None:
        if message.kind in (AUDIO, VIDEO):
            self.on_media(message)
        elif message.kind == SET_CHUNK_SIZE:
            self._chunk_bytes = int.from_bytes(message.payload, "big")
        elif message.kind == COMMAND:
            name, transaction, *arguments = _leading_values(message.payload)
            self.on_command(name, transaction, arguments)
