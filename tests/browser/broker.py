"""A real `niobus serve` on loopback, with real clients."""

import os
import resource
import socket
import struct
import subprocess
import tempfile
import threading
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from chromium import WAIT_SECONDS_MAX

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("NIOBUS_BINARY", ROOT / "target/debug/niobus")).resolve()
FEED_INTERVAL_SECONDS = 0.1


def password_hash(password: str) -> str:
    command = [str(BINARY), "passwd"]
    return subprocess.check_output(command, input=password + "\n", text=True).strip()


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


class Broker(ExitStack):
    """Closing it ends the broker and every client that it started."""

    def __init__(self, config: str = "") -> None:
        super().__init__()
        self._directory = Path(self.enter_context(tempfile.TemporaryDirectory()))
        (self._directory / "niobus.toml").write_text(config)
        self.address = self._http = "127.0.0.1:0"

    @property
    def url(self) -> str:
        return f"http://{self._http}"

    def start(self) -> None:
        """A second start takes the same ports as the first."""
        ports = ["--listen", self.address, "--http", self._http]
        log = self._directory / "log"
        with log.open("a") as file:
            command = ["serve", "--config", "niobus.toml", *ports]
            self._server = self._spawn(*command, stderr=file.fileno())
        output = self._server.stdout
        assert output
        ready = (output.readline() + output.readline()).decode().split()
        assert ready[:2] == ["listening", "on"], log.read_text()
        self.address, self._http = ready[2], ready[-1].removeprefix("http://")

    def stop(self) -> None:
        self._server.terminate()
        self._server.wait(WAIT_SECONDS_MAX)

    def kill(self) -> None:
        self._server.kill()
        self._server.wait(WAIT_SECONDS_MAX)

    def run(self, command: str, *arguments: str) -> str:
        line = [str(BINARY), command, "--server", self.address, *arguments]
        return subprocess.check_output(line, text=True, timeout=WAIT_SECONDS_MAX)

    def subscriber(
        self, name: str, *arguments: str, command: str = "sub", stuck: bool = False
    ) -> subprocess.Popen[bytes]:
        """Returns once it has subscribed. Nobody reads the output of a stuck one."""
        output = subprocess.PIPE if stuck else subprocess.DEVNULL
        identity = ["--server", self.address, "--name", name]
        process = self._spawn(
            command, *identity, *arguments, stdout=output, stderr=subprocess.PIPE
        )
        assert process.stderr
        assert b"subscribed\n" in process.stderr, f"{name} did not subscribe"
        return process

    def publisher(self, name: str, topic: str, lines: Callable[[int], str]) -> None:
        """Keeps publishing the lines of JSON that `lines` gives for each tick."""
        identity = ["--server", self.address, "--name", name]
        done = threading.Event()

        def feed() -> None:
            assert process.stdin
            # The pipe breaks when the test ends the publisher.
            with suppress(BrokenPipeError), process.stdin as pipe:
                for tick in count():
                    pipe.write(lines(tick).encode())
                    pipe.flush()
                    if done.wait(FEED_INTERVAL_SECONDS):
                        return

        feeder = threading.Thread(target=feed)
        process = self._spawn("pub", *identity, topic, "--json")
        feeder.start()
        for step in (feeder.join, process.kill, done.set):
            self.callback(step)

    def idle_client(self, name: str) -> None:
        """A bare Hello, cheap enough for thousands. It sends no heartbeats."""
        _, files_max = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (files_max, files_max))
        host, port = self.address.split(":")
        link = socket.create_connection((host, int(port)), WAIT_SECONDS_MAX)
        self.enter_context(link)
        kind, version, name_tag = b"\x01", b"\x01\x01\x01", b"\x02"
        hello = kind + version + name_tag + bytes([len(name)]) + name.encode()
        link.sendall(
            b"NIOB" + struct.pack(">II", len(hello), zlib.crc32(hello)) + hello
        )
        assert link.recv(4096), f"{name} got no answer"

    def _spawn(
        self, *arguments: str, stdout: int = subprocess.PIPE, stderr: int | None = None
    ) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            [BINARY, *arguments],
            cwd=self._directory,
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=stderr,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process
