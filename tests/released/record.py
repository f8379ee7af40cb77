"""Records a release for `test_releases.py` and `test_docs.py`, from this binary and these docs.

source tests/setup.sh && PYTHONPATH=tests python tests/released/record.py schema-N
"""

import io
import json
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jwt

from harness.agents import Clone
from harness.docs import documented_names
from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER, Gateway
from harness.machine import ROOT, free_port, resolve_localhost_subdomains
from harness.oauth import App
from harness.released import contents, sights

#: Keys that sign are made when the test runs. The rest is scratch, and has this machine's paths in
#: it. The key that is kept decrypts only the made-up secrets of a mirror and a webhook.
LEFT_OUT = {"signing-0001.pem", "secret_key", "tmp", "run", "server.lock"}
INSIDER, OUTSIDER, CONTRIBUTOR = PEOPLE[5:8]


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
    hook = {"url": f"https://127.0.0.1:{free_port()}/hook"}
    owner.post("/api/wikis/team/webhooks", json=hook).raise_for_status()
    gateway.cli("team", "create", "crew", VIEWER)
    gateway.cli("grant", "team", "team:crew", "editor")
    app = App(wiki)
    session = jwt.decode(editor.session_token(), options={"verify_signature": False})
    return {
        "token": token,
        "client": app.id,
        "refresh_token": app.connect()["refresh_token"],
        "session": {name: session[name] for name in ("sub", "sid")},
    }


def fill_rules(gateway):
    """A public wiki whose rules have followed renames. Returns its tokens and its links."""
    wiki = gateway.new_wiki("--visibility", "public", slug="rules")
    for who, role in [(INSIDER, "editor"), (OUTSIDER, "editor"), (CONTRIBUTOR, "contributor")]:
        gateway.cli("grant", "rules", who, role)

    def own_token(who):
        return gateway.manager(who).post("/api/wikis/rules/tokens", json={}).json()["token"]

    tokens = {
        "owner": own_token(OWNER),
        "insider": own_token(INSIDER),
        "outsider": wiki.token("--user", OUTSIDER),
        "contributor": wiki.token("--user", CONTRIBUTOR),
    }
    owner, insider, outsider, contributor = map(wiki.api, tokens.values())

    def write(client, *pages):
        changes = [{"action": "append", "path": one, "content": f"Of {one}."} for one in pages]
        client.post("/batch", json={"changes": changes}).raise_for_status()

    def rename(client, old, new):
        client.post(f"/pages/{old}/rename", json={"new_path": new}).raise_for_status()

    def share(*args):
        return gateway.cli("share", "rules", *args).removeprefix(wiki.url)

    hidden = ["Payroll", "Deals", "Cases", "Board", "Staff"]
    write(owner, "Flyer", "Flyer/Back", "Notes/First", "Policy", "Agents", "Staff/Party")
    for folder in hidden:
        gateway.cli("protect", "rules", folder, "--readers", INSIDER, CONTRIBUTOR)
    gateway.cli("protect", "rules", "Policy", "--writers", INSIDER)
    gateway.cli("wiki", "set", "rules", "--agent-instructions", "Agents")
    write(owner, *hidden, *(f"{folder}/Secret" for folder in hidden))
    file = {"filename": "sheet.txt", "content": "c3Vtcw=="}
    insider.post("/pages/Payroll/attachments", json=file).raise_for_status()
    links = {
        "link with subpages": [share("Flyer", "--subpages"), "/Leaflet/Back"],
        "link past a rule": [share("Payroll"), "/Wages/a/sheet.txt", "/Wages/Secret"],
    }
    tokens["open folder"] = wiki.token("--folder", "Notes")
    tokens["renamed folder"] = wiki.token("--user", INSIDER, "--folder", "Deals")
    for page in ("Notes/Idea", "Staff/Idea", "Board/Idea"):
        write(contributor, page)

    # Renamed once, and the old name has open pages now, at the same paths as the hidden ones.
    rename(insider, "Payroll", "Wages")
    outsider.put("/pages/Payroll", json={"content": "Ask the office."}).raise_for_status()
    outsider.put("/pages/Payroll/Secret", json={"content": "There is none."}).raise_for_status()
    # Renamed twice, the second time by a push, and both old names are vacant.
    rename(insider, "Deals", "Offers")
    write(outsider, "Notes/Second")
    clone = Clone(wiki, tokens["insider"], path="signed-in.git")
    clone.git("mv", "offers", "bids")
    clone.git("mv", "offers.md", "bids.md")
    clone.commit({}).commit({"bids/pushed.md": "By git.", "notes/pushed.md": "By git too."}).push()
    # The old name was used for an open page, and is vacant again.
    rename(owner, "Cases", "Files")
    outsider.put("/pages/Cases", json={"content": "For a while."}).raise_for_status()
    outsider.delete("/pages/Cases").raise_for_status()
    # A proposal waits at the old name.
    rename(owner, "Board", "Directors")
    # A part was moved out into the open.
    rename(owner, "Staff/Party", "Party")
    # The page moved and its folder stayed, so the rule holds at both names.
    clone.git("pull", "--ff-only")
    clone.git("mv", "staff.md", "crew.md")
    clone.commit({}).push()
    rename(owner, "Flyer", "Leaflet")
    # An outsider's merge has parents on both sides of a rename.
    theirs = Clone(wiki, tokens["outsider"], path="signed-in.git")
    rename(insider, "Policy", "Conduct")
    write(insider, "Wages/Secret", "Bids/Secret", "Notes/First")
    theirs.commit({"notes/merged.md": "From a side branch."})
    theirs.git("pull", "--no-rebase", "--no-edit", "--no-commit")
    theirs.commit({}, "Merge").push()
    tokens["protected folder"] = wiki.token("--user", INSIDER, "--folder", "Bids")
    names = {row["path"].lower() for row in gateway.listing("protect", "rules")}
    assert names >= {"wages", "bids", "files", "directors", "staff", "crew", "conduct", "agents"}
    looks = ["public", *(who for who in tokens if who != "owner")]
    return {"tokens": tokens, "looks": looks, "links": links}


def tidy(entry):
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return None if LEFT_OUT & set(Path(entry.name).parts) else entry


def record(to, scratch):
    (to / "documented.txt").write_text("\n".join(documented_names(ROOT)) + "\n")
    (scratch / "one").mkdir()
    gateway = Gateway(scratch / "one", tables='[outbound]\nallow = ["127.0.0.1"]').start()
    try:
        facts = {"credentials": fill(gateway), "rules": fill_rules(gateway)}
        facts |= {"contents": contents(gateway), "sights": sights(gateway, facts["rules"])}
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
    record_platform(to, scratch / "several")


def record_platform(to, scratch):
    """The same data as several gateways keep it: a dump of PostgreSQL, and the bucket's objects."""
    scratch.mkdir()
    gateway = Gateway(scratch, platform=True)
    platform = gateway.platform
    gateway.cli("restore", to / "backup.tar.gz")
    gateway.start().stop()
    platform.sql("DELETE FROM keys WHERE name LIKE 'signing-%'")
    command = [platform.postgres.programs / "pg_dump", "--no-owner"]
    dump = subprocess.check_output([*command, platform.postgres.url(platform.database)])
    # Only some versions of psql know these two commands.
    files = {"dump.sql": re.sub(rb"(?m)^\\(un)?restrict .*\n", b"", dump)}
    for file in filter(Path.is_file, sorted(platform.objects.rglob("*"))):
        files[f"bucket/{file.relative_to(platform.objects)}"] = file.read_bytes()
    with tarfile.open(to / "postgres.tar.gz", "w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    resolve_localhost_subdomains()
    (folder := Path(__file__).parent / sys.argv[1]).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        record(folder, Path(scratch))
