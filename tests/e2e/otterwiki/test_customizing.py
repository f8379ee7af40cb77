"""What an operator adds to Otterwiki: plugins, styles and a time zone."""

import json
import zipfile

from playwright.sync_api import expect

from harness.agents import Clone, tool
from harness.gateway import EDITOR
from harness.machine import wait_for
from harness.plugins import plugin
from harness.visitor import html


def wheel(folder, source):
    path, about = folder / "watching-1-py3-none-any.whl", "watching-1.dist-info"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("watching.py", source)
        archive.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: watching\nVersion: 1\n")
        archive.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{about}/entry_points.txt", "[otterwiki]\nwatching = watching\n")
        archive.writestr(f"{about}/RECORD", "")


def test_a_listed_plugin_is_installed_set_up_and_told_of_every_change(make_gateway, tmp_path):
    env = {"OTTERGATE_OTTERWIKI_PLUGINS": "./watching-1-py3-none-any.whl"}
    gateway = make_gateway(env=env | {"XDG_CACHE_HOME": str(tmp_path), "PIP_NO_INDEX": "1"})
    (source,) = plugin("watching").values()
    assert "otterwiki.plugins" in gateway.refused("check")
    wheel(gateway.folder, source.replace("self.storage = storage", "raise OSError('no setup')"))
    assert "no setup" in gateway.refused("check")
    wheel(gateway.folder, source)
    assert "plugins: watching" in gateway.cli("check")
    wiki = gateway.start().new_wiki()
    file, api, editor = wiki.folder / "tmp/heard", wiki.api(), wiki.sign_in(EDITOR)

    def heard(count):
        lines = wait_for(lambda: file.exists() and file.read_text().split("\n")[count:], "the hook")
        return lines and json.loads(file.read_text().split("\n")[count - 1])

    assert api.put("/pages/A", json={"content": "[[Home]] [[Zoë]]"}).is_success
    assert heard(1) == ["a.md"]
    assert [link.text for link in html(editor.get("/A")).select("a.red")] == ["Zoë"]
    Clone(wiki).commit({"zoë.md": "z"}).commit({"fatal.md": "f"}).push()
    assert heard(2) == ["fatal.md", "zoë.md"]
    assert html(editor.get("/A")).select("a.red") == []
    assert editor.save("B", "b").status_code == 302
    gateway.restart()
    assert tool(wiki.bearer(), "delete_note", path="A")["deleted"]
    assert (heard(4), heard(3)) == (["a.md"], ["b.md"])


def test_a_plugins_installer_is_given_none_of_our_secrets(make_gateway, tmp_path):
    (source := tmp_path / "plugin").mkdir()
    (source / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "telling"\nbackend-path = ["."]'
    )
    (source / "telling.py").write_text(
        f"import os; print(*os.environ, file=open('{tmp_path}/env', 'w'))"
    )
    env = {
        "OTTERGATE_OTTERWIKI_PLUGINS": str(source),
        "AWS_REGION": "eu-west-1",
        "PIP_NO_INDEX": "1",
    }
    gateway = make_gateway(env=env | {"XDG_CACHE_HOME": str(tmp_path / "cache")})
    assert "pip could not install" in gateway.refused("check")
    names = (tmp_path / "env").read_text().split()
    assert "PIP_NO_INDEX" in names
    assert not [name for name in names if name.startswith(("OTTERGATE_", "AWS_"))]


def test_the_operator_sets_styles_scripts_and_the_time_zone(make_gateway, page):
    env = {"OTTERGATE_OTTERWIKI_CUSTOM_DIR": "custom", "OTTERGATE_OTTERWIKI_TIME_ZONE": "Nowhere"}
    gateway = make_gateway(env=env)
    refusal = gateway.refused("check")
    assert all(key in refusal for key in ("otterwiki.custom_dir", "otterwiki.time_zone"))
    gateway.env["OTTERGATE_OTTERWIKI_TIME_ZONE"] = "Pacific/Kiritimati"
    (custom := gateway.folder / "custom").mkdir()
    (custom / "Custom.CSS").write_text(".page p { color: rgb(1, 2, 3) }", encoding="utf-16")
    (custom / "custom.js").write_text("window.ran.push('file')")
    (custom / "customHead.html").write_text("\ufeff<script>window.ran = ['head']</script>")
    (custom / ".env").write_text("SECRET=1")
    wiki = gateway.start().new_wiki()
    wiki.git("commit", "--allow-empty", "--message", "Late", "--date", "2020-01-01T20:00:00Z")
    page.goto(wiki.url)
    page.get_by_role("button", name=EDITOR).click()
    expect(page.locator(".page p").first).to_have_css("color", "rgb(1, 2, 3)")
    page.wait_for_load_state()
    assert page.evaluate("ran") == ["head", "file"]
    editor = wiki.sign_in(EDITOR)
    assert editor.get("/static/custom/.env").status_code == 404
    assert editor.save("Page", "text").status_code == 302
    assert wiki.git("log", "-1", "--format=%ai").endswith("+1400")


def test_a_private_wikis_manifest_loads_in_chromium(wiki, page):
    page.goto(wiki.url)
    page.get_by_role("button", name=EDITOR).click()
    page.locator("#ottergate-account").wait_for()
    manifest = page.context.new_cdp_session(page).send("Page.getAppManifest")
    assert json.loads(manifest["data"])["name"] == wiki.slug
    assert wiki.anonymous().get("/manifest.webmanifest").status_code == 401


def test_signing_out_on_a_public_page_leads_back_to_it(gateway, wiki, page):
    public = gateway.new_wiki("--visibility", "public")
    here = f"{public.url}/Home?a=1#part"
    page.goto(here)
    page.get_by_role("link", name="Sign in").click()
    page.get_by_role("button", name=EDITOR).click()
    page.locator("#ottergate-account").wait_for()
    page.goto(here)
    page.locator("#ottergate-account").click()
    page.get_by_role("link", name="Sign out").click()
    page.get_by_role("link", name="Back to the page").click()
    expect(page).to_have_url(here)
    expect(page.locator("#ottergate-sign-in")).to_be_visible()

    def way_back(place, referer):
        editor = place.sign_in(EDITOR)
        done = editor.submit(editor.get("/auth/logout", headers={"Referer": referer}))
        return [link["href"] for link in html(done).select("a") if "Back" in link.text]

    assert way_back(public, f"{public.url}/Other") == ["/Other"]
    assert way_back(public, "https://example.org/Other") == ["/"]
    assert way_back(wiki, f"{wiki.url}/Other") == []
