"""Several gateways on one database and one bucket, behind HAProxy."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import httpx

from .engines import Platform, Relay, run_haproxy
from .gateway import Gateway
from .machine import free_port, wait_for
from .visitor import Visitor


class Fleet:
    """`gateway.url` is the balancer's. Each reaches the engines by relays of its own."""

    def __init__(self, folder, count=2, platform=None, **options):
        self.folder, self.port, self.platform = folder, free_port(), platform or Platform()
        self.stack, self.options, self.gateways = contextlib.ExitStack(), options, []
        for _ in range(count):
            self.add()
        self.first = self.gateways[0]

    def add(self):
        folder = self.folder / f"gateway{len(self.gateways)}"
        folder.mkdir()
        gateway = Gateway(folder, platform=self.platform, public_port=self.port, **self.options)
        gateway.database = Relay(self.platform.postgres.port)
        gateway.storage = Relay(self.platform.s3.port)
        gateway.env |= self.platform.env(gateway.database.port, gateway.storage.port)
        for end in (gateway.storage.close, gateway.database.close, gateway.stop):
            self.stack.callback(end)
        self.gateways.append(gateway)
        return gateway

    def start(self, mode="http"):
        with ThreadPoolExecutor(len(self.gateways)) as pool:
            list(pool.map(Gateway.start, self.gateways))
        ports = [gateway.port for gateway in self.gateways]
        self.stack.enter_context(run_haproxy(self.folder, self.port, ports, mode))
        return self

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stack.close()

    def wait_until_ready(self):
        for port in [*(one.port for one in self.gateways), self.port]:
            probe = Visitor(f"http://127.0.0.1:{port}")
            wait_for(lambda probe=probe: probe.get("/readyz").is_success, "readiness")

    def events(self, *messages):
        return [event for one in self.gateways for event in one.events(*messages)]


def through(gateway, client):
    """The same visitor, past the balancer."""
    url = httpx.URL(client.base_url).copy_with(port=gateway.port)
    return Visitor(url, headers=client.headers, cookies=client.cookies.jar)
