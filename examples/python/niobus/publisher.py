"""Publishing: credit, holds and receipts."""

import asyncio
from collections import deque
from dataclasses import dataclass
from weakref import WeakValueDictionary

from .connection import Connection
from .errors import Code, NiobusError
from .record import Message, encode_record
from .wire import Fields, Kind, encode_fields, sized

# The broker would grant this much again at once.
IDLE_CREDIT_BYTES = 2048


@dataclass
class Hold:
    pattern: str
    allowance_bytes: int = 0


class Publisher:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._number = 0
        self._round = 0
        self._credit_bytes = 0
        self._credit_needed = False
        self._reply_waits = False
        self._holds: dict[int, Hold] = {}
        self._changed = asyncio.Event()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._unsettled: deque[tuple[int, asyncio.Future[int | None]]] = deque()

    async def publish(self, message: Message) -> int | None:
        limit = self._connection.message_bytes_max
        if len(message.body) > limit:
            raise NiobusError(Code.MESSAGE_TOO_LARGE, f"a body over {limit} bytes")
        record = encode_record(message)
        # Each topic keeps its order, and one that is held delays no other.
        async with self._turns.setdefault(message.topic, asyncio.Lock()):
            if message.topic:
                await self._spend(message.topic, len(record))
            else:
                await self._spend_on_reply(len(record))
            self._number += 1
            head = self._number.to_bytes(8) + sized(encode_fields({3: self._round}))
            self._connection.send(Kind.PUBLISH, head + record)
            self._connection.send(Kind.FLUSH, encode_fields({1: self._number}))
            receipt: asyncio.Future[int | None] = asyncio.Future()
            self._unsettled.append((self._number, receipt))
        return await receipt

    def on_flow(self, kind: int, fields: Fields) -> None:
        """Takes a Credit, Hold or Release."""
        if kind == Kind.CREDIT:
            self._credit_bytes += fields.number(1)
        elif kind == Kind.HOLD:
            hold = self._holds.setdefault(fields.number(1), Hold(fields.text(2)))
            hold.allowance_bytes += fields.number(3)
        else:
            self._holds.pop(fields.number(1), None)
        self._changed.set()

    def on_outcome(self, kind: int, fields: Fields) -> None:
        """Takes a Receipt, Refused or Stored. Each accepts the messages before it."""
        first = fields.number(1)
        last = first if kind == Kind.RECEIPT else first + fields.number(2) - 1
        code = fields.number(3) if kind == Kind.REFUSED else None
        if code in (Code.STORE_FULL, Code.STORE_FAILED):
            self._round += 1
        while self._unsettled and self._unsettled[0][0] <= last:
            number, receipt = self._unsettled.popleft()
            if receipt.cancelled():
                continue
            if number < first or kind == Kind.RECEIPT:
                receipt.set_result(None)
            elif code is not None:
                receipt.set_exception(NiobusError(code, fields.text(4)))
            else:
                position = fields.optional_number(3)
                offset = number - first
                receipt.set_result(None if position is None else position + offset)

    def give_back_idle_credit(self) -> None:
        """To be called once a heartbeat."""
        spare = self._credit_bytes - IDLE_CREDIT_BYTES
        if spare > 0 and not self._credit_needed and not self._turns:
            self._connection.send(Kind.GIVE_BACK, encode_fields({1: spare}))
            self._credit_bytes -= spare
        self._credit_needed = False

    def fail(self, error: NiobusError) -> None:
        while self._unsettled:
            _, receipt = self._unsettled.popleft()
            if not receipt.cancelled():
                receipt.set_exception(error)
        self._changed.set()

    async def _spend_on_reply(self, size: int) -> None:
        """A Want replaces the one before, so others send none while a reply waits."""
        self._reply_waits = True
        try:
            await self._spend("", size)
        finally:
            self._reply_waits = False
            self._changed.set()

    async def _spend(self, topic: str, size: int) -> None:
        """Waits until holds and credit let a record go, and charges it to both."""
        while not self._connection.failure:
            holds = [h for h in self._holds.values() if matches(h.pattern, topic)]
            if all(hold.allowance_bytes > 0 for hold in holds):
                if self._credit_bytes >= size:
                    self._credit_bytes -= size
                    self._credit_needed = True
                    for hold in holds:
                        hold.allowance_bytes -= size
                    return
                if not topic or not self._reply_waits:
                    want = encode_fields({1: size, 2: self._reply_waits})
                    self._connection.send(Kind.WANT, want)
            self._changed.clear()
            await self._changed.wait()
        raise self._connection.failure


def matches(pattern: str, topic: str) -> bool:
    if not topic:
        return False
    wanted, tokens = pattern.split("."), topic.split(".")
    if wanted[-1] == ">":
        wanted[-1], tokens = "*", tokens[: len(wanted)]
    return len(wanted) == len(tokens) and all(
        want in ("*", token) for want, token in zip(wanted, tokens, strict=True)
    )
