"""Receiving: deliveries, the window, gaps and acks."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from .connection import Connection
from .errors import Code, GapError, NiobusError
from .record import Message, decode_record
from .wire import Fields, Kind, Reader, encode_fields


@dataclass(frozen=True)
class Delivery:
    message: Message
    position: int | None
    attempt: int
    record_bytes: int
    expires_at: float


class Subscription:
    def __init__(self, connection: Connection, id: int, durable: bool) -> None:
        self.warnings: list[str] = []
        self._connection = connection
        self._id = id
        self._durable = durable
        # The window bounds this queue.
        self._queue: deque[Delivery | GapError] = deque()
        self._end: NiobusError | None = None
        self._changed = asyncio.Event()

    async def receive(self) -> Delivery:
        """Returns the next message. Raises GapError where messages are missing."""
        while True:
            while not self._queue:
                if self._end:
                    raise self._end
                self._changed.clear()
                await self._changed.wait()
            item = self._queue.popleft()
            if isinstance(item, GapError):
                raise item
            if not self._end and not self._connection.failure:
                # A report for each message is slow, but meets every rule on when.
                advance = encode_fields({1: self._id, 2: 1, 3: item.record_bytes})
                self._connection.send(Kind.CONSUMED, encode_fields({1: advance}))
            if time.monotonic() < item.expires_at:
                return item
            if self._durable:
                self.ack(item)

    def ack(self, delivery: Delivery) -> None:
        """Tells the durable that a message is done. Client.sync_acks confirms it."""
        if not self._durable:
            raise ValueError("only a durable's messages are acknowledged")
        if self._end:
            raise self._end
        span = encode_fields({1: delivery.position, 2: 1})
        self._connection.send(Kind.ACK, encode_fields({1: self._id, 2: span}))

    def unsubscribe(self) -> None:
        if not self._end:
            self._connection.send(Kind.UNSUBSCRIBE, encode_fields({1: self._id}))
            self.end(NiobusError(Code.CLOSED, "unsubscribed"))

    def put(self, item: Delivery | GapError) -> None:
        if not self._end:
            self._queue.append(item)
            self._changed.set()

    def end(self, error: NiobusError) -> None:
        self._end = self._end or error
        if self._durable:
            # The broker gives these to another member.
            self._queue = deque(i for i in self._queue if isinstance(i, GapError))
        self._changed.set()


def decode_deliver(payload: bytes, now: float) -> Iterator[tuple[int, Delivery]]:
    """Yields each record of a Deliver, with the id of its subscription."""
    runs = Reader(payload)
    while runs:
        id, count, length = runs.integer(4), runs.integer(4), runs.integer(4)
        fields = Fields(runs.sized())
        records = Reader(runs.take(length))
        first, attempt = fields.optional_number(2), fields.number(3)
        ttl_ms = fields.optional_number(5)
        expires_at = math.inf if ttl_ms is None else now + ttl_ms / 1000
        for index in range(count):
            record = records.take(records.integer(4))
            message = decode_record(record)
            position = None if first is None else first + index
            yield id, Delivery(message, position, attempt, 4 + len(record), expires_at)
