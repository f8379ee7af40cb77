"""The object store of the compose file for several gateways, run as that file runs it."""

import re
import subprocess
import types

import psutil
import pytest
import yaml

from harness.engines import ACCESS_KEY, SECRET_KEY, Platform
from harness.machine import ROOT, SERVERS, free_port, wait_for
from harness.peers import running
from harness.visitor import Visitor


@pytest.mark.conda_forge
def test_it_has_flushed_an_edit_before_the_gateway_answers(make_gateway, tmp_path):
    compose = yaml.safe_load((ROOT / "deploy/gateways/docker-compose.yml").read_text())
    service, port, trace = compose["services"]["s3"], free_port(), tmp_path / "trace"
    version = subprocess.check_output([SERVERS / "minio", "--version"], text=True)
    assert service["image"].split(":")[1] in version

    *shell, script = service["entrypoint"]
    script = script.replace("/data", f"{tmp_path}/data").replace(":9000", f"127.0.0.1:{port}")
    env = service["environment"] | {"PATH": f"{SERVERS}:/usr/bin:/bin", "HOME": tmp_path}
    env |= {"MINIO_ROOT_USER": ACCESS_KEY, "MINIO_ROOT_PASSWORD": SECRET_KEY}
    strace = ["strace", "-f", "--seccomp-bpf", "-y", "-o", trace, "-e", "fsync,fdatasync,openat"]
    with running([*strace, *shell, script], port, env=env) as tracer:
        (minio,) = psutil.Process(tracer.pid).children()
        try:
            health = Visitor(f"http://127.0.0.1:{port}")
            wait_for(lambda: health.get("/minio/health/cluster").is_success, "MinIO")
            gateway = make_gateway(platform=Platform(s3=types.SimpleNamespace(port=port))).start()
            api = gateway.new_wiki().api()
            api.get("/pages").raise_for_status()
            before = len(trace.read_text())
            api.put("/pages/Plan", json={"content": "text"}).raise_for_status()
            assert re.search(r"(sync\(.*xl\.meta|xl\.meta.*O_D?SYNC)", trace.read_text()[before:])
        finally:
            minio.kill()
