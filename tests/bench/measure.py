"""Interleaved rounds, and ratios with their spread."""

import contextlib
import http.client
import statistics
import time
from urllib.parse import urlsplit

from harness.gateway import Gateway

from .load import ON_CORE


def interleave(rounds, **contenders):
    """Each contender gives one figure a round. Who goes first rotates."""
    names, figures = list(contenders), {name: [] for name in contenders}
    for round in range(rounds):
        shift = round % len(names)
        for name in names[shift:] + names[:shift]:
            figures[name].append(contenders[name]())
    return figures


def milliseconds(action, times):
    """A contender whose figure is the mean time of `action`."""

    def contender():
        started = time.perf_counter()
        for _ in range(times):
            action()
        return (time.perf_counter() - started) * 1000 / times

    return contender


def report(what, above, below, target, unit="ms"):
    """Prints the median of the rounds' ratios, and their range. `target` is like ">= 4"."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    ratio, verdict = statistics.median(ratios), "no target"
    if target:
        sign, bound = target.split()
        is_met = ratio >= float(bound) if sign == ">=" else ratio <= float(bound)
        verdict = f"target {target}: {'met' if is_met else 'MISSED'}"
    figures = " / ".join(f"{statistics.median(one):.5g}" for one in (above, below))
    print(
        f"  {what:<58} {ratio:7.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"
        f"  {figures} {unit}  {verdict}",
        flush=True,
    )


def report_most(what, figure, most):
    print(f"  {what}: {figure:.0f}  target <= {most}: {'met' if figure <= most else 'MISSED'}")


class Connection:
    """One kept-alive connection, with as little client as there can be."""

    def __init__(self, url, **headers):
        address = urlsplit(url)
        self.http = http.client.HTTPConnection("127.0.0.1", address.port, timeout=300)
        self.headers = {"Host": address.netloc} | headers

    def ask(self, method, path, body=None, status=200, **headers):
        self.http.request(method, path, body, self.headers | headers)
        self.response = self.http.getresponse()
        body = self.response.read()
        assert self.response.status == status, (path, self.response.status, body[:300])
        return body


@contextlib.contextmanager
def gateway_in(folder, core=None, env=None, platform=False):
    """With no line logged for each request, as with the other servers."""
    folder.mkdir(exist_ok=True)
    # All of the load comes from one address, faster than any person's.
    rates = ("SIGN_INS", "WRITES", "SEMANTIC_SEARCHES")
    usual = {f"OTTERGATE_LIMITS_{rate}_PER_MINUTE": "100000000" for rate in rates}
    gateway = Gateway(
        folder, env=usual | {"OTTERGATE_LOG_LEVEL": "warn"} | (env or {}), platform=platform
    )
    gateway.wrapper = [] if core is None else ON_CORE[core]
    try:
        yield gateway.start()
    finally:
        gateway.stop()
