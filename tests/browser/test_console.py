"""The console in a real browser, and its metrics before promtool.

    cargo build && python3 tests/browser/test_console.py

NIOBUS_BINARY names another binary. NIOBUS_SCREENSHOTS names a directory for pictures.
"""

import json
import math
import os
import re
import subprocess
import unittest
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from broker import Broker, free_address, password_hash
from chromium import WAIT_SECONDS_MAX, Browser, launch, wait_until

MARKUP = "<img src=x onerror=alert(1)>"
FIRST_CLIENT = "#clients tbody tr:first-child"
DRAIN = f"{FIRST_CLIENT} button:first-child"
RESUME = f"{FIRST_CLIENT} button:last-child"
PATIENT = 'heartbeat = "5m"\n'


def readings(tick: int) -> str:
    reading = json.dumps({"wind_gust": 20 + tick % 23}) + "\n"
    return reading * round(60 + 25 * math.sin(tick / 40))


class Console(unittest.TestCase):
    page: Browser

    @classmethod
    def setUpClass(cls) -> None:
        cls.page = cls.enterClassContext(launch())

    def tearDown(self) -> None:
        self.page.open("about:blank")
        self.assertEqual(self.page.script_errors(), [])

    def test_shows_traffic_and_who_holds_it_back(self) -> None:
        broker = self.serve('queue_max = "64KiB"\nstall_limit = "5m"')
        broker.subscriber("forecast-1", "weather.>", "--group", "forecast")
        broker.subscriber("forecast-2", "weather.>", "--group", "forecast")
        broker.subscriber("alerts", "weather.*", "--filter", "wind_gust > 35")
        broker.subscriber("archiver", "radar.>", stuck=True)
        broker.run("sub", "orders.>", "--durable", "billing", "--idle", "1ms")
        broker.publisher("station-jfk", "weather.JFK", readings)
        broker.publisher("shop", "orders.new", lambda tick: f'{{"id":{tick}}}\n')
        sweep = json.dumps({"sweep": [0] * 100_000}) + "\n"
        broker.publisher("radar", "radar.sweep", lambda _: sweep)

        self.page.expect("#throughput .legend", r"(?s)published [1-9].*delivered [1-9]")
        self.page.expect("#backlog .legend", r"messages [1-9]")
        wait_until("a line", lambda: self.page.count("#throughput .line[d*=L]"))
        self.page.expect("#topics", r"weather\.JFK\s+[1-9]")
        self.page.expect("#groups", "forecast-1, forecast-2")
        self.page.expect("#durables", r"billing\s+orders\.>\s+–\s+[1-9]")
        self.page.expect(f"{FIRST_CLIENT} [data-label='Holding back']", r"radar\.>")
        self.page.expect(FIRST_CLIENT, "archiver")
        self.inspect("traffic")

    def test_drains_a_worker_by_its_button(self) -> None:
        broker = self.serve()
        worker = broker.subscriber("worker-1", "jobs", "--group", "workers")
        other = broker.subscriber("worker-2", "jobs", "--group", "workers")
        self.page.expect(FIRST_CLIENT, r"worker-1\s+active")
        self.page.click(DRAIN)
        self.assertEqual(worker.wait(WAIT_SECONDS_MAX), 0)
        self.assertIsNone(other.poll())

    def test_resumes_a_drained_client(self) -> None:
        self.serve(PATIENT).idle_client("worker")
        self.page.expect(FIRST_CLIENT, "active")
        self.page.click(DRAIN)
        self.page.expect(FIRST_CLIENT, "drained|draining")
        self.page.click(RESUME)
        self.page.expect(FIRST_CLIENT, "active")

    def test_a_button_stays_under_the_pointer(self) -> None:
        broker = self.serve(PATIENT)
        broker.idle_client("second")
        self.page.expect(FIRST_CLIENT, "second")
        self.page.point_at(DRAIN)
        broker.idle_client("first")
        self.page.expect("#figures dd", "2")
        self.page.expect("#clients tr:has(button:hover)", "second")
        self.page.point_at("h1")
        self.page.expect(FIRST_CLIENT, "first")

    def test_markup_stays_text(self) -> None:
        broker = self.serve()
        broker.subscriber(MARKUP, "<img.*")
        self.page.expect(FIRST_CLIENT, re.escape(MARKUP))
        self.start_tail(">", "")
        self.page.expect("#tail-state", "listening")
        broker.run("pub", "<img.x", MARKUP, "--key", MARKUP, "--prop", f"p={MARKUP}")
        self.page.expect("#tail-lines", f"(?s)({re.escape(MARKUP)}.*){{3}}")
        self.page.click(DRAIN)
        self.page.expect("#notice", r"\S")
        self.assertEqual(self.page.count("img"), 0)

    def test_tail_filters_and_reports_a_bad_filter(self) -> None:
        broker = self.serve()
        self.start_tail("weather.*", "wind == 3")
        self.page.expect("#tail-state.bad", "rather than ==")
        self.start_tail("weather.*", "wind > 35")
        self.page.expect("#tail-state", "listening")
        broker.run("pub", "weather.JFK", "calm", "--prop", "wind=3")
        broker.run("pub", "weather.JFK", "gusty", "--prop", "wind=41")
        self.page.expect("#tail-lines", r"gusty\s*wind=41")
        self.assertEqual(self.page.count("#tail-lines li"), 1)
        self.inspect("tail")

    def test_shows_and_resends_a_dead_letter(self) -> None:
        broker = self.serve()
        durable = ["orders.>", "--durable", "billing"]
        failing = [
            *durable,
            "--attempts-max",
            "1",
            "--retry-delay",
            "1ms",
            "--",
            "false",
        ]
        worker = broker.subscriber("biller", *failing, command="reply")
        broker.run("pub", "orders.new", MARKUP)
        self.page.expect("#durables td[data-label='Dead letters']", "1")
        worker.terminate()
        worker.wait(WAIT_SECONDS_MAX)
        self.page.click("#durables td button")
        self.page.expect("#dead tbody", re.escape(MARKUP))
        self.assertEqual(self.page.count("img"), 0)
        self.inspect("dead")
        self.page.click("#dead td button:first-child")
        self.page.expect("#dead", "No dead letters")
        self.assertEqual(broker.run("sub", *durable, "--count", "1"), MARKUP + "\n")

    def test_pages_and_searches_5000_clients(self) -> None:
        broker = self.serve(PATIENT)
        for number in range(1, 5001):
            broker.idle_client(f"sensor-{number}")
        self.page.expect("#clients nav", "1–10 of 5,000")
        self.page.click("#clients nav button:last-child")
        self.page.expect(FIRST_CLIENT, r"sensor-11\s")
        self.inspect("crowd")
        self.page.fill("#clients input", "sensor-4999")
        self.page.expect(FIRST_CLIENT, "sensor-4999")
        self.assertEqual(self.page.count("#clients tbody tr"), 1)

    def test_logs_in_and_out(self) -> None:
        hashed = password_hash("open sesame")
        self.serve(f'[user.operator]\npassword_hash = "{hashed}"\nadmin = true')
        self.log_in("wrong")
        self.page.expect("#login-error", "password")
        self.assertEqual(self.page.text("main"), "")
        self.inspect("login")
        self.log_in("open sesame")
        self.page.expect("#clients", "No client")
        self.page.expect("#logout", "operator")
        self.page.click("#logout")
        self.page.expect("#login", "Log in")
        self.assertEqual(self.page.evaluate("(await fetch('api/stats')).status"), 401)

    def test_says_when_the_broker_is_gone_and_recovers(self) -> None:
        broker = self.serve()
        self.page.expect("#clients", "No client is connected")
        self.assertEqual(self.page.text("#topology"), "")
        self.inspect("empty")
        broker.stop()
        self.page.expect("#outage", "cannot be reached")
        self.inspect("unreachable")
        broker.start()
        self.page.expect("#link", "live")
        self.assertEqual(self.page.text("#outage"), "")

    def test_draws_a_cluster_as_its_leader_dies(self) -> None:
        nodes: dict[str, Broker] = {}
        founding = "bootstrap = true"
        for _ in range(3):
            address = free_address()
            nodes[address] = self.serve(f'cluster_listen = "{address}"\n{founding}')
            founding = f'join = "{address}"'
        whole = ["direct"] * 3 + ["follower"] * 2 + ["leader"]
        wait_until("a whole cluster", lambda: self.drawn() == whole)
        self.assertEqual(self.page.count("#topology li"), 0)
        wait_until("every shard led", lambda: self.page.count("#shards td.accent") == 8)
        self.assertEqual(self.page.count("#shards td.muted"), 16)
        self.inspect("cluster")

        [dead] = self.labels(".leader .address")
        leader = nodes.pop(dead)
        self.page.open(next(iter(nodes.values())).url)
        self.page.expect("#topology h2", "3 of 3 nodes reachable")
        leader.kill()
        rest = ["broken", "broken", "direct", "follower", "leader", "unreachable"]
        wait_until("a new leader", lambda: self.drawn() == rest)
        self.assertEqual(self.labels(".unreachable .address"), [dead])
        for address in nodes:
            self.page.expect("#topology ul", f"{address} to {dead}: broken")
        wait_until("no lag", lambda: self.labels(".follower .muted") == ["lag 0"])
        self.inspect("cluster-degraded")

        leader.start()
        wait_until("a healed cluster", lambda: self.drawn() == whole)

        # A move to a node that is down stays in progress.
        address = free_address()
        fourth = self.serve(f'cluster_listen = "{address}"\n{founding}')
        wait_until("four nodes", lambda: self.drawn().count("follower") == 3)
        self.page.open(next(iter(nodes.values())).url)
        fourth.kill()
        with self.assertRaises(subprocess.CalledProcessError):
            leader.run("admin", "--timeout", "2s", "cluster", "--remove", dead)
        wait_until("a move", lambda: self.page.count("#shards td.arriving") > 0)
        self.page.expect("#shards", f"{dead}, leaving")
        self.inspect("cluster-moving")

    def test_promtool_accepts_the_metrics(self) -> None:
        broker = self.serve()
        broker.subscriber("biller", "orders.>", "--durable", "billing")
        broker.run("pub", "orders.new", "one")
        with build_opener(ProxyHandler({})).open(f"{broker.url}/metrics") as response:
            metrics = response.read()
        self.assertRegex(metrics, rb"(?m)^niobus_\w*published\w* 1$")
        subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)

    def serve(self, config: str = "") -> Broker:
        broker = self.enterContext(Broker(config))
        broker.start()
        self.page.emulate(1280, "light")
        self.page.open(broker.url)
        self.page.point_at("h1")
        self.page.expect("#link", "live|logged out")
        return broker

    def drawn(self) -> list[str]:
        """The states of the cluster's links and nodes."""
        return self.labels(".link text, .role")

    def labels(self, selector: str) -> list[str]:
        found = "[...document.querySelectorAll(`#topology :is(${arguments[0]})`)]"
        texts = f"{found}.map(node => node.textContent)"
        return sorted(self.page.evaluate(texts, selector))

    def log_in(self, password: str) -> None:
        self.page.fill("#login [name=user]", "operator")
        self.page.fill("#login [name=password]", password)
        self.page.click("#login button")

    def start_tail(self, pattern: str, selector: str) -> None:
        self.page.fill("#tail [name=pattern]", pattern)
        self.page.fill("#tail [name=filter]", selector)
        self.page.click("#tail-toggle")

    def inspect(self, scene: str) -> None:
        """Checks that the scene fits a phone and a desk, and takes its pictures."""
        for width, scheme in [(375, "light"), (1280, "dark"), (1280, "light")]:
            self.page.emulate(width, scheme)
            needed = self.page.evaluate("document.documentElement.scrollWidth")
            self.assertLessEqual(needed, width, f"{scene} scrolls sideways")
            if directory := os.environ.get("NIOBUS_SCREENSHOTS"):
                self.page.screenshot(Path(directory, f"{scene}-{width}-{scheme}.png"))


if __name__ == "__main__":
    unittest.main(verbosity=2)
