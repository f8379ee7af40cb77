"""Records a release for `test_releases.py`, from the binary that the tests would run.

source tests/setup.sh && PYTHONPATH=tests python tests/released/record.py schema-N
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import jwt

from harness.agents import Clone
from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, Gateway
from harness.machine import ROOT, free_port, resolve_localhost_subdomains
from harness.oauth import App
from harness.released import contents, surface, with_every_tool

#: Keys are made when the test runs. The rest is scratch, and has this machine's paths in it.
LEFT_OUT = {"keys", "secret_key", "tmp", "run", "server.lock"}


def fill(gateway):
    """Uses each table, and each way to write. Returns the credentials that are to keep working."""
    gateway.cli("user", "add", EDITOR, "--name", "Zoë Editor")
    wiki, gone = gateway.new_wiki("--name", "The Team", slug="team"), gateway.new_wiki(slug="gone")
    editor, owner, token = wiki.sign_in(EDITOR), gateway.manager(OWNER), wiki.token("--name", "bot")
    editor.save("Zoë", "# Zoë\n\nAll about otters. [[Home]]")
    editor.upload("Zoë", "dot.png", (ROOT / "tests/fixtures/dot.png").read_bytes())
    editor.send_form("/Home/draft", content="half a thought")
    wiki.api(token).put("/pages/Notes/Rest", json={"content": "By REST"}).raise_for_status()
    Clone(wiki, token).commit({"pushed.md": "By git"}).push()
    admin = wiki.sign_in(OWNER)
    admin.submit(admin.open("/-/admin"), "#application_preferences form", site_name="Team Site")
    gone.sign_in(EDITOR).save("Kept", "in a deleted wiki")
    gateway.cli("wiki", "delete", "gone", "--yes")
    gateway.new_wiki("--upstream", "http://127.0.0.1:9", slug="upstream")
    for subject in ["invited@example.net", "domain:example.org"]:
        gateway.cli("grant", "team", subject, "viewer")
    wiki.sign_in(PEOPLE[4]).get("/").raise_for_status()
    gateway.manager(STRANGER).post("/api/me/requests", json={"slug": "team", "message": "Please"})
    owner.post("/api/wikis/team/domains", json={"domain": "team.example"}).raise_for_status()
    mirror = {"url": f"https://127.0.0.1:{free_port()}/team.git", "token": "not-a-secret"}
    owner.put("/api/wikis/team/mirror", json=mirror).raise_for_status()
    app = App(wiki)
    session = jwt.decode(editor.session_token(), options={"verify_signature": False})
    return {
        "token": token,
        "client": app.id,
        "refresh_token": app.connect()["refresh_token"],
        "session": {name: session[name] for name in ("sub", "sid")},
    }


def tidy(entry):
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return None if LEFT_OUT & set(Path(entry.name).parts) else entry


def record(to, scratch):
    (scratch / "a").mkdir(), (scratch / "b").mkdir()
    gateway = Gateway(scratch / "a", tables=with_every_tool()).start()
    try:
        (to / "surface.txt").write_text("\n".join(sorted(surface(gateway))) + "\n")
    finally:
        gateway.stop()
    gateway = Gateway(scratch / "b", tables='[outbound]\nallow = ["127.0.0.1"]').start()
    try:
        facts = {"credentials": fill(gateway), "contents": contents(gateway)}
        gateway.cli("backup", scratch / "backup.tar.gz")
    finally:
        gateway.stop()
    (to / "facts.json").write_text(json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
    with tarfile.open(to / "data.tar.gz", "w:gz") as data:
        data.add(gateway.data, "data", filter=tidy)
    with (
        tarfile.open(scratch / "backup.tar.gz") as whole,
        tarfile.open(to / "backup.tar.gz", "w:gz", format=tarfile.GNU_FORMAT) as backup,
    ):
        for entry in filter(tidy, whole):
            backup.addfile(entry, whole.extractfile(entry) if entry.isfile() else None)


if __name__ == "__main__":
    resolve_localhost_subdomains()
    (folder := Path(__file__).parent / sys.argv[1]).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        record(folder, Path(scratch))
