"""A signed-in request to a private upstream wiki, beside other proxies on the same core."""

import contextlib
import statistics
from functools import partial

from cryptography.hazmat.primitives import serialization

from harness.gateway import EDITOR

from . import peers
from .load import load, write_requests
from .measure import Connection, gateway_in, interleave, report


def run(folder):
    with contextlib.ExitStack() as stack:
        _, upstream = stack.enter_context(peers.upstream(folder))
        gateway = stack.enter_context(gateway_in(folder / "gateway", core=0))
        wiki = gateway.new_wiki("--upstream", f"http://127.0.0.1:{upstream}")
        cookie = {"Host": wiki.host, "Cookie": wiki.sign_in(EDITOR).cookie()}
        token = {"Host": wiki.host, "Authorization": f"Bearer {wiki.token()}"}
        files = {
            name: write_requests(folder / name, [("/Page", headers)])
            for name, headers in [("cookie", cookie), ("token", token)]
        }
        Connection(wiki.url, **token).ask("GET", "/Page")

        ours = gateway.process.pid, gateway.port
        with_auth = {
            "nginx auth_request": peers.nginx_auth_request(folder, upstream),
            "HAProxy jwt_verify": peers.haproxy(folder, upstream, public_key(gateway)),
            "Caddy forward_auth": peers.caddy(folder, upstream),
        }
        servers = {name: stack.enter_context(one) for name, one in with_auth.items()}
        for _, port in [ours, *servers.values()]:
            stranger = Connection(f"http://{wiki.host.split(':')[0]}:{port}")
            stranger.http.request("GET", "/Page", headers=stranger.headers)
            assert stranger.http.getresponse().status in (401, 403)
        servers |= {
            "nginx": stack.enter_context(peers.plain_nginx(folder, upstream)),
            "Ottergate": ours,
        }
        contenders = {
            name: partial(load, *one, files["cookie"], peers.REPLY_BYTES)
            for name, one in servers.items()
        }
        contenders["Ottergate, token"] = partial(load, *ours, files["token"], peers.REPLY_BYTES)
        results = interleave(11, **contenders)

    for name, runs in results.items():
        rate, p99, cpu = (
            statistics.median(column)
            for column in zip(*(vars(one).values() for one in runs), strict=True)
        )
        print(
            f"  {name:<20} {rate:7.0f} a second  p99 {p99:5.2f} ms  {cpu:5.1f} µs of CPU a request"
        )
    rates = {name: [one.rate for one in runs] for name, runs in results.items()}
    fastest = max(with_auth, key=lambda name: statistics.median(rates[name]))
    report("against nginx with no auth", rates["Ottergate"], rates["nginx"], ">= 0.9", "/s")
    report(
        f"against {fastest}, the fastest with auth",
        rates["Ottergate"],
        rates[fastest],
        ">= 1.15",
        "/s",
    )
    report(
        "a token against a cookie", rates["Ottergate, token"], rates["Ottergate"], ">= 0.9", "/s"
    )


def public_key(gateway):
    private = serialization.load_pem_private_key(
        (gateway.data / "keys/signing-0001.pem").read_bytes(), None
    )
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    (gateway.folder / "public.pem").write_bytes(private.public_key().public_bytes(*form))
    return gateway.folder / "public.pem"
