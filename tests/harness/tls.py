"""Certificates, an ACME authority, and gateways that are reached by HTTPS."""

import contextlib
import json
import os
import socket
import ssl

import trustme

from .machine import free_port
from .peers import dns_server, running
from .visitor import Visitor

HOST = "wiki.localhost"
CA = trustme.CA()


def trusting(pem=None):
    return ssl.create_default_context(cadata=pem or CA.cert_pem.bytes().decode())


def write_certificate(folder, *names):
    """Writes fullchain.pem and privkey.pem, and returns the certificate in DER."""
    made = CA.issue_cert(*names or (HOST, f"*.{HOST}"))
    made.private_key_pem.write_to_path(folder / "privkey.pem")
    made.cert_chain_pems[0].write_to_path(folder / "fullchain.pem")
    return ssl.PEM_cert_to_DER_cert(made.cert_chain_pems[0].bytes().decode())


def over_https(gateway, oidc, tables="", top="", port=None):
    """Dev mode refuses HTTPS, so people sign in with the provider."""
    gateway.host, gateway.trust = HOST, trusting()
    gateway.url = f"https://{HOST}:{port or gateway.port}"
    gateway.configure(top, 'allow = ["domain:example.com"]', f"{oidc.table(gateway)}\n{tables}")
    return gateway


def certificate_at(port, name, trust):
    with (
        socket.create_connection(("127.0.0.1", port)) as plain,
        trust.wrap_socket(plain, server_hostname=name) as secure,
    ):
        return secure.getpeercert(binary_form=True)


@contextlib.contextmanager
def pebble(folder, checked_port, lifetime=86_400):
    """Yields the keys for a `[tls]` table, and trust in what it issues."""
    own = folder / "pebble"
    own.mkdir()
    write_certificate(own, "127.0.0.1")
    CA.cert_pem.write_to_path(own / "root.pem")
    port, admin, dns = free_port(), free_port(), free_port()
    settings = {
        "listenAddress": f"127.0.0.1:{port}",
        "managementListenAddress": f"127.0.0.1:{admin}",
        "certificate": str(own / "fullchain.pem"),
        "privateKey": str(own / "privkey.pem"),
        "tlsPort": checked_port,
        "httpPort": free_port(),
        "certificateValidityPeriod": lifetime,
    }
    (own / "config.json").write_text(json.dumps({"pebble": settings}))
    command = ["pebble", "-config", own / "config.json", "-dnsserver", f"127.0.0.1:{dns}"]
    env = os.environ | {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0"}
    with dns_server(dns, []), running(command, admin, env=env):
        root = Visitor(f"https://127.0.0.1:{admin}", trusting()).get("/roots/0").text
        directory = f'acme_directory = "https://127.0.0.1:{port}/dir"'
        yield f'acme = true\n{directory}\nacme_ca_file = "{own}/root.pem"\n', trusting(root)
