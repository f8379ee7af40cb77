"""The command line, with and without a running server."""

import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.gateway import EDITOR, OWNER, STRANGER
from harness.machine import BINARY


@pytest.fixture
def stopped(make_gateway):
    return make_gateway()


def ottergate(*args, **options):
    return subprocess.run([BINARY, *args], capture_output=True, text=True, **options)


def one_line(text, *words):
    assert text.count("\n") == 1, text
    assert all(word in text for word in words), text


def test_every_command_and_argument_has_help():
    def walk(*path):
        text = ottergate(*path, "-h").stdout
        assert not text.startswith("Usage"), path
        commands = re.search(r"Commands:\n(.*?)\n\n", text, re.S)
        names = re.findall(r"^  (\S+)", commands[1], re.M) if commands else []
        assert not re.search(r"^ +(--\S+ )?[<\[]\S+\s*\n(?! {10})", text, re.M), text
        return [path, *(found for name in names if name != "help" for found in walk(*path, name))]

    assert ("token", "revoke") in walk()


def test_init_writes_a_config_that_works_once_there_is_a_way_in(tmp_path):
    assert "ottergate init" in ottergate("serve", cwd=tmp_path).stderr
    assert ottergate("init", "--public-url", "http://127.0.0.1:9000", cwd=tmp_path).returncode == 0
    assert "already exists" in ottergate("init", "--public-url", "http://x", cwd=tmp_path).stderr
    for command in ("check", "serve"):
        one_line(ottergate(command, cwd=tmp_path).stderr, "nobody could sign in")

    config = tmp_path / "ottergate.toml"
    config.write_text(config.read_text().replace("# dev_mode", "dev_mode"))
    assert ottergate("check", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "data").exists()
    config.write_text(config.read_text().replace("//127.0.0.1", "//localhost"))
    config.write_text(re.sub(r"^# (\w+ = )", r"\1", config.read_text(), flags=re.M))
    assert ottergate("wiki", "list", "--json", cwd=tmp_path).stdout == "[]\n"


def test_the_config_can_be_named_or_given_by_the_environment(stopped, tmp_path):
    engines = stopped.platform.env() if stopped.platform else {}
    stopped.cli("user", "add", OWNER)
    env = engines | {"OTTERGATE_CONFIG": stopped.config}
    assert OWNER in ottergate("user", "list", env=env).stdout
    env = engines | {"OTTERGATE_PUBLIC_URL": "http://localhost", "OTTERGATE_DATA_DIR": stopped.data}
    assert OWNER in ottergate("user", "list", env=env, cwd=tmp_path).stdout


def test_users_wikis_and_grants_are_managed_without_a_server(stopped):
    stopped.cli("user", "add", "Owner@Example.COM", "--name", "Zoë")
    wiki = stopped.new_wiki("--visibility", "internal")
    (user,) = stopped.listing("user", "list")
    assert (user["email"], user["name"], user["disabled"]) == (OWNER, "Zoë", False)
    stopped.cli(
        "wiki", "set", wiki.slug, "--visibility", "Public", "--attachment-level", "registered"
    )
    (listed,) = stopped.listing("wiki", "list")
    assert listed["levels"] == {
        "read": "ANONYMOUS",
        "write": "APPROVED",
        "attachments": "REGISTERED",
    }
    assert (listed["url"], listed["owners"], len(listed["grants"])) == (wiki.url, [OWNER], 3)
    assert re.search(rf"{wiki.slug} +public +{OWNER}", stopped.cli("wiki", "list"))
    assert stopped.data.stat().st_mode & 0o077 == 0


def test_a_wiki_moves_between_an_upstream_and_a_worker(gateway, echo):
    wiki = gateway.new_wiki("--upstream", echo.url)
    client = wiki.bearer()
    assert client.get("/").json()["target"] == "/"
    gateway.cli("wiki", "set", wiki.slug, "--no-upstream")
    assert "first page of a new wiki" in client.get("/").text


def test_bad_input_is_refused_with_its_cause_and_changes_nothing(stopped):
    slug = stopped.new_wiki().slug
    (stopped.data / "wikis/taken").mkdir(parents=True)
    before = stopped.listing("wiki", "list"), stopped.listing("user", "list")
    for command, cause in [
        (f"wiki create Bad_Slug --owner {STRANGER}", "3 to 30"),
        (f"wiki create admin --owner {STRANGER}", "reserved"),
        (f"wiki create {slug} --owner {STRANGER}", "already exists"),
        *([] if stopped.platform else [(f"wiki create taken --owner {STRANGER}", "move it away")]),
        (f"wiki create abc --owner {STRANGER} --upstream http://x/path", "path"),
        ("wiki delete nothing", "no wiki named"),
        (f"grant {slug} {EDITOR} boss", "viewer, contributor, editor, owner"),
        (f"grant {slug} user:99 viewer", "no user"),
        (f"revoke {slug} {STRANGER}", "has no grant"),
        (f"revoke {slug} {OWNER}", "last owner"),
        (f"grant {slug} {OWNER} editor", "last owner"),
        (f"grant {slug} {OWNER} owner --unapproved", "last owner"),
        ("user add nobody", "not an email"),
        (f"user disable {STRANGER}", "no user"),
    ]:
        assert cause in stopped.refused(*command.split()), command
    assert (stopped.listing("wiki", "list"), stopped.listing("user", "list")) == before


def test_explain_names_the_rule(stopped):
    slug = stopped.new_wiki().slug
    stopped.cli("grant", slug, "domain:example.com", "editor", "--unapproved")
    assert stopped.cli("explain", slug, OWNER).startswith(
        f"{OWNER} on {slug}: READ,WRITE,UPLOAD,ADMIN"
    )
    stranger = stopped.cli("explain", slug, STRANGER)
    assert "no access" in stranger
    assert "domain:example.com gives editor, but is not approved" in stranger
    assert "private: reading needs an approved grant" in stopped.cli("explain", slug, "anonymous")


def test_commands_can_run_at_once_on_a_new_database(stopped):
    with ThreadPoolExecutor(8) as pool:
        list(
            pool.map(
                lambda n: stopped.cli("wiki", "create", f"wiki{n}", "--owner", OWNER), range(8)
            )
        )
    assert len(stopped.listing("wiki", "list")) == 8
    assert stopped.platform or stopped.sql("PRAGMA journal_mode") == [("wal",)]


@pytest.mark.one_machine
def test_data_from_a_newer_release_is_refused_untouched(stopped):
    stopped.cli("user", "add", OWNER)
    stopped.sql("PRAGMA user_version = 999")
    before = (stopped.data / "ottergate.db").read_bytes()
    for command in (["serve"], ["user", "list"], ["check"]):
        one_line(stopped.refused(*command), "newer Ottergate")
    assert (stopped.data / "ottergate.db").read_bytes() == before


def test_a_busy_port_or_a_second_server_gets_a_one_line_cause(gateway, stopped):
    one_line(gateway.refused("serve"), "already running", str(gateway.data))
    with socket.create_server(("127.0.0.1", stopped.port)):
        one_line(stopped.refused("serve"), "already in use", str(stopped.port))


def test_a_missing_git_or_python_gets_a_one_line_cause(stopped, tmp_path):
    env = {"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    dev = ["dev", "--port", "0", "--data-dir", tmp_path / "data"]
    one_line(ottergate(*dev, env=env).stderr, "install git")
    (tmp_path / "git").symlink_to(shutil.which("git"))
    one_line(ottergate(*dev, env=env).stderr, "Python 3.11 or newer")

    stopped.env["OTTERGATE_OTTERWIKI_PYTHON"] = "/no/python"
    one_line(stopped.refused("serve"), "otterwiki.python", "/no/python")
    stopped.env["OTTERGATE_OTTERWIKI_PYTHON"] = sys.executable
    one_line(stopped.refused("serve"), "lacks Otterwiki")


def test_a_grant_to_someone_who_cannot_sign_in_says_so(make_gateway):
    gateway = make_gateway()
    for who, slug, is_warned in [("new@example.net", "first", True), (OWNER, "second", False)]:
        for command in [
            ("wiki", "create", slug, "--owner", who),
            ("grant", slug, who, "owner"),
            ("explain", slug, who),
        ]:
            done = gateway.run(*command)
            said = done.stdout if command[0] == "explain" else done.stderr
            assert (done.returncode, "cannot sign in" in said) == (0, is_warned), command
