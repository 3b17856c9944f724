"""The calls that an application makes, and the routing of the broker's answers."""

import asyncio
import itertools
import secrets
import struct
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from .connection import Connection
from .errors import Code, GapError, NiobusError
from .publisher import Publisher
from .record import Message
from .subscription import Subscription, decode_deliver
from .wire import Fields, Kind, encode_fields

WINDOW_BYTES = 1024 * 1024
CLOSE_SECONDS_MAX = 5.0
REPLIES = 0
SYNC_ACKS = 12


@asynccontextmanager
async def connect(
    address: str, user: str | None = None, password: str | None = None
) -> AsyncIterator["Client"]:
    """Opens a session with the broker at HOST:PORT, for an `async with` block."""
    host, _, port = address.rpartition(":")
    connection = Connection(*await asyncio.open_connection(host.strip("[]"), int(port)))
    try:
        await connection.greet(user, password)
        client = Client(connection)
        try:
            yield client
        finally:
            await client.close()
    finally:
        connection.abort()


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._publisher = Publisher(connection)
        self._ids = itertools.count(1)
        self._subscriptions: dict[int, Subscription] = {}
        self._calls: dict[int, asyncio.Future[Fields]] = {}
        self._requests: dict[bytes | None, asyncio.Future[Message]] = {}
        self._reading = asyncio.create_task(self._read())
        self._beating = asyncio.create_task(self._beat())

    async def publish(self, message: Message) -> int | None:
        """Waits for the receipt. Returns the message's position if it was stored."""
        return await self._publisher.publish(message)

    async def subscribe(
        self,
        pattern: str,
        *,
        filter: str | None = None,
        durable: str | None = None,
        window_messages: int = 256,
        drop_when_full: bool = False,
    ) -> Subscription:
        id = next(self._ids)
        # Deliveries may come right behind Done, before this task runs again.
        subscription = Subscription(self._connection, id, durable is not None)
        self._subscriptions[id] = subscription
        window = encode_fields({3: WINDOW_BYTES, 4: window_messages, 5: drop_when_full})
        choice = encode_fields({2: pattern, 8: durable, 13: filter})
        try:
            done = await self._call(Kind.SUBSCRIBE, id, choice + window)
        except NiobusError:
            del self._subscriptions[id]
            raise
        except asyncio.CancelledError:
            if not self._connection.failure:
                subscription.unsubscribe()
            raise
        subscription.warnings = done.text(3).splitlines()
        return subscription

    async def sync_acks(self) -> None:
        """Waits until the acks sent so far are on disk."""
        await self._call(Kind.CALL, next(self._ids), encode_fields({2: SYNC_ACKS}))

    async def request(self, message: Message, timeout: float = 10.0) -> Message:
        """Returns the first reply, or raises TimeoutError after `timeout` seconds."""
        address = self._connection.session.to_bytes(8) + secrets.token_bytes(8)
        reply = self._requests[address] = asyncio.Future()
        try:
            async with asyncio.timeout(timeout):
                await self.publish(replace(message, reply_address=address))
                return await reply
        finally:
            del self._requests[address]
            reply.cancel()

    async def reply(self, request: Message, body: bytes) -> None:
        if request.reply_address is None:
            raise ValueError("the message is not a request")
        await self.publish(Message("", body, reply_address=request.reply_address))

    async def close(self) -> None:
        """Ends the session. Calls that still wait for the broker then raise."""
        self._connection.say_goodbye()
        # To hang up with bytes unread could reset the connection and lose the last acks.
        await asyncio.wait([self._reading], timeout=CLOSE_SECONDS_MAX)
        self._connection.abort()
        await self._reading

    async def _call(self, kind: Kind, id: int, fields: bytes) -> Fields:
        self._connection.send(kind, encode_fields({1: id}) + fields)
        self._calls[id] = asyncio.Future()
        try:
            done = await self._calls[id]
        finally:
            del self._calls[id]
        if done.number(2):
            raise NiobusError(done.number(2), done.text(3))
        return done

    async def _beat(self) -> None:
        while not self._connection.failure:
            self._connection.send_heartbeat()
            self._publisher.give_back_idle_credit()
            await asyncio.sleep(self._connection.heartbeat_seconds)

    async def _read(self) -> None:
        try:
            while True:
                self._route(*await self._connection.receive())
        except NiobusError as error:
            self._fail(error)
        except (ValueError, struct.error) as error:
            self._fail(NiobusError(Code.PROTOCOL_VIOLATION, f"bad datagram: {error}"))

    def _route(self, kind: int, payload: bytes) -> None:
        """Hands a datagram to whoever waits for it, and skips unknown kinds."""
        match kind:
            case Kind.CREDIT | Kind.HOLD | Kind.RELEASE:
                self._publisher.on_flow(kind, Fields(payload))
            case Kind.RECEIPT | Kind.REFUSED | Kind.STORED:
                self._publisher.on_outcome(kind, Fields(payload))
            case Kind.DELIVER:
                self._deliver(payload)
            case Kind.DONE:
                fields = Fields(payload)
                call = self._calls.get(fields.number(1))
                if call and not call.done():
                    call.set_result(fields)
            case Kind.GAP:
                fields = Fields(payload)
                if subscription := self._subscriptions.get(fields.number(1)):
                    subscription.put(GapError(fields.number(2)))
            case Kind.ENDED:
                fields = Fields(payload)
                if subscription := self._subscriptions.get(fields.number(1)):
                    subscription.end(NiobusError(fields.number(2), fields.text(3)))

    def _deliver(self, payload: bytes) -> None:
        for id, delivery in decode_deliver(payload, time.monotonic()):
            if id == REPLIES:
                reply = self._requests.get(delivery.message.reply_address)
                if reply and not reply.done():
                    reply.set_result(delivery.message)
            elif subscription := self._subscriptions.get(id):
                subscription.put(delivery)

    def _fail(self, error: NiobusError) -> None:
        error = self._connection.failure = self._connection.failure or error
        self._connection.abort()
        self._beating.cancel()
        self._publisher.fail(error)
        for subscription in self._subscriptions.values():
            subscription.end(error)
        for waiters in (self._calls, self._requests):
            for waiter in waiters.values():
                if not waiter.done():
                    waiter.set_exception(error)
