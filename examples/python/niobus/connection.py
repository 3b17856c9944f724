"""One TCP connection: datagrams, the handshake and heartbeats."""

import asyncio
import struct
import zlib

from .errors import Code, NiobusError
from .wire import Fields, Kind, encode_fields

HEADER = struct.Struct(">4sII")
MAGIC = b"NIOB"
VERSION = 1
FIRST_SEQUENCED_KIND = 16
HANDSHAKE_BYTES_MAX = 4096
HANDSHAKE_SECONDS_MAX = 10.0


class Connection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.failure: NiobusError | None = None
        self._reader = reader
        self._writer = writer
        self._received = 0
        self._datagram_bytes_max = HANDSHAKE_BYTES_MAX
        self._silence_seconds_max = HANDSHAKE_SECONDS_MAX

    async def greet(self, user: str | None, password: str | None) -> None:
        self.send(Kind.HELLO, encode_fields({1: VERSION, 11: user, 12: password}))
        kind, body = await self.receive()
        if kind != Kind.WELCOME:
            raise NiobusError(Code.PROTOCOL_VIOLATION, f"kind {kind} before Welcome")
        welcome = Fields(body)
        self.session = welcome.number(3)
        self.message_bytes_max = welcome.number(7)
        self.heartbeat_seconds = welcome.number(9) / 1000
        self._datagram_bytes_max = welcome.number(8)
        self._silence_seconds_max = self.heartbeat_seconds * welcome.number(10)

    def send(self, kind: Kind, payload: bytes = b"") -> None:
        """Never waits: credit already bounds what can pile up in the writer."""
        if self.failure:
            raise self.failure
        body = bytes([kind]) + payload
        self._writer.write(HEADER.pack(MAGIC, len(body), zlib.crc32(body)) + body)

    def send_heartbeat(self) -> None:
        if not self.failure:
            self.send(Kind.HEARTBEAT, encode_fields({1: self._received}))

    async def receive(self) -> tuple[int, bytes]:
        """Returns the next datagram but a Heartbeat. Raises at a Close."""
        while True:
            kind, payload = await self._read_datagram()
            if kind >= FIRST_SEQUENCED_KIND:
                self._received += 1
            if kind == Kind.CLOSE:
                close = Fields(payload)
                raise NiobusError(close.number(1) or Code.CLOSED, close.text(2))
            if kind != Kind.HEARTBEAT:
                return kind, payload
            if Fields(payload).number(2):
                self.send_heartbeat()

    def say_goodbye(self) -> None:
        """Ends the session. The broker hangs up once it has read this far."""
        if not self.failure:
            self.send(Kind.CLOSE)
            self.failure = NiobusError(Code.CLOSED, "the client is closed")

    def abort(self) -> None:
        self._writer.transport.abort()

    async def _read_datagram(self) -> tuple[int, bytes]:
        magic, length, crc = HEADER.unpack(await self._read(HEADER.size))
        if magic != MAGIC:
            raise NiobusError(Code.BAD_MAGIC, "the peer is not a plain niobus broker")
        if length > self._datagram_bytes_max:
            raise NiobusError(Code.DATAGRAM_TOO_LARGE, f"a datagram of {length} bytes")
        body = await self._read(length)
        if zlib.crc32(body) != crc:
            raise NiobusError(Code.BAD_CRC, "a datagram was damaged")
        if not body:
            raise NiobusError(Code.PROTOCOL_VIOLATION, "a datagram has no kind")
        return body[0], body[1:]

    async def _read(self, count: int) -> bytes:
        # Any byte is a sign of life, so the timeout is for each piece.
        data = bytearray()
        while len(data) < count:
            try:
                async with asyncio.timeout(self._silence_seconds_max):
                    piece = await self._reader.read(count - len(data))
            except TimeoutError:
                raise NiobusError(Code.HEARTBEAT_TIMEOUT, "silent broker") from None
            except OSError as error:
                raise NiobusError(Code.LINK_LOST, str(error)) from error
            if not piece:
                raise NiobusError(Code.LINK_LOST, "the broker hung up")
            data += piece
        return bytes(data)
