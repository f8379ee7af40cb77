"""All of Ottergate under a path of another site, behind the real nginx."""

import re
from urllib.parse import urljoin, urlsplit

import pytest
from playwright.sync_api import expect

from harness.agents import Clone, TypeScriptClient, rpc, tool
from harness.browser import at_rest, look_at, pick, save, visit, write
from harness.gateway import DEV_AUTH, EDITOR, OWNER, PATHS, VIEWER, Gateway, Wiki
from harness.machine import ROOT, free_port
from harness.oauth import App, query_of
from harness.passkeys import plug_in
from harness.proxies import example, run_nginx
from harness.upstreams import Echo, serving
from harness.visitor import SAME_ORIGIN, Visitor, html

DOT = ROOT / "tests/fixtures/dot.png"
LINKS = """# Links

[[Home]] [root](/Home) [beside](Home) [above](../../Home) <a href="/Home">raw</a> `href="/Home"`

![dot](/Links/dot.png) ![small](/Links/dot.png?thumbnail) [[Nothing Yet]]

{{PageIndex|src=*}}

{{AttachmentList}}
"""
PAGE = '<a href="/Home">a file</a>'


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """Whatever leaves the path is answered by the other site, with 418."""
    gateway, port = Gateway(tmp_path_factory.mktemp("gateway")), free_port()
    gateway.origin = f"http://localhost:{port}"
    gateway.url, folder = f"{gateway.origin}/wiki", gateway.folder
    top = f'{PATHS}\ntrusted_proxies = ["127.0.0.1"]'
    gateway.configure(top, f"{DEV_AUTH}\npasskeys = true", "[mcp]\nwidget = true")
    # Dev mode signs nobody in through a proxy that says so, so this one does not.
    silent = {f"proxy_set_header X-Forwarded-{name}": "#" for name in ("Host", "For")}
    ours = example("nginx-path.conf", folder, {":8080": f":{gateway.port}"} | silent)
    site = f"server {{ listen 127.0.0.1:{port}; include {ours}; location / {{ return 418; }} }}"
    with run_nginx(folder, port, site):
        yield gateway.start()
    gateway.stop()


@pytest.fixture
def wiki(gateway):
    wiki = gateway.new_wiki()
    wiki.commit({"links.md": LINKS, "links/dot.png": DOT.read_bytes(), "links/a.html": PAGE})
    return wiki


def test_the_walk(gateway, wiki, page, new_page):
    faults, origin = [], gateway.origin

    def watch(page):
        page.on("response", lambda one: one.status >= 400 and faults.append((one.status, one.url)))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda one: "Security Policy" in one.text and faults.append(one.text))
        return page

    watch(page).goto(f"{wiki.url}/Links?a=1#top")
    pick(page, OWNER)
    expect(page).to_have_url(f"{wiki.url}/Links?a=1#top")
    expect(page.get_by_alt_text("dot", exact=True)).to_have_js_property("naturalWidth", 8)
    page.get_by_role("link", name="above").click()
    expect(page).to_have_url(f"{wiki.url}/Home")
    page.goto(f"{wiki.url}/Home/attachments")
    page.locator("input[type=file]").set_input_files(DOT)
    page.locator("form[enctype] [type=submit]").click()
    expect(page.locator("table")).to_contain_text("dot.png")

    page.goto(wiki.url)
    page.set_viewport_size({"width": 1700, "height": 900})
    write(page, "\n\nWalked ")
    page.locator("#attachment-filename").select_option(label="dot.png")
    expect(page.locator("#extranav-preview img")).to_have_js_property("naturalWidth", 8)
    for choice in ("as image", "use absolute path"):
        page.get_by_text(choice).click()
    page.locator("#extranav-attachments button").first.click()
    page.locator(".cm-content").press("Control+End")
    page.keyboard.insert_text("\n\n")
    page.locator("#wikilink").select_option(label="Links")
    page.locator("#wikilink ~ button").first.click()
    paste = """(bytes) => {
        const clipboardData = new DataTransfer();
        clipboardData.items.add(new File([new Uint8Array(bytes)], "p.png", {type: "image/png"}));
        const event = new ClipboardEvent("paste", {clipboardData, bubbles: true, cancelable: true});
        document.querySelector(".cm-content").dispatchEvent(event);
    }"""
    page.keyboard.press("Control+End")
    page.once("dialog", lambda prompt: prompt.accept("pasted.png"))
    page.evaluate(paste, list(DOT.read_bytes()))
    expect(page.locator(".cm-content")).to_contain_text("](./pasted.png)")
    page.keyboard.press("Control+p")
    expect(page.locator("#preview_block img").first).to_have_js_property("naturalWidth", 8)
    save(page)
    expect(page.locator("article img").last).to_have_js_property("naturalWidth", 8)
    text = (wiki.repo / "home.md").read_text()
    assert "](/Home/a/dot.png)" in text or "](/Home/dot.png)" in text
    assert ("Links]]" in text, "/wiki" in text, wiki.slug in text) == (True, False, False)
    page.screenshot(path=gateway.folder / "under-a-path.png")

    page.goto(f"{wiki.url}/Links/rename")
    page.locator("[name=new_pagename]").fill("Moved")
    page.get_by_text("Update links pointing").click()
    page.locator("form:has([name=new_pagename]) [type=submit]").click()
    expect(page).to_have_url(f"{wiki.url}/Moved")
    page.locator("#search-query").fill("Walked")
    page.keyboard.press("Enter")
    expect(page.locator(".content-wrapper")).to_contain_text("Walked")
    page.goto(f"{wiki.url}/Home/history")
    page.get_by_role("button", name="Compare Revisions").first.click()
    page.wait_for_url("**/diff/**")
    page.goto(f"{wiki.url}/-/housekeeping")
    at_rest(page)
    page.goto(f"{wiki.url}/-/admin")
    page.locator("[name=site_name]").fill("Renamed site")
    page.keyboard.press("Enter")
    expect(page).to_have_title(re.compile("Renamed site"))

    page.goto(f"{wiki.url}/Home")
    page.goto(page.locator("#ottergate-protect").get_attribute("href"))
    page.get_by_role("button", name="Create link").click()
    link = page.locator("#to-copy code").inner_text()
    look_at(page, gateway.folder, "protection")
    watch(guest := new_page()).goto(link)
    expect(guest.locator("article img").first).to_have_js_property("naturalWidth", 8)
    look_at(guest, gateway.folder, "shared")

    page.goto(f"{wiki.url}/Moved")
    page.locator("#ottergate-account").click()
    page.get_by_role("link", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("You are signed out")
    page.get_by_role("link", name="Sign in again").click()
    pick(page, VIEWER)
    expect(page).to_have_url(f"{wiki.url}/Moved")
    assert [one for one in faults if one != (418, f"{origin}/favicon.ico")] == []


def test_a_passkey_makes_a_wiki_and_gives_it_another_slug(gateway, page):
    plug_in(page)
    page.goto(gateway.cli("user", "invite", "ann@example.net"))
    page.get_by_role("button", name="Create a passkey").click()
    page.get_by_role("link", name="New wiki").click()
    page.get_by_label("Name").fill("Recipes")
    look_at(page, gateway.folder, "new-wiki")
    page.get_by_role("button", name="Create").click()
    expect(page).to_have_url(f"{gateway.url}/app/wikis/recipes/tokens")
    page.goto(f"{gateway.url}/app/wikis/recipes/settings")
    page.get_by_label("Address").fill("Cooking")
    page.get_by_role("button", name="Change the address").click()
    expect(page.get_by_role("status")).to_contain_text("new address")
    look_at(page, gateway.folder, "settings")
    page.goto(f"{gateway.url}/recipes/Home?x=1")
    expect(page).to_have_url(f"{gateway.url}/cooking/Home?x=1")
    expect(page.locator("article")).to_be_visible()


def test_an_editor_that_is_open_saves_after_a_rename(gateway, wiki, page):
    write(visit(page, wiki, EDITOR, "/Home"), "An hour of work")
    gateway.cli("wiki", "rename", wiki.slug, "renamed")
    save(page)
    expect(page.locator("article")).to_contain_text("An hour of work")
    expect(page).to_have_url(f"{gateway.url}/renamed/Home")


def test_only_the_start_of_each_address_in_a_srcset_gets_the_path(make_gateway):
    gateway = make_gateway(top=PATHS)
    allowing = '[otterwiki]\nhtml_allowlist = ["img[alt srcset]"]'
    gateway.config.write_text(gateway.config.read_text().replace("[otterwiki]", allowing))
    wiki = gateway.start().new_wiki()
    srcset = "{0}/a,/b.png 1x,data:image/jpeg;base64,/9j/4A 2x,{0}/c.png, {0}/d.png 3x"
    wiki.commit({"sizes.md": f'<img alt="sizes" srcset="{srcset.format("")}">'})
    image = html(wiki.sign_in(OWNER).get("/Sizes")).select_one("[alt=sizes]")
    assert image["srcset"] == srcset.format(urlsplit(wiki.url).path)


def test_a_crawl_never_leaves_the_path(gateway, wiki):
    owner, seen, kinds = wiki.sign_in(OWNER), set(), set()
    starts = ("", "/sitemap.xml", "/-/changelog/feed.atom", "/manifest.webmanifest", "/-/help")
    waiting = [wiki.url + one for one in starts] + [f"{gateway.url}/app/wikis/{wiki.slug}"]

    def status_of(url):
        if url == f"{gateway.url}/app/mcp":
            return 303
        path = url.removeprefix(wiki.url)
        # These name no page. The last three are the addresses of forms and of a script's request.
        no_page = r"/(Nothing(%20Yet)?|delete|rename|auth/passkey/options)(/attachments)?"
        if re.fullmatch(no_page, path):
            return 404
        return {"": 307, "/mcp": 303, "/auth/login": 303}.get(path.partition("?")[0], 200)

    while waiting:
        url = waiting.pop()
        kind = re.sub(r"[0-9a-f]{6,}|\?.*", "", url) + "?" * ("?edit" in url)
        # A GET of a form's address is a missing page, which offers that form again.
        if kind in kinds or re.search("/static/|/(save|preview|create|draft)/|/save$", url):
            continue
        kinds.add(kind)
        assert len(kinds) < 300, url
        answer = owner.get(url, headers={"Accept": "text/html", "Sec-Fetch-Mode": "navigate"})
        assert answer.status_code == status_of(url), url
        found = [answer.headers.get("location", "")]
        if re.search(r"/Links/(a/)?a.html(/\w+|\?.*)?$", url):
            assert answer.text == PAGE
        elif "html" in answer.headers.get("content-type", ""):
            for element in html(answer).select("*"):
                names = ("href", "src", "action", "hx-post", "data-url-inline")
                found += [element[name] for name in names if name in element.attrs]
        if re.search("html|xml|json", answer.headers.get("content-type", "")):
            found += re.findall(rf"{gateway.origin}/[\w/.-]*", answer.text)
        ours = {urljoin(url, one).split("#")[0] for one in found}
        ours = {one for one in ours if one.startswith(gateway.origin)}
        allowed = (wiki.url, f"{gateway.url}/app", f"{gateway.url}/auth/")
        if url.startswith(wiki.url):
            assert [one for one in ours if not one.startswith(allowed)] == [], url
        assert [one for one in ours if not one.startswith(f"{gateway.url}/")] == [], url
        waiting += [one for one in ours - seen if one.startswith(allowed[:2])]
        seen |= ours
    assert len(kinds) > 50
    assert 'href="/Home"' in html(owner.get("/Links")).text


def test_wikis_on_one_host_share_no_cookie_draft_or_page(gateway, wiki):
    other = gateway.new_wiki()
    other.commit({"links.md": "Another text"})
    browser = wiki.sign_in(EDITOR)
    browser.save("New", "x")
    assert "Another text" not in browser.open("/Links").text
    assert browser.get(f"{other.url}/Links").status_code == 401
    assert "Another text" in browser.open(f"{other.url}/Links").text
    paths = {urlsplit(one).path for one in (gateway.url, wiki.url, other.url)}
    assert {cookie.path for cookie in browser.cookies.jar} == paths
    assert browser.send_form("/Links/draft", content="My draft").is_success
    assert "draft" in browser.open("/Links?edit").text.lower()
    assert html(browser.open(f"{other.url}/Links?edit")).select_one("#content_editor")

    for stolen in (browser.cookie(), gateway.sign_in(EDITOR).cookie()):
        assert other.anonymous().get("/Links", headers={"Cookie": stolen}).status_code == 401
    from_the_wiki = SAME_ORIGIN | {"Referer": f"{wiki.url}/Links"}
    assert browser.post(f"{other.url}/A/save", headers=from_the_wiki).status_code == 403
    assert gateway.manager(EDITOR).post("/api/wikis", headers=from_the_wiki).status_code == 403
    bearer = [("Host", "localhost"), ("Authorization", f"Bearer {wiki.token()}")]
    for climb in ("..", "%2e%2e", "x/..%2F.."):
        assert gateway.raw("GET", f"/wiki/{wiki.slug}/{climb}/{other.slug}/", bearer).status == 400
    for closed in ("/-/admin/user_management", "//-/user/1", "/static/x/..%2F..%2FLinks"):
        assert gateway.raw("GET", f"/wiki/{wiki.slug}{closed}", bearer).status == 404
    assert "whole path" in gateway.raw("GET", f"/{wiki.slug}/", bearer).text
    for away in ("//evil.test", "/elsewhere", "/wiki/../elsewhere", "/wikis"):
        back = browser.get("/auth/login", params={"return_to": away}).headers["location"]
        assert back == f"{wiki.url}/"


@pytest.mark.parametrize("for_all", [False, True])
def test_a_client_signs_in_from_the_bare_url(gateway, wiki, page, for_all):
    url = f"{gateway.url}/app/mcp" if for_all else f"{wiki.url}/mcp"
    with serving(Echo) as app, TypeScriptClient(url) as agent:
        page.goto(agent.connect(f"{app.url}/back")["authorize"])
        pick(page, EDITOR)
        if for_all and page.get_by_label(wiki.host).count():
            page.get_by_label(wiki.host).check()
        page.get_by_role("button", name="Allow").click()
        page.wait_for_url(f"{app.url}/back?*")
        agent.finishAuth(query_of(page.url)["code"])
        agent.connect()
        read = agent.callTool({"name": "read_note", "arguments": {"path": f"{wiki.url}/Links"}})
    assert read["structuredContent"]["content"] == LINKS


def test_git_rest_and_discovery_are_under_the_path(gateway, wiki):
    for path in ("", ".git"):
        Clone(wiki, path=path).commit({f"pushed{path[1:]}.md": "x"}).push()
    assert wiki.api().get("/pages/Pushed").json()["url"] == f"{wiki.url}/Pushed"
    assert wiki.api().get("/openapi.json").json()["servers"] == [{"url": f"{wiki.url}/api/v1"}]
    other = gateway.new_wiki()
    assert "not in this wiki" in tool(wiki.bearer(), "read_note", path=f"{other.url}/Home")
    token = App(wiki).connect()["access_token"]
    assert rpc(other.bearer(token), "ping").status_code == 401
    known = f"{gateway.origin}/.well-known/oauth-"
    resource = gateway.anonymous().get(f"{known}protected-resource/wiki/{wiki.slug}/mcp").json()
    assert (resource["resource"], resource["authorization_servers"]) == (
        f"{wiki.url}/mcp",
        [gateway.url],
    )
    assert (
        gateway.anonymous().get(f"{known}authorization-server/wiki").json()["issuer"] == gateway.url
    )
    assert gateway.raw("GET", "/readyz", [("Host", "127.0.0.1")]).status == 200


def test_a_domain_has_a_wiki_at_each_of_its_paths(make_gateway, echo):
    gateway = make_gateway(host="platform.localhost").start()
    url, owner = f"http://ann.localhost:{gateway.port}", gateway.manager(OWNER)
    wikis = {path: gateway.new_wiki() for path in ("/notes", "/notes/old", "/recipes")}
    for path, wiki in wikis.items():
        gateway.cli("wiki", "set", wiki.slug, "--domain", f"Ann.localhost{path}/")
        wiki.commit({"home.md": f"I am {wiki.slug} [[Plan]]"})
    for path, wiki in wikis.items():
        shown = Visitor(url + path).sign_in(EDITOR).open(url + path)
        assert (wiki.slug in shown.text, f'href="{path}/Plan"' in shown.text) == (True, True)
        assert 'href="/Plan"' in wiki.sign_in(EDITOR).get("/").text
        token = App(wiki).connect(resource=f"{url}{path}/mcp")["access_token"]
        assert rpc(wiki.bearer(token), "ping", path=f"{url}{path}/mcp").is_success
    assert [Visitor(url).get(path).status_code for path in ("/", "/notes2/")] == [404, 404]
    owner.delete(f"/api/wikis/{wiki.slug}/domains/ann.localhost?path=recipes").raise_for_status()
    assert [Visitor(url).get(path).status_code for path in ("/recipes/", "/notes/")] == [404, 401]
    upstream = gateway.new_wiki("--upstream", echo.url, "--visibility", "public")
    gateway.cli("wiki", "set", upstream.slug, "--domain", "ann.localhost")
    assert "host of its own" in Visitor(url).get("/").text


def test_a_config_that_cannot_work_names_the_setting_that_would(make_gateway, echo):
    gateway = make_gateway(host="127.0.0.1")
    made = gateway.run("wiki", "create", "scim", "--owner", OWNER)
    assert (PATHS in made.stderr, "scim.127" in made.stdout) == (True, False)
    assert PATHS in gateway.cli("check")
    gateway.configure(PATHS)
    assert "reserved" in gateway.refused("wiki", "create", "readyz", "--owner", OWNER)
    upstream = gateway.new_wiki("--upstream", echo.url)
    said = gateway.cli("check")
    assert all(one in said for one in ("wiki rename scim", "--domain", "auth.wiki_creators"))
    gateway.configure(PATHS, f'{DEV_AUTH}\nwiki_creators = ["{OWNER}"]')
    assert "share one origin" not in gateway.cli("check")
    gateway.cli("wiki", "rename", "scim", "beta")
    assert Wiki(gateway.start(), "beta").sign_in(OWNER).get("/Home").status_code == 200
    assert "host of its own" in upstream.bearer().get("/Home").text
    gateway.url += "/wiki"
    gateway.configure()
    assert PATHS in gateway.refused("check")
    gateway.config.unlink()
    gateway.cli("init", "--public-url", gateway.url)
    assert PATHS in gateway.config.read_text().splitlines()
