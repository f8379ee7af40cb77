"""Wikis as people have them: vaults, clones, archives, and settings that are Python."""

import io
import json
import stat
import tarfile
import zipfile

import pytest
from playwright.sync_api import expect

from harness.gateway import EDITOR, OPERATOR, OWNER, Wiki, sql
from harness.repositories import git
from harness.upstreams import plain_otterwiki
from harness.visitor import NAVIGATION, SAME_ORIGIN, Visitor

LFS = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'a' * 64}\nsize 12345\n"


def repository(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    git(folder, "init", "--initial-branch=main")
    git(folder, "add", "--all")
    git(folder, "commit", "--message", "Notes")
    return folder


def imported(gateway, source):
    wiki = Wiki(gateway, f"moved{next(gateway.numbers)}")
    wiki.report = gateway.cli("wiki", "import", wiki.slug, source, "--owner", OWNER)
    wiki.assert_sound()
    return wiki


def test_a_vault_keeps_its_capitals_and_every_page_is_reachable(gateway, tmp_path):
    files = {"Guide.md": "the guide", "Daily/My Note.md": "a note", "README.md": "read me"}
    files |= {"Daily/My Note/Pic.png": "picture", "Why v1.2?.md": "dotted", "Daily/history.md": "x"}
    wiki = imported(gateway, repository(tmp_path, files))
    owner = wiki.sign_in(OWNER)
    for path, text in {
        "/Guide": "the guide",
        "/Daily/My Note": "a note",
        "/Daily/My Note/Pic.png": "picture",
        "/Why v1.2%3F": "dotted",
        "/": "read me",
    }.items():
        assert text in owner.open(path).raise_for_status().text
    assert "Guide.md" in wiki.git("ls-files")
    assert 'cannot show these, though git has them: "Daily/history.md"' in wiki.report


def test_stray_names_are_moved_and_what_cannot_show_is_named(gateway, tmp_path):
    files = {"home.md": "home", "Daily/My Note.md": "a note", "Daily/My Note/Pic.png": "picture"}
    files |= {"Cafe\u0301.MD": "coffee", "a.md": "lower", "A.md": "upper", "home/big.png": LFS}
    files |= {"old.md": "é".encode("utf-16"), ".trash/Gone.md": "hidden"}
    wiki = imported(gateway, repository(tmp_path, files))
    owner = wiki.sign_in(OWNER)
    for path, text in {
        "/Daily/My Note": "a note",
        "/daily/my note/Pic.png": "picture",
        "/Café": "coffee",
        "/A": "lower",
    }.items():
        assert text in owner.open(path).raise_for_status().text
    lines = {line.split(":")[0].strip(): line for line in wiki.report.splitlines()}
    unseen = lines["The browser cannot show these, though git has them"]
    assert all(f'"{name}"' in unseen for name in ("A.md", "old.md", ".trash/Gone.md"))
    assert all(words in wiki.report for words in ("LFS pointers", "home/big.png"))
    assert len(wiki.api().get("/pages/Daily/My Note/history").json()["history"]) == 2


def test_a_shallow_or_partial_clone_is_refused_with_its_cause(gateway, tmp_path):
    whole = repository(tmp_path / "whole", {"home.md": "one"})
    repository(whole, {"home.md": "two"})
    git(whole, "config", "uploadpack.allowFilter", "true")
    for flag, cause in [("--depth=1", "--unshallow"), ("--filter=blob:none", "partial clone")]:
        git(tmp_path, "clone", flag, whole.as_uri(), part := tmp_path / flag[2:7])
        assert cause in gateway.refused("wiki", "import", "part", part, "--owner", OWNER)
    assert not list(gateway.data.glob("wikis/.new-*"))


def test_any_plain_literal_in_the_settings_is_read_and_nothing_is_run(gateway, tmp_path):
    repository(tmp_path / "repository", {"home.md": "home", "Guide.md": "guide"})
    menu = [{"link": "Guide", "title": "G"}]
    (tmp_path / "settings.cfg").write_text(
        f"import os\nopen({str(tmp_path / 'ran')!r}, 'w')\n"
        "RETAIN_PAGE_NAME_CASE = 1; HIDE_LOGO: bool = 0\nEMAIL_NEEDS_CONFIRMATION = 1\n"
        "SITE_NAME = ('Ann\\'s ' u\"caf\\xe9\")\nSITE_DESCRIPTION = '''two\nSITE_LANG = 1'''\n"
        f"SITE_LOGO = None\nSIDEBAR_CUSTOM_MENU = {menu!r}\nHOME_PAGE = os.environ['HOME']\n"
        "READ_ACCESS = 'ANONYMOUS'\nif os.name:\n    READ_ACCESS = 'ADMIN'\n"
        "RENDERER_HTML_ALLOWLIST = 'svg'\n",
        encoding="utf-16",
    )
    sql(tmp_path / "db.sqlite", "CREATE TABLE user (email, is_approved, email_confirmed)")
    sql(tmp_path / "db.sqlite", "INSERT INTO user VALUES (?, 1, 0)", EDITOR)
    wiki = imported(gateway, tmp_path)
    assert wiki.preferences() == {
        "RETAIN_PAGE_NAME_CASE": "True",
        "HIDE_LOGO": "False",
        "SITE_NAME": "Ann's café",
        "SITE_DESCRIPTION": "two\nSITE_LANG = 1",
        "SIDEBAR_CUSTOM_MENU": json.dumps(menu),
        "HOME_PAGE": "home",
    }
    assert "no plain value for them: HOME_PAGE, READ_ACCESS" in wiki.report
    assert "otterwiki.html_allowlist" in wiki.report
    assert wiki.sign_in(OWNER).get("/Guide").status_code == 200
    assert [one.get("/").status_code for one in (wiki.anonymous(), wiki.sign_in(EDITOR))] == [
        401,
        403,
    ]
    assert not (tmp_path / "ran").exists()
    (tmp_path / "settings.cfg").write_text("A = 1\nSECRET_KEY = 'hush")
    refusal = gateway.refused("wiki", "import", "broken", tmp_path, "--owner", OWNER)
    assert ("line 2 is not valid Python" in refusal, "hush" in refusal) == (True, False)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(folder, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        archive.add(folder, folder.name)
    return buffer.getvalue()


def test_an_owner_uploads_a_folder_of_pages_in_chromium(gateway, page):
    files = {"Notes/Guide.md": "# Guide\nFrom a zip", "Notes/img/a.png": "x", "Notes/.env": "S=1"}
    archive = zipped(files | {"__MACOSX/Notes/._Guide.md": "litter"})
    page.goto(f"{gateway.url}/app")
    page.get_by_role("button", name=OWNER).click()
    page.get_by_role("link", name="Import").click()

    def send(content):
        file = {"name": "notes.zip", "mimeType": "application/zip", "buffer": content}
        page.get_by_label("Archive").set_input_files(file)
        page.get_by_role("button", name="Import").click()

    page.get_by_label("Name").fill("My notes")
    send(b"not an archive")
    expect(page.get_by_role("alert")).to_contain_text("not a .zip")
    page.screenshot(path=gateway.folder / "import.png", full_page=True)
    send(archive)
    expect(page.get_by_role("heading", name="My notes is here")).to_be_visible()
    page.screenshot(path=gateway.folder / "imported.png", full_page=True)
    wiki = Wiki(gateway, "my-notes")
    assert wiki.git("ls-files").split() == ["Guide.md", "img/a.png"]
    assert "From a zip" in wiki.sign_in(OWNER).get("/Guide").text
    assert wiki.anonymous().get("/Guide").status_code == 401
    page.goto(f"{gateway.url}/app/wikis/my-notes/settings")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.suggested_filename == "my-notes.tar.gz"


def test_a_download_runs_under_otterwiki_and_is_imported_again(gateway, wiki, tmp_path):
    editor, route = wiki.sign_in(EDITOR), f"/api/wikis/{wiki.slug}/archive"
    editor.save("Page", "kept text")
    editor.send_form("/Page/draft", content="my secret draft", cursor_line=0, cursor_ch=0)
    assert "my secret draft" in str(wiki.drafts())
    wiki.prefer(wikilink_style="LINKTITLE")
    (wiki.repo / "alias.md").symlink_to("page.md")
    wiki.commit({})
    gateway.cli("wiki", "set", wiki.slug, "--visibility", "public")
    others = [gateway.anonymous(), gateway.manager(EDITOR), gateway.manager(OPERATOR)]
    assert [one.get(route).status_code for one in others] == [401, 403, 403]
    owner = gateway.manager(OWNER)
    archive = owner.get(route).raise_for_status().content
    assert "Downloaded it" in owner.get(f"/api/wikis/{wiki.slug}/audit").text

    with tarfile.open(fileobj=io.BytesIO(archive)) as unpacked:
        unpacked.extractall(tmp_path)
    folder = tmp_path / wiki.slug
    assert b"my secret draft" not in (folder / "db.sqlite").read_bytes()
    settings = {"OTTERWIKI_SETTINGS": str(folder / "settings.cfg")}
    with plain_otterwiki(tmp_path, REPOSITORY=str(folder / "repository"), **settings) as url:
        assert "kept text" in Visitor(url).get("/Page").text
        admin, password = Visitor(url), (folder / "admin-password.txt").read_text().split()[-1]
        admin.submit(
            admin.open("/-/login"), "form:has([name=password])", email=OWNER, password=password
        )
        assert admin.get("/-/admin").is_success

    made = owner.put("/api/wikis/again/archive", content=archive)
    assert (made.status_code, made.json()["visibility"]) == (201, "private")
    again = Wiki(gateway, "again")
    assert again.git("rev-parse", "HEAD") == wiki.git("rev-parse", "HEAD")
    assert again.preferences()["WIKILINK_STYLE"] == "LINKTITLE"
    assert owner.put("/api/wikis/again/archive", content=archive).status_code == 409
    again.assert_sound()


def test_an_upload_reaches_nothing_outside_itself(gateway, wiki, tmp_path):
    owner, head = gateway.manager(EDITOR), wiki.git("rev-parse", "HEAD")
    borrowing = {
        "r/.git/HEAD": "ref: refs/heads/main\n",
        "r/.git/refs/heads/main": head,
        "r/a.md": "",
    }
    for files, cause in [
        (borrowing | {"r/.git/objects/info/alternates": f"{wiki.repo}/.git/objects"}, "clone"),
        (borrowing | {"r/.git/commondir": f"{wiki.repo}/.git"}, "clone"),
        (borrowing | {"r/.git/HEAD": "x", "r/.git.git": f"gitdir: {wiki.repo}/.git"}, "damaged"),
        ({".git": f"gitdir: {wiki.repo}/.git", "a.txt": ""}, "no git repository"),
        ({"../../escaped.md": "x"}, "leads out"),
    ]:
        refused = owner.put("/api/wikis/thief/archive", content=zipped(files))
        assert (refused.status_code, cause in refused.text) == (422, True), refused.text
        assert str(gateway.data) not in refused.text
    assert not list(gateway.folder.rglob("escaped.md"))
    pointing = zipped({"a.md": "", "repository/.git": f"gitdir: {wiki.repo}/.git"})
    assert owner.put("/api/wikis/pointing/archive", content=pointing).status_code == 201
    assert Wiki(gateway, "pointing").git("ls-files") == "a.md"

    source = repository(tmp_path / "source", {"home.md": "home"})
    (source / "theirs.md").symlink_to(wiki.repo / "home.md")
    (source / "db.sqlite").symlink_to(gateway.data / "ottergate.db")
    git(source, "config", "core.fsmonitor", f"touch {tmp_path}/ran;")
    link = zipfile.ZipInfo("link.md")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    for slug, archive in [
        ("linked", tarred(source, "w")),
        ("zip-linked", zipped({"home.md": "", link: str(wiki.repo / "home.md")})),
    ]:
        assert owner.put(f"/api/wikis/{slug}/archive", content=archive).status_code == 201
        assert Wiki(gateway, slug).git("ls-files") == "home.md"
    assert not (tmp_path / "ran").exists()


def test_an_upload_is_held_to_the_limits_the_plan_and_the_form_token(make_gateway, tmp_path):
    tables = "[limits]\nupload_mib = 1\n[plans.free]\npages = 2\nwikis = 1"
    gateway = make_gateway(top='default_plan = "free"', tables=tables).start()
    owner, route = gateway.manager(OWNER), "/api/wikis/big/archive"
    swollen = repository(tmp_path / "r", {f"{n}.bin": bytes(1 << 20) for n in range(5)})
    for content, status, cause in [
        (bytes(2 << 20), 413, "1 MiB"),
        (zipped({"a.md": bytes(5 << 20)}), 422, "holds over 4"),
        (tarred(swollen / ".git"), 422, "hold over 4 MiB"),
        (zipped({"a.md": "text" * 99})[:-30], 422, "damaged"),
        (zipped({f"{n}.md": "" for n in range(3)}), 403, "allows 2 pages"),
    ]:
        refused = gateway.manager(OWNER).put(route, content=content)
        assert (refused.status_code, cause in refused.text) == (status, True), refused.text
    fine, forger = zipped({"a.md": "a"}), gateway.sign_in(OWNER)
    assert forger.put(route, content=fine, headers=SAME_ORIGIN).status_code == 403
    form = {"data": {"slug": "big", "csrf_token": "x"}, "files": {"archive": fine}}
    assert forger.post("/app/import", headers=SAME_ORIGIN | NAVIGATION, **form).status_code == 403
    assert (gateway.listing("wiki", "list"), list(gateway.data.glob("*/.new-*"))) == ([], [])
    assert owner.put(route, content=fine).status_code == 201
    assert "1 wiki" in owner.put("/api/wikis/second/archive", content=fine).text


@pytest.mark.parametrize(
    ("pasted", "ignored"),
    [("Ann\ta@x.org\nBo\tb@x.org\nEveryone\t", ["Everyone"]), ("'a@x.org'; 'b@x.org'", [])],
)
def test_a_pasted_list_invites_its_addresses_and_says_whom(gateway, wiki, pasted, ignored):
    owner = gateway.manager(OWNER)
    answer = owner.post(f"/api/wikis/{wiki.slug}/grants", json={"subject": pasted}).json()
    assert (answer["added"], answer["ignored"]) == (["a@x.org", "b@x.org"], ignored)
    assert "everyone" not in [grant["subject"] for grant in answer["grants"]]
    form = owner.open(f"/app/wikis/{wiki.slug}/sharing")
    shown = owner.submit(form, "form:has([value=Invite])", subject=pasted)
    assert "Shared with a@x.org, b@x.org." in shown.text
