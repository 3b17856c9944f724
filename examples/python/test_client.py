"""Checks the client against the real broker, which NIOBUS_BINARY names."""

import asyncio
import functools
import json
import os
import signal
import sys
import tempfile
import unittest
from asyncio.subprocess import PIPE, Process
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from pathlib import Path

from niobus import Client, Code, GapError, Message, NiobusError, connect

DEADLINE_SECONDS = 30
QUICK_HEARTBEAT = 'heartbeat = "100ms"\nheartbeat_misses = 8'
SMALL_QUEUE = 'queue_max = "64KiB"\nmessage_max = "16KiB"\nstall_limit = "1m"'


def with_deadline(
    test: Callable[["ClientTest"], Awaitable[None]],
) -> Callable[["ClientTest"], Coroutine[None, None, None]]:
    @functools.wraps(test)
    async def bounded(self: "ClientTest") -> None:
        await asyncio.wait_for(test(self), DEADLINE_SECONDS)

    return bounded


def numbered(topic: str, count: int) -> list[Message]:
    return [Message(topic, b"%1000d" % number) for number in range(count)]


async def read_line(stream: asyncio.StreamReader | None) -> str:
    assert stream
    return (await stream.readline()).decode().strip()


async def stop(process: Process) -> None:
    if process.returncode is None:
        process.kill()
    await process.communicate()


class ClientTest(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        asyncio.get_running_loop().set_debug(False)

    async def spawn(self, *command: str) -> Process:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, stderr=PIPE
        )
        self.addAsyncCleanup(stop, process)
        return process

    async def niobus(self, *arguments: str) -> Process:
        return await self.spawn(os.environ["NIOBUS_BINARY"], *arguments)

    async def cli(self, verb: str, *arguments: str) -> Process:
        return await self.niobus(verb, "--server", self.address, *arguments)

    async def output(self, process: Process, stdin: bytes = b"") -> str:
        stdout, stderr = await process.communicate(stdin)
        self.assertEqual(process.returncode, 0, stderr)
        return stdout.decode().strip()

    async def serve(self, settings: str = "") -> None:
        directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        config = directory / "niobus.toml"
        config.write_text(settings)
        self.broker = await self.niobus(
            *("serve", "--listen", "127.0.0.1:0", "--http", "off"),
            *("--config", str(config), "--data-dir", str(directory / "data")),
        )
        line = await read_line(self.broker.stdout)
        if not line:
            self.fail(await read_line(self.broker.stderr))
        self.address = line.removeprefix("listening on ")

    async def start(self, settings: str = "") -> Client:
        await self.serve(settings)
        return await self.enterAsyncContext(connect(self.address))

    @contextmanager
    def fails_with(self, code: int) -> Iterator[None]:
        with self.assertRaises(NiobusError) as caught:
            yield
        self.assertEqual(caught.exception.code, code, caught.exception)

    @with_deadline
    async def test_demo(self) -> None:
        await self.serve()
        script = str(Path(__file__).with_name("demo.py"))
        self.assertEqual(
            await self.output(await self.spawn(sys.executable, script, self.address)),
            "filtered: gale\nstored: an umbrella\nreply: HELLO",
        )

    @with_deadline
    async def test_command_line_reads_what_is_published(self) -> None:
        client = await self.start()
        sub = await self.cli("sub", "w.>", "--json", "--count", "1")
        self.assertEqual(await read_line(sub.stderr), "subscribed")
        sent = Message("w.a", b"hi", {"b": True, "i": -7, "f": 1.5, "t": "é"}, key="k")
        self.assertIsNone(await client.publish(sent))
        seen = json.loads(await self.output(sub))
        self.assertEqual(
            Message(
                seen["topic"], seen["body"].encode(), seen["properties"], seen["key"]
            ),
            sent,
        )

    @with_deadline
    async def test_filter_selects_what_the_command_line_publishes(self) -> None:
        client = await self.start()
        storms = await client.subscribe("w.*", filter="wind > 35")
        lines = b'{"wind":4}\n{"wind":41,"wet":true,"c":-0.5,"at":"sea"}\n'
        await self.output(await self.cli("pub", "w.a", "--json"), lines)
        self.assertEqual(
            (await storms.receive()).message.properties,
            {"wind": 41, "wet": True, "c": -0.5, "at": "sea"},
        )

    @with_deadline
    async def test_requests_to_and_from_the_command_line(self) -> None:
        client = await self.start()
        questions = await client.subscribe("upper")
        asker = await self.cli("request", "upper", "hello")
        question = (await questions.receive()).message
        await client.reply(question, question.body.upper())
        self.assertEqual(await self.output(asker), "HELLO")

        answer = asyncio.create_task(client.request(Message("upper")))
        question = (await questions.receive()).message
        large = bytes(500_000)
        await asyncio.gather(
            client.publish(Message("unheard", large)), client.reply(question, large)
        )
        self.assertEqual(len((await answer).body), len(large))

        responder = await self.cli("reply", "ping", "--echo")
        self.assertEqual(await read_line(responder.stderr), "subscribed")
        self.assertEqual((await client.request(Message("ping", b"x"))).body, b"x")
        with self.assertRaises(TimeoutError):
            await client.request(Message("upper"), timeout=0.05)

    @with_deadline
    async def test_durable_delivers_again_only_what_was_not_acked(self) -> None:
        client = await self.start()
        async with connect(self.address) as worker:
            jobs = await worker.subscribe("jobs", durable="d")
            positions = await asyncio.gather(*map(client.publish, numbered("jobs", 3)))
            taken = [await jobs.receive() for _ in positions]
            self.assertEqual([job.position for job in taken], positions)
            jobs.ack(taken[0])
            jobs.ack(taken[2])
            await worker.sync_acks()
        jobs = await client.subscribe("jobs", durable="d")
        again = await jobs.receive()
        self.assertEqual((again.message, again.attempt), (taken[1].message, 2))
        position = await client.publish(Message("jobs"))
        self.assertEqual((await jobs.receive()).position, position)

        await self.output(await self.cli("admin", "delete", "d"))
        with self.fails_with(310):
            await jobs.receive()

    @with_deadline
    async def test_largest_messages_pass_the_unacknowledged_limit(self) -> None:
        # With so rare a heartbeat, only answers to the broker keep deliveries going.
        client = await self.start('heartbeat = "1m"')
        subscription = await client.subscribe("big")
        for _ in range(10):
            message = Message("big", os.urandom(1024 * 1024))
            await client.publish(message)
            self.assertTrue((await subscription.receive()).message == message)

    @with_deadline
    async def test_hold_stops_one_topic_and_loses_nothing(self) -> None:
        client = await self.start(SMALL_QUEUE)
        slow = await client.subscribe("slow.>", window_messages=8)
        messages = numbered("slow.a.b", 2000)
        receipts = [asyncio.create_task(client.publish(m)) for m in messages]
        for message in numbered("other", 200):
            await client.publish(message)
        self.assertFalse(receipts[-1].done())
        for message in messages:
            self.assertEqual((await slow.receive()).message, message)
        await asyncio.gather(*receipts)

    @with_deadline
    async def test_gaps_account_for_every_dropped_message(self) -> None:
        client = await self.start(SMALL_QUEUE)
        lossy = await client.subscribe("t", window_messages=8, drop_when_full=True)
        messages = numbered("t", 500)
        await asyncio.gather(*map(client.publish, messages))
        index = dropped = 0
        while index < len(messages):
            try:
                self.assertEqual((await lossy.receive()).message, messages[index])
                index += 1
            except GapError as gap:
                index += gap.count
                dropped += gap.count
        self.assertEqual(index, len(messages))
        self.assertGreater(dropped, 0)

    @with_deadline
    async def test_refusal_fails_one_call_alone(self) -> None:
        client = await self.start()
        before, refused, after = (
            asyncio.create_task(client.publish(Message(topic)))
            for topic in ("a", "a..b", "b")
        )
        with self.fails_with(300):
            await refused
        await asyncio.gather(before, after)
        with self.fails_with(302):
            await client.publish(Message("a", bytes(1024 * 1024 + 1)))
        with self.fails_with(304):
            await client.request(Message("nobody"))
        with self.fails_with(320):
            await client.subscribe("a", filter="wind >")
        await client.publish(Message("a"))

    @with_deadline
    async def test_storing_goes_on_once_a_full_store_has_room(self) -> None:
        client = await self.start('store_max = "1MiB"\nretention_size = "1MiB"')
        await client.subscribe("t", durable="d")
        with self.fails_with(Code.STORE_FULL):
            for _ in range(100):
                await client.publish(Message("t", bytes(500_000)))
        await self.output(await self.cli("admin", "delete", "d"))
        position = None
        while position is None:
            try:
                position = await client.publish(Message("t", persistent=True))
            except NiobusError as error:
                self.assertEqual(error.code, Code.STORE_FULL)

    @with_deadline
    async def test_login(self) -> None:
        hashed = await self.output(await self.niobus("passwd"), b"open sesame\n")
        await self.serve(f'[user.ann]\npassword_hash = "{hashed}"\npublish = ["a"]')
        with self.fails_with(210):
            await self.enterAsyncContext(connect(self.address, "ann", "wrong"))
        async with connect(self.address, "ann", "open sesame") as client:
            await client.publish(Message("a"))
            with self.fails_with(321):
                await client.publish(Message("b"))

    @with_deadline
    async def test_idle_session_lives_on_and_an_expired_message_does_not(self) -> None:
        client = await self.start(QUICK_HEARTBEAT)
        subscription = await client.subscribe("t")
        quiet = await client.subscribe("quiet")
        # This earns credit, which the client gives back while it is idle.
        await client.publish(Message("unheard", bytes(100_000)))
        await client.publish(Message("t", b"stale", ttl_ms=500))
        with self.assertRaises(TimeoutError):
            await asyncio.wait_for(quiet.receive(), 1.2)
        await client.publish(Message("unheard", bytes(100_000)))
        await client.publish(Message("t", b"fresh"))
        self.assertEqual((await subscription.receive()).message.body, b"fresh")

    @with_deadline
    async def test_silent_broker_fails_every_waiting_call(self) -> None:
        client = await self.start(QUICK_HEARTBEAT)
        subscription = await client.subscribe("t")
        await client.publish(Message("t", b"arrived"))
        self.assertEqual((await subscription.receive()).message.body, b"arrived")
        self.broker.send_signal(signal.SIGSTOP)
        await asyncio.to_thread(os.waitid, os.P_PID, self.broker.pid, os.WSTOPPED)
        for call in [
            asyncio.create_task(client.publish(Message("t"))),
            asyncio.create_task(client.publish(Message("big", bytes(1024 * 1024)))),
            asyncio.create_task(client.request(Message("t"))),
            asyncio.create_task(client.sync_acks()),
            asyncio.create_task(subscription.receive()),
        ]:
            with self.fails_with(105):
                await call


if __name__ == "__main__":
    unittest.main()
