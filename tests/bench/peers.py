"""The other proxies, the upstream that they all stand before, and Otterwiki under gunicorn."""

import contextlib
import os
import subprocess

from harness.machine import OTTERWIKI_PYTHON, TOOLS, free_port
from harness.peers import running

from .load import ON_CORE

REPLY_BYTES = 13_000
IDENTITY = "x-otterwiki-email"


@contextlib.contextmanager
def nginx(folder, core, server, upstream=0):
    port = free_port()
    temporary = " ".join(
        f"{kind}_temp_path {folder};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = folder / f"nginx{port}.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {config}.pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 100000000; open_file_cache max=10; {temporary}
            proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffer_size 32k;
            proxy_buffers 4 32k; proxy_set_header {IDENTITY} editor@example.com;
            upstream wiki {{
                server 127.0.0.1:{upstream or port}; keepalive 128; keepalive_requests 100000000;
            }}
            server {{ listen 127.0.0.1:{port}; {server} }}
        }}
    """)
    with running([*ON_CORE[core], "nginx", "-e", "stderr", "-c", config], port) as process:
        yield process.pid, port


def upstream(folder):
    """Gives the reply only to a request with an identity. Also the others' auth service."""
    (folder / "reply").write_bytes(b"x" * REPLY_BYTES)
    server = f"""
        location = /check {{ if ($cookie_ottergate_session = "") {{ return 401; }} return 204; }}
        location / {{
            if ($http_x_otterwiki_email = "") {{ return 403; }}
            root {folder}; default_type text/html; try_files /reply =404;
        }}
    """
    return nginx(folder, 1, server)


def plain_nginx(folder, upstream):
    return nginx(folder, 0, "location / { proxy_pass http://wiki; }", upstream)


def nginx_auth_request(folder, upstream):
    server = """
        location / { auth_request /check; proxy_pass http://wiki; }
        location = /check { internal; proxy_pass http://wiki; proxy_pass_request_body off; }
    """
    return nginx(folder, 0, server, upstream)


@contextlib.contextmanager
def haproxy(folder, upstream, public_key):
    port, config = free_port(), folder / "haproxy.cfg"
    config.write_text(f"""
global
    nbthread 1
    maxconn 1000
defaults
    mode http
    timeout connect 5s
    timeout client 30s
    timeout server 30s
    http-reuse always
listen wiki
    bind 127.0.0.1:{port}
    http-request deny unless {{ req.cook(ottergate_session),jwt_verify(RS256,"{public_key}") 1 }}
    http-request set-header {IDENTITY} editor@example.com
    server wiki 127.0.0.1:{upstream}
""")
    with running([*ON_CORE[0], "haproxy", "-db", "-f", config], port) as process:
        yield process.pid, port


@contextlib.contextmanager
def caddy(folder, upstream):
    port, config = free_port(), folder / "Caddyfile"
    config.write_text(f"""
{{
    admin off
    auto_https off
}}
:{port} {{
    bind 127.0.0.1
    forward_auth 127.0.0.1:{upstream} {{
        uri /check
    }}
    reverse_proxy 127.0.0.1:{upstream} {{
        header_up {IDENTITY} editor@example.com
    }}
}}
""")
    env = os.environ | {"XDG_CONFIG_HOME": str(folder), "XDG_DATA_HOME": str(folder)}
    with running([*ON_CORE[0], "caddy", "run", "--config", config], port, env=env) as process:
        yield process.pid, port


@contextlib.contextmanager
def gunicorn(folder):
    """A master and one worker, believing the same headers. It is not waited for."""
    port, (packages,) = free_port(), (TOOLS / "gunicorn/lib").glob("*/site-packages")
    env = {
        "PATH": os.environ["PATH"],
        "PYTHONPATH": str(packages),
        "REPOSITORY": str(folder / "repo"),
        "SECRET_KEY": "k" * 32,
        "SQLALCHEMY_DATABASE_URI": f"sqlite:///{folder}/wiki.db",
        "AUTH_METHOD": "PROXY_HEADER",
        "WTF_CSRF_ENABLED": "False",
    }
    command = [
        OTTERWIKI_PYTHON,
        "-m",
        "gunicorn",
        f"--bind=127.0.0.1:{port}",
        "--timeout=0",
        "otterwiki.server:app",
    ]
    with subprocess.Popen([*ON_CORE[0], *command], env=env, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid, port
        finally:
            process.terminate()
