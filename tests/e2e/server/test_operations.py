"""Reloading, monitoring, and the files in deploy/."""

import os
import shutil
import subprocess

import yaml
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from harness.engines import PASSWORD
from harness.gateway import DEV_AUTH, EDITOR, OWNER, STRANGER, VIEWER
from harness.machine import BINARY, ROOT, free_port, is_gone, wait_for
from harness.oauth import App
from harness.tls import CA
from harness.visitor import Visitor


def measure(monitor):
    families = text_string_to_metric_families(monitor.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return {
        (one.name.removeprefix("ottergate_"), *one.labels.values()): one.value for one in samples
    }


def test_sighup_takes_up_a_good_config_and_a_bad_one_changes_nothing(make_gateway):
    port = free_port()
    metrics = f'[metrics]\nlisten = "127.0.0.1:{port}"\n'
    gateway, monitor = make_gateway(tables=metrics).start(), Visitor(f"http://127.0.0.1:{port}")
    wiki = gateway.new_wiki()
    editor, owner, api = wiki.sign_in(EDITOR), wiki.sign_in(OWNER), wiki.api()
    assert editor.get("/Home").status_code == 200
    workers, without_editor = wiki.workers(), DEV_AUTH.replace(f'"{EDITOR}", ', "")

    for tables, cause in [
        ("[limits", "not valid TOML"),
        (metrics + "[limits]\nconections = 1", "did you mean limits.connections"),
        (metrics + "[workers]\nper_wiki = 1", "a change to workers needs a restart"),
    ]:
        gateway.configure(auth=without_editor, tables=tables)
        assert cause in gateway.reload()
        assert editor.get("/Home").status_code == 200
    gateway.config.unlink()
    assert "cannot read" in gateway.reload()
    assert measure(monitor)["config_reload_failed",] == 1

    gateway.configure('default_plan = "free"', without_editor, metrics + "[plans.free]\npages = 1")
    assert gateway.reload() is None
    assert editor.get("/Home").status_code == 401
    assert owner.get("/Home").status_code == 200
    assert api.put("/pages/Second", json={"content": "text"}).status_code == 403
    assert owner.save("Second", "text").status_code == 403
    assert wiki.workers() == workers
    assert measure(monitor)["config_reload_failed",] == 0

    gateway.config.write_text(gateway.config.read_text().replace('"debug"', '"info"'))
    assert gateway.reload() is None
    before = len(gateway.events("a worker answered"))
    assert owner.get("/-/changelog").status_code == 200
    gateway.flush_log()
    assert len(gateway.events("a worker answered")) == before > 0


def test_metrics_and_readiness_are_on_their_own_listener(make_gateway):
    port = free_port()
    gateway = make_gateway(tables=f'[metrics]\nlisten = "127.0.0.1:{port}"').start()
    wiki, monitor = gateway.new_wiki("--visibility", "public"), Visitor(f"http://127.0.0.1:{port}")
    for path in ["/-/changelog", "/Home", "/Home"]:
        assert wiki.anonymous().get(path).status_code == 200
    assert wiki.api("wrong").get("/pages").status_code == 401
    found = measure(monitor)
    assert found["request_seconds_count", "page", "200"] == 3
    assert found["request_seconds_count", "rest", "401"] == 1
    assert (found["page_cache_renders_total",], found["page_cache_hits_total",]) == (1, 1)
    assert found["wikis_awake",] == found["workers_started_total",] == 1
    assert found["disk_free_bytes",] > 0
    assert wiki.slug not in monitor.get("/metrics").text
    assert gateway.anonymous().get("/metrics").status_code == 404
    assert monitor.get("/Home", headers={"Host": wiki.host}).status_code == 404

    by_address = Visitor(f"http://127.0.0.1:{gateway.port}")
    assert monitor.get("/readyz").text == by_address.get("/readyz").text == "ready\n"
    (gateway.data / "run/launch.py").write_text("raise SystemExit")
    launcher = gateway.launcher()
    launcher.kill()
    wait_for(lambda: is_gone(launcher) and monitor.get("/readyz").status_code == 503, "not ready")
    assert by_address.get("/readyz").text == "not ready: Otterwiki does not start\n"
    assert monitor.get("/healthz").status_code == 200


def test_expired_rows_are_swept_and_live_ones_stay(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    App(wiki).connect(EDITOR)
    gateway.manager(STRANGER).post("/api/me/requests", json={"wiki": wiki.slug})
    gateway.sql("INSERT INTO tickets VALUES (?, 'attempt', '{}', 1)", b"0")
    times = {"sessions": "last_used_at", "consents": "last_used_at", "tickets": "expires_at"}
    times |= {"access_requests": "created_at", "audit": "at"}
    gateway.stop()
    for table, column in times.items():
        assert gateway.sql(f"UPDATE {table} SET {column} = 1 RETURNING 1"), table
    gateway.cli("grant", wiki.slug, VIEWER, "editor")
    gateway.start()

    def old_rows():
        return [gateway.sql(f"SELECT 1 FROM {table} WHERE {at} = 1") for table, at in times.items()]

    wait_for(lambda: not any(old_rows()), "the sweep")
    assert gateway.sql("SELECT count(*) FROM audit") == [(1,)]


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_deployment_files_are_valid(tmp_path):
    assert "dockerfile: deploy/Dockerfile" in output_of("docker-compose", "config", cwd=ROOT)

    unit = tmp_path / "ottergate.service"
    text = (ROOT / "deploy/ottergate.service").read_text()
    unit.write_text(text.replace("/usr/local/bin/ottergate", str(BINARY)))
    assert output_of("systemd-analyze", "verify", unit) == ""
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)

    shutil.copy(ROOT / "deploy/ottergate.toml", tmp_path)
    (tmp_path / "client-secret").write_text("secret")
    env = {"OTTERGATE_DATA_DIR": "data"}
    assert output_of(BINARY, "wiki", "list", "--json", cwd=tmp_path, env=env).strip() == "[]"


def test_the_files_for_several_gateways_are_valid(make_gateway):
    folder, gateway = ROOT / "deploy/gateways", make_gateway(platform=True)
    manifests = folder / "kubernetes.yaml"
    assert output_of("kubernetes-validate", "--strict", manifests).count("passed for") == 5
    (config, *_) = yaml.safe_load_all(manifests.read_text())
    gateway.config.write_text(config["data"]["ottergate.toml"])
    assert gateway.listing("wiki", "list") == []

    env = {"PUBLIC_URL": "https://wiki.example.com", "OPERATOR": OWNER}
    env |= {"DATABASE_PASSWORD": PASSWORD, "STORAGE_SECRET": "secret"}
    composed = output_of("docker-compose", "config", cwd=folder, env=os.environ | env)
    variables = yaml.safe_load(composed)["services"]["gateway"]["environment"]
    gateway.config.write_text("")
    gateway.env = gateway.env | variables | gateway.platform.env()
    gateway.env["OTTERGATE_OTTERWIKI_PYTHON"] = str(gateway.python)
    assert "names no config key" not in gateway.cli("check")

    certificate = gateway.folder / "wiki.pem"
    CA.issue_cert("wiki.example.com").private_key_and_cert_chain_pem.write_to_path(certificate)
    text = (
        (folder / "haproxy.cfg").read_text().replace("/usr/local/etc/haproxy", str(gateway.folder))
    )
    (gateway.folder / "haproxy.cfg").write_text(text)
    output_of("haproxy", "-c", "-q", "-f", gateway.folder / "haproxy.cfg")
