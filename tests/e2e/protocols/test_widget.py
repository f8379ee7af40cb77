"""The page widget and its token. Chromium shows it through the MCP Apps extension's own bridge."""

import json
import subprocess
import time

import jwt
import pytest
from playwright.sync_api import expect

from harness.agents import TypeScriptClient, rpc, tool_names
from harness.gateway import EDITOR, Gateway
from harness.machine import ROOT, wait_for
from harness.oauth import App
from harness.peers import PEERS
from harness.upstreams import Handler, serving

WIDGET = "[mcp]\nwidget = true\n"
PLANS = 'default_plan = "free"', "[plans.free]\nrest_api = false\n"
URI = "ui://ottergate/page.html"
GUIDE = """---
tags: [a]
---
# Field guide

Otters live by **rivers**. See [[their food|Food/Fish#Pike]], [[Nowhere]] and
[the society](https://otters.example/).

![A dot](./dot.png) ![A tracker](https://tracker.example/t.png)

| Kind | Length |
|---|---|
| Sea otter | 140 cm |

- [x] Count the `pups`

<script>document.title = "ran"</script><img src=x onerror="document.title = 'ran'">
<a href="javascript:document.title = 'ran'">Press</a><p id="content" style="position: fixed">End</p>
"""


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """On a plan without REST."""
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), PLANS[0], tables=WIDGET + PLANS[1])
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def wiki(gateway):
    wiki = gateway.new_wiki("--name", "Otters")
    fish = "# Fish\n" + "Filler.\n\n" * 40 + "## Pike\nA zebra of the river.\n"
    files = {"guide.md": GUIDE, "food/fish.md": fish, "guide/notes.txt": "x"}
    wiki.commit(files | {"guide/dot.png": (ROOT / "tests/fixtures/dot.png").read_bytes()})
    return wiki


def show(client, path="Guide"):
    call = {"name": "show_note", "arguments": {"path": path}}
    return rpc(client, "tools/call", call).json()["result"]


def widget_of(wiki, token):
    return wiki.api(show(wiki.bearer(token))["_meta"]["widgetToken"])


def signed(wiki, claims, key=None):
    key = key or wiki.gateway.key("widget.secret")
    return jwt.encode(claims, key, "HS256", {"typ": "widget+jwt"})


def test_the_token_is_in_meta_alone_and_opens_only_what_the_widget_needs(gateway, wiki):
    source = wiki.token()
    with TypeScriptClient(f"{wiki.url}/mcp", source) as client:
        client.connect()
        (listed,) = [one for one in client.listTools()["tools"] if one["name"] == "show_note"]
        result = client.callTool({"name": "show_note", "arguments": {"path": "Guide"}})
    assert listed["_meta"]["ui"]["resourceUri"] == listed["_meta"]["openai/outputTemplate"] == URI
    token = result.pop("_meta")["widgetToken"]
    assert token.split(".")[2] not in json.dumps(result) + gateway.log()
    assert "_meta" not in show(wiki.bearer(source), "Missing")
    claims = jwt.decode(token, options={"verify_signature": False})
    assert jwt.get_unverified_header(token)["alg"] == "HS256"
    assert claims["exp"] == pytest.approx(time.time() + 4 * 3600, abs=120)
    assert source.split("_")[2] not in str(claims)

    widget, head = wiki.api(token), wiki.git("rev-parse", "HEAD")
    for needed in ["/pages/Guide", "/search?q=zebra", "/pages/Guide/attachments/dot.png"]:
        assert widget.get(needed).status_code == 200
        assert wiki.api(source).get(needed).status_code == 403
    others = ["/pages", "/links", "/changelog", "/pages/Guide/history", "/pages/Guide/attachments"]
    for other in [*others, f"/pages/Guide?revision={head}", "/pages/Guide/attachments/notes.txt"]:
        assert "does not include the REST API" in widget.get(other).json()["error"], other
    for method in ("PUT", "PATCH", "DELETE"):
        assert widget.request(method, "/pages/Guide", json={"content": "x"}).status_code == 403
    assert wiki.git("rev-parse", "HEAD") == head

    elsewhere = ["/Guide", "/mcp", "/auth/me", "/.git/info/refs?service=git-upload-pack"]
    elsewhere += [f"{gateway.url}/api/me", f"{gateway.new_wiki().url}/api/v1/pages/Home"]
    for url in elsewhere:
        assert wiki.bearer(token).get(url).status_code == 401, url
    assert wiki.api(signed(wiki, claims)).get("/pages/Guide").status_code == 200
    for forged, error in [
        (signed(wiki, claims | {"exp": int(time.time()) - 1}), "Token expired"),
        (signed(wiki, claims, "another key, of just the same length"), "Invalid token"),
        (jwt.encode(claims, None, "none", {"typ": "widget+jwt"}), "Invalid token"),
    ]:
        assert wiki.api(forged).get("/pages/Guide").json()["error"] == error


def test_it_dies_with_what_it_came_from(gateway, wiki):
    app, session = App(wiki), wiki.sign_in(EDITOR)
    granted, (first, second, third) = app.connect(), [wiki.token("--user", EDITOR) for _ in "123"]
    csrf = {"csrf_token": session.me()["csrf_token"]}
    expire = "UPDATE tokens SET expires_at = 1 WHERE id = ?"
    for source, end, status in [
        (first, lambda: gateway.cli("token", "revoke", first.split("_")[1]), 401),
        (second, lambda: gateway.sql(expire, second.split("_")[1]), 401),
        (granted["access_token"], lambda: app.post("revoke", token=granted["refresh_token"]), 401),
        (session.session_token(), lambda: session.send_form("/auth/logout", **csrf), 401),
        (third, lambda: gateway.cli("revoke", wiki.slug, EDITOR), 401),
    ]:
        widget = widget_of(wiki, source)
        assert widget.get("/pages/Guide").status_code == 200
        end()
        assert widget.get("/pages/Guide").status_code == status


def test_other_origins_can_call_rest_only_with_a_token_and_only_while_it_is_on(make_gateway):
    gateway = make_gateway(tables=WIDGET).start()
    wiki = gateway.new_wiki("--visibility", "public")
    agent, allowed = wiki.bearer(), "access-control-allow-origin"
    widget = wiki.api(show(agent, "Home")["_meta"]["widgetToken"])
    assert widget.get("/changelog").headers[allowed] == "*"
    assert widget.put("/pages/New", json={"content": "x"}).status_code == 403
    assert allowed not in wiki.sign_in(EDITOR).get("/api/v1/pages").headers
    assert allowed not in wiki.anonymous().get("/api/v1/pages").headers
    assert wiki.anonymous().options("/api/v1/pages").status_code == 204

    gateway.configure()
    assert gateway.reload() is None
    assert "show_note" not in tool_names(agent)
    assert "error" in rpc(agent, "tools/call", {"name": "show_note"}).json()
    assert "error" in rpc(agent, "resources/read", {"uri": URI}).json()
    assert widget.get("/pages/Home").status_code == 401
    assert allowed not in agent.get("/api/v1/pages").headers
    assert allowed not in wiki.anonymous().options("/api/v1/pages").headers


class Files(Handler):
    def answer(self):
        body, headers = self.server.files.get(self.path, ("", {}))
        self.reply(body.encode(), headers={"Content-Type": "text/html", **headers}.items())


@pytest.fixture
def chat(wiki):
    """A chat client's origin. It serves the widget under the policy that the resource asks for."""
    (listed,) = rpc(wiki.bearer(), "resources/list").json()["result"]["resources"]
    (resource,) = rpc(wiki.bearer(), "resources/read", {"uri": URI}).json()["result"]["contents"]
    assert listed["mimeType"] == resource["mimeType"] == "text/html;profile=mcp-app"
    (origin,) = resource["_meta"]["ui"]["csp"]["connectDomains"]
    policy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    policy += f"img-src data:; connect-src {origin}"
    bundle = [PEERS / "node_modules/.bin/esbuild", "--bundle", PEERS / "chat.js"]
    script = subprocess.run(bundle, capture_output=True, text=True, check=True).stdout
    with serving(Files) as server:
        server.files = {
            "/": ("<!doctype html><body style='margin: 0'><script src=chat.js></script>", {}),
            "/chat.js": (script, {"Content-Type": "text/javascript; charset=utf-8"}),
            "/widget": (resource["text"], {"Content-Security-Policy": policy}),
        }
        yield server


@pytest.mark.parametrize(("theme", "width"), [("light", 720), ("dark", 360)])
def test_chromium_shows_it_in_a_sandbox_on_another_origin(wiki, chat, new_page, theme, width):
    page, token = new_page(viewport={"width": width, "height": 640}), wiki.token()
    agent, calls, requested = wiki.bearer(token), [], []

    def call_tool(call):
        """The first token has expired, as in a chat that is opened again."""
        calls.append(result := show(agent, call["arguments"]["path"]))
        if len(calls) == 1:
            claims = jwt.decode(result["_meta"]["widgetToken"], options={"verify_signature": False})
            result["_meta"]["widgetToken"] = signed(wiki, claims | {"exp": 1})
        return result

    page.expose_function("callTool", call_tool)
    page.on("request", lambda request: requested.append(request.url))
    page.goto(chat.url)
    sandbox = f"http://sandbox.localhost:{chat.port}"
    page.evaluate("(all) => show(...all)", [f"{sandbox}/widget", {"path": "guide"}, theme])
    widget = page.frame_locator("iframe")
    expect(widget.get_by_role("heading", name="Field guide")).to_be_visible()
    expect(widget.get_by_role("cell", name="Sea otter")).to_be_visible()
    expect(widget.get_by_alt_text("A dot")).not_to_have_js_property("naturalWidth", 0)
    expect(widget.get_by_text("[A tracker]")).to_be_visible()
    expect(widget.get_by_role("link", name="Press")).to_have_count(0)
    frame = page.frames[1]
    assert frame.evaluate("[origin, document.title]") == ["null", "A wiki page"]
    assert frame.evaluate("getComputedStyle(document.body).colorScheme") == theme
    assert frame.evaluate("document.documentElement.scrollWidth") <= width
    assert widget.locator("main [style], main [id], main script").count() == 0
    wait_for(lambda: page.locator("iframe").bounding_box()["height"] > 300, "the frame to grow")
    frame.evaluate((PEERS / "node_modules/axe-core/axe.min.js").read_text())
    faults = frame.evaluate("axe.run({preload: false})")["violations"]
    assert [one["id"] for one in faults if one["impact"] in ("serious", "critical")] == []
    page.screenshot(path=wiki.gateway.folder / f"widget-{theme}.png")

    widget.get_by_role("link", name="Nowhere").click()
    expect(widget.get_by_role("status")).to_contain_text("There is no page")
    widget.get_by_role("link", name="the society").click()
    widget.get_by_role("link", name="their food").click()
    expect(widget.get_by_role("heading", name="Pike")).to_be_in_viewport()
    widget.get_by_role("button", name="Open").click()
    page.wait_for_function("opened.length == 2")
    assert page.evaluate("opened") == ["https://otters.example/", f"{wiki.url}/Food/Fish"]
    widget.get_by_role("searchbox").fill("rivers")
    widget.get_by_role("searchbox").press("Enter")
    expect(widget.locator(".results")).to_contain_text("Otters live by")
    page.screenshot(path=wiki.gateway.folder / f"search-{theme}.png")
    widget.get_by_role("button", name="Back").click()
    expect(widget.locator("#title")).to_have_text("Fish")
    assert len(calls) == 2
    assert all(url.startswith((chat.url, sandbox, f"{wiki.url}/api/v1/")) for url in requested)

    wiki.gateway.cli("token", "revoke", token.split("_")[1])
    agent.headers["Authorization"] = "Bearer none"
    widget.get_by_role("button", name="Back").click()
    expect(widget.get_by_role("status")).to_contain_text("This view has expired")
    assert page.evaluate("bridge.teardownResource({})") == {}


def test_it_also_works_with_chatgpts_globals_alone(wiki, chat, page):
    """A stand-in: ChatGPT cannot run here."""
    result = show(wiki.bearer())
    page.add_init_script("window.openai = { openExternal: ({ href }) => (window.left = href) }")
    page.goto(chat.url)
    page.set_content(f"<iframe sandbox=allow-scripts src='{chat.url}/widget'></iframe>")
    values = {"toolOutput": result["structuredContent"], "toolResponseMetadata": result["_meta"]}
    page.frames[1].evaluate(
        "(all) => (Object.assign(openai, all), dispatchEvent(new Event('openai:set_globals')))",
        values,
    )
    page.frame_locator("iframe").get_by_role("link", name="the society").click()
    assert page.frames[1].evaluate("left") == "https://otters.example/"
