"""What a worker that has been taken over can reach, and what it can make the gateway do."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from harness.agents import git_url
from harness.gateway import EDITOR, sql
from harness.machine import is_gone, named, wait_for
from harness.repositories import git, run_git

SECRET = "the sibling's private words"

#: Run by a worker's git, as a hook, so it has just the rights that the worker has.
PROBE = """#!/bin/sh
exec /usr/bin/python3 -I {folder}/probe.py {folder}/asked.json > {folder}/found.json
"""
TRIES = """
import json, os, resource, socket, sys
asked = json.load(open(sys.argv[1]))
tries = {path: lambda path=path: open(path, "rb").read(1) and "read" for path in asked["files"]} | {
    "write": lambda: open(asked["outside"], "w"),
    "list": lambda: os.listdir(asked["data"]),
    "link": lambda: os.link(asked["files"][1], "linked"),
    "fifo": lambda: os.mkfifo("fifo"),
    "socket file": lambda: os.mknod("socket", 0o140600),
    "connect": lambda: socket.create_connection(("127.0.0.1", asked["port"])),
    "listen": lambda: socket.socket().bind(("127.0.0.1", 0)),
    "memory": lambda: bytearray(600 << 20),
    "multipath": lambda: socket.socket(proto=262).connect(("127.0.0.1", asked["port"])),
    "udp": lambda: socket.socket(type=socket.SOCK_DGRAM),
    "sibling": lambda: socket.socket(socket.AF_UNIX).connect(asked["socket"]),
    "limit": lambda: resource.prlimit(asked["pid"], resource.RLIMIT_CORE, (0, 0)),
    "nice": lambda: os.setpriority(os.PRIO_PROCESS, asked["pid"], 19),
    "session": os.setsid,
    "group": os.setpgrp,
    # In its own folder, where Landlock allows them, as before Linux 6.2 it does everywhere.
    "truncate": lambda: os.truncate(sys.argv[1], 0),
    "empty by reading": lambda: os.open(sys.argv[1], os.O_RDONLY | os.O_TRUNC),
    "empty with no access": lambda: os.open(sys.argv[1], 3 | os.O_TRUNC),
}
def outcome(attempt):
    try:
        return str(attempt())
    except (OSError, MemoryError):
        return "refused"
print(json.dumps({name: outcome(attempt) for name, attempt in tries.items()}))
"""


@pytest.fixture(scope="module")
def sibling(gateway):
    sibling = gateway.new_wiki()
    assert sibling.sign_in(EDITOR).save("Home", SECRET).status_code == 302
    return sibling


def test_from_inside_a_worker_only_its_own_wiki_is_in_reach(gateway, sibling, wiki):
    gateway.stop()
    gateway.configure(tables="[workers]\nmemory_mib = 512")
    gateway.start()
    assert sibling.sign_in(EDITOR).get("/").status_code == 200
    (socket,) = {one.laddr for one in sibling.workers()[0].net_connections("unix") if one.laddr}
    own = str(wiki.working_repo / "home.md")
    files = [own, sibling.working_repo / "home.md", sibling.folder / "wiki.db", gateway.config]
    if gateway.platform:
        files += [gateway.data / "cache.stamp", gateway.platform.objects / "master.key"]
    else:
        files += [gateway.data / "ottergate.db", gateway.data / "keys/signing-0001.pem"]
    files += [f"/proc/{gateway.process.pid}/environ"]
    asked = {"files": files, "socket": socket, "port": gateway.port, "data": gateway.data}
    asked |= {"outside": gateway.data / "planted", "pid": gateway.process.pid}
    (wiki.folder / "asked.json").write_text(json.dumps(asked, default=str))
    (wiki.folder / "probe.py").write_text(TRIES)
    # A wiki's own files cannot be run, so git is told to hand the hook to a shell.
    hook = wiki.folder / "hook"
    hook.write_text(PROBE.format(folder=wiki.folder))
    editor = wiki.sign_in(EDITOR)
    assert editor.get("/").status_code == 200
    git(wiki.working_repo, "config", "core.fsmonitor", f"sh {hook}; false")

    assert editor.save("Page", "text").status_code == 302
    found = json.loads((wiki.folder / "found.json").read_text())
    assert found.pop(own) == "read"
    assert found == dict.fromkeys(found, "refused")
    assert len(found) == 24


def test_workers_that_start_together_each_enter_their_own_ruleset_and_keep_none(make_gateway):
    gateway = make_gateway().start()
    editors = [gateway.new_wiki().sign_in(EDITOR) for _ in range(4)]
    launcher = gateway.launcher()
    # The orders and their rulesets pile up in the socket while the launcher is suspended.
    launcher.suspend()
    with ThreadPoolExecutor(len(editors)) as threads:
        saves = [threads.submit(editor.save, "Page", "text") for editor in editors]
        info = Path(f"/proc/{launcher.pid}/fdinfo")
        try:
            wait_for(lambda: any("scm_fds: 4" in fd.read_text() for fd in info.iterdir()), "orders")
        finally:
            launcher.resume()
    assert [save.result().status_code for save in saves] == [302] * len(editors)
    assert gateway.events("a worker did not start") == []
    for process in [launcher, *launcher.children()]:
        held = [os.readlink(fd) for fd in Path(f"/proc/{process.pid}/fd").iterdir()]
        assert [name for name in held if "landlock" in name] == []


def test_a_worker_of_an_excerpt_cannot_open_the_whole_wiki(gateway, wiki):
    wiki.commit({"hidden.md": SECRET})
    gateway.cli("protect", wiki.slug, "Hidden")
    assert wiki.api().get("/pages").is_success
    editor = wiki.sign_in(EDITOR)
    assert editor.get("/").status_code == 200
    (folder,) = {Path(worker.cwd()) for worker in gateway.excerpt_workers()}
    blob = wiki.git("rev-parse", "HEAD:hidden.md")
    files = [folder / "repo/home.md", wiki.repo / "hidden.md", wiki.repo / ".git/index"]
    files += [wiki.repo / f".git/objects/{blob[:2]}/{blob[2:]}", *gateway.indexes.glob("*/*")]
    script = "".join(f'cat "{one}" > /dev/null && echo "{one}"\n' for one in files)
    (folder / "hook").write_text(script)
    git(folder / "repo", "config", "core.fsmonitor", f"sh {folder}/hook > {folder}/found; false")
    assert editor.save("Page", "text").status_code == 302
    assert (folder / "found").read_text().split() == [str(files[0])]


def test_hooks_and_git_settings_make_the_gateway_run_nothing(wiki):
    ran, git_dir = wiki.folder / "ran", wiki.working_repo / ".git"
    script = wiki.folder / "script"
    script.write_text(f"#!/bin/sh\ntouch {ran}\n")
    script.chmod(0o755)
    (git_dir / "hooks").mkdir()
    for hook in ["pre-commit", "post-commit", "reference-transaction", "post-index-change"]:
        shutil.copy(script, git_dir / "hooks" / hook)
    (git_dir / "info").mkdir(exist_ok=True)
    (git_dir / "info/attributes").write_text("* filter=x diff=x\n")
    command = f"touch {ran};"
    settings = (git_dir / "config").read_text() + (
        f'[core]\nfsmonitor = "{command}"\n[uploadpack]\npackObjectsHook = "{command}"\n'
        f'[commit] gpgSign = true\n[gpg] program = {script}\n[filter "x"] clean = "{command}"\n'
    )
    (git_dir / "config").write_text(settings)
    assert run_git(wiki.gateway.folder, "clone", git_url(wiki, wiki.token()), "a").returncode == 0

    # An uncommitted file in the way has the gateway run git status, add and commit.
    (git_dir.parent / "page.md").write_text("left by a crash")
    status = wiki.api().put("/pages/Page", json={"content": "text"}).status_code
    content = wiki.api().get("/pages/Page").json()["content"]
    assert (status, content) == ((201, "text") if wiki.stored else (409, "left by a crash"))
    assert not ran.exists()
    assert (git_dir / "config.refused").read_text() == settings


@pytest.mark.one_machine
def test_nor_does_the_config_of_a_repository_inside_the_wiki(wiki):
    inner, ran = wiki.repo / "inner", wiki.folder / "ran"
    git(wiki.repo, "init", "inner")
    (inner / ".gitattributes").write_text("* filter=x\n")
    git(inner, "add", "--all")
    git(inner, "commit", "--message", "Inner")
    wiki.commit({".gitmodules": '[submodule "inner"]\npath = inner\nignore = none\n'})
    git(inner, "config", "filter.x.clean", f"touch {ran}; cat")
    os.utime(inner / ".gitattributes", (1, 1))
    (wiki.repo / "page.md").write_text("left by a crash")
    assert wiki.api().put("/pages/Page", json={"content": "text"}).status_code == 409
    assert not ran.exists()


@pytest.mark.one_machine
def test_a_small_wiki_db_cannot_stand_for_gigabytes(wiki):
    table = "CREATE TABLE preferences (name, value AS (hex(zeroblob(length(name) * 200000000))))"
    sql(wiki.folder / "wiki.db", table)
    sql(wiki.folder / "wiki.db", "INSERT INTO preferences VALUES ('')")
    assert wiki.api().get("/pages").status_code == 200
    sql(wiki.folder / "wiki.db", "INSERT INTO preferences VALUES ('A')")
    assert wiki.api().get("/pages").status_code == 500
    (wiki.folder / "wiki.db").unlink()


@pytest.mark.one_machine
def test_one_wiki_cannot_cost_the_others_their_backup(make_gateway):
    gateway = make_gateway(tables="[workers]\ntimeout_seconds = 1")
    deep, locked, sound = [gateway.new_wiki() for _ in range(3)]
    subprocess.run(["mkdir", "-p", "/".join(["d" * 200] * 25)], cwd=deep.folder, check=True)
    holder = os.open(locked.folder, os.O_RDONLY)
    fcntl.flock(holder, fcntl.LOCK_EX)
    complaint = gateway.refused("backup", gateway.folder / "backup.tar.gz")
    os.close(holder)
    assert f"{deep.slug}: some of its files cannot be read" in complaint
    assert f"{locked.slug}: it stayed locked" in complaint
    with tarfile.open(gateway.folder / "backup.tar.gz") as backup:
        assert {f"wikis/{one.slug}/repo/home.md" for one in (deep, sound)} < set(backup.getnames())


def replace_with_link(path, target):
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    path.symlink_to(target)


def plant(way, wiki, sibling):
    ours, theirs = wiki.working_repo / ".git", sibling.working_repo / ".git"
    (ours / "refs/heads/main").write_text(sibling.git("rev-parse", "HEAD"))
    match way:
        case "alternates":
            (ours / "objects/info/alternates").write_text(f"{theirs}/objects\n")
        case "commondir":
            (ours / "commondir").write_text(f"{theirs}\n")
        case "repo":
            replace_with_link(ours.parent, theirs.parent)
        # No check looks this deep, so only the sandbox stands in its way.
        case "objects":
            for folder in theirs.glob("objects/??"):
                replace_with_link(ours / "objects" / folder.name, folder)
            replace_with_link(wiki.folder / "wiki.db", sibling.folder / "wiki.db")


WAYS = ["alternates", "commondir", "repo", "objects"]


@pytest.mark.parametrize("way", WAYS)
def test_nothing_planted_in_a_replica_reaches_a_sibling_or_the_bucket(make_gateway, way):
    gateway = make_gateway(platform=True).start()
    wiki, sibling = gateway.new_wiki(), gateway.new_wiki()
    assert sibling.sign_in(EDITOR).save("Home", SECRET).status_code == 302
    api, before = wiki.api(), sibling.git("rev-parse", "HEAD")
    plant(way, wiki, sibling)
    answers = [api.get("/pages/Home"), api.put("/pages/New", json={"content": "text"})]
    answers += [wiki.bearer().get("/Home"), api.get("/pages/Home")]
    assert [answer for answer in answers if SECRET in answer.text] == []
    assert SECRET not in wiki.git("log", "--patch")
    assert sibling.git("rev-parse", "HEAD") == before
    sibling.assert_sound()
    # It is made again.
    assert "Welcome" in answers[-1].text


@pytest.mark.one_machine
@pytest.mark.parametrize("way", WAYS)
def test_nothing_planted_makes_the_gateway_read_or_write_a_sibling(gateway, sibling, wiki, way):
    api, before = wiki.api(), sibling.git("rev-parse", "HEAD")
    plant(way, wiki, sibling)
    assert api.get("/pages/Home").status_code == 500
    assert api.put("/pages/New", json={"content": "text"}).status_code == 500
    assert SECRET not in wiki.bearer().get("/Home").text
    assert run_git(gateway.folder, "clone", git_url(wiki, wiki.token()), way).returncode != 0
    gateway.refused("wiki", "export", wiki.slug, gateway.folder / f"exported-{way}")
    gateway.cli("backup", gateway.folder / f"{way}.tar.gz")
    with tarfile.open(gateway.folder / f"{way}.tar.gz") as backup:
        files = [one for one in backup if one.isfile() and f"/{wiki.slug}/" in one.name]
        assert all(SECRET.encode() not in backup.extractfile(one).read() for one in files)
    assert sibling.git("rev-parse", "HEAD") == before
    sibling.assert_sound()


def test_the_gateways_git_has_limits_and_dies_with_it(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    wiki.commit({"large.bin": os.urandom(20 << 20)})
    want = f"want {wiki.git('rev-parse', 'HEAD')}\n"
    request = f"{len(want) + 4:04x}{want}00000009done\n"
    with wiki.bearer().stream("POST", "/.git/git-upload-pack", content=request):
        children = psutil.Process(gateway.process.pid).children
        (sender,) = wait_for(lambda: named("git", children()), "git")
        assert sender.rlimit(psutil.RLIMIT_DATA) == (4 << 30, 4 << 30)
        sender.suspend()
        gateway.process.kill()
        wait_for(lambda: is_gone(sender), "git to be killed")


#: Runs a program as on a kernel without Landlock: its first system call answers ENOSYS.
WITHOUT_LANDLOCK = """
import ctypes, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 444), (6, 0, 0, 0x50000 | 38), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
assert prctl(38, 1, 0, 0, 0) == prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(code))) == 0
os.execv(sys.argv[1], sys.argv[1:])
"""


def test_without_landlock_it_runs_and_says_so_once(make_gateway, gateway):
    assert gateway.events("isolation is not whole") == [], "the tests need Linux 5.19 or newer"
    bare = make_gateway()
    bare.wrapper = [sys.executable, "-c", WITHOUT_LANDLOCK]
    wiki = bare.start().new_wiki()
    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert wiki.api().get("/pages/Page").status_code == 200
    bare.flush_log()
    assert bare.log().count("no Landlock") == 1
    assert "no Landlock" in bare.cli("check")
