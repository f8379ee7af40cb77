"""A page stays text. The cleaner and the policy each hold alone, and neither costs a feature."""

import json
import random
import re
import subprocess

import pytest
from playwright.sync_api import expect

from harness.browser import at_rest, pick, visit
from harness.gateway import EDITOR, OWNER, Gateway
from harness.machine import OTTERWIKI_PYTHON, ROOT
from harness.plugins import WITHOUT_NH3, plugin
from harness.repositories import git
from harness.upstreams import Echo, serving
from harness.visitor import html

IMAGE = (ROOT / "tests/fixtures/dot.png").read_bytes()
RUN = "top.ran=1"


def raw(markup):
    """Otterwiki passes on a block of maths as it is."""
    return f"```math\n{markup}\n```\n"


#: Each runs a script in plain Otterwiki, as soon as it is shown.
SCRIPTS = [
    f'<div>\n<img src="/none.png" onerror="{RUN}" \n\nnext',
    raw(f'<img src=/none.png onerror="{RUN}">'),
    raw(f'<svg><image href=/none.png onerror="{RUN}"/></svg>'),
    raw(f'<iframe srcdoc="<script>{RUN}</script>"></iframe>'),
    raw(f'<iframe src="javascript:{RUN}"></iframe>'),
    raw(f'<details open ontoggle="{RUN}"><summary>a</summary></details>'),
    f'{{{{Video|src=https://youtu.be/x" onload="{RUN}" a="}}}}\n',
]
OTHERS = [
    raw(f"<script>{RUN}</script>"),
    raw('<script src="/Home/run.js"></script>'),
    raw('<script src="/static/x/mathjax/..%2F..%2F..%2FHome%2Frun.js"></script>'),
    raw('<script src="/static/js/htmx.2.0.8.min.js"></script>'),
    raw('<iframe src="/-/admin"></iframe><object data="/Home"></object><base href="/Planted/">'),
    raw('<form id=bait method=post action="/Planted/save"><button name=content value=x>Go'),
    f'# <img src=/none.png onerror="{RUN}" \n\n## &lt;img src=x onerror={RUN}&gt;\n',
    f"{{{{DataTable|caption=<img src=x onerror={RUN}>\n| <b>a</b> |\n|---|\n"
    f"| &lt;img src=x onerror={RUN}&gt; |\n}}}}\n",
    f"$$\\href{{javascript:{RUN}}}{{click}}$$\n",
    raw(f"\\href{{\x01javascript:{RUN}}}{{click}}"),
    raw(f"<table data-table-options={{}} id='\"><img src=x onerror={RUN}>'><th>a<tr><td>b</table>"),
    raw('<iframe title=" src="></iframe>'),
    "{{DataTable|caption=a\n<table><td>a</table><table><td>&#xD800;</table>\n}}\n",
    '```mermaid\n%%{init: {"securityLevel": "loose",'
    ' "dompurifyConfig": {"ADD_TAGS": ["form"]}}}%%\n'
    f'graph TD\nA["<form action=/Planted/save><button>a</button></form><img src=x onerror={RUN}>"]'
    f'\nclick A "javascript:{RUN}"\n```\n',
]

#: What in an element could run, be submitted or be framed.
ACTIVE = """root => [...root.querySelectorAll("*")].flatMap((element) => {
  const ours = ["otterwiki.copy_to_clipboard(this);", "otterwiki.toggle_spoiler(this)",
                "otterwiki.toggleClass(event.target.checked,'pagetoc')"];
  const tag = element.localName, found = [];
  const isVideo = /^https:\\/\\/www.youtube.com\\/embed\\/[\\w-]+(\\?|$)/.test(element.src);
  if (/^(script|form|object|embed|base|meta|link|frame|template)$/.test(tag)) found.push(tag);
  if (tag === "iframe" && !isVideo) found.push(tag);
  for (const {name, value} of element.attributes) {
    if (name.startsWith("on") && !ours.includes(value)) found.push(`${name}=${value}`);
    if (/^(form|formaction|srcdoc)$/.test(name)) found.push(name);
    const scheme = /href$|^src$/.test(name) && URL.parse(value, "http://a/")?.protocol;
    if (scheme === "javascript:" || (scheme === "data:" && !value.startsWith("data:image/"))) {
      found.push(value);
    }
  }
  return found;
})"""


@pytest.fixture(scope="module")
def uncleaned(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), modules=WITHOUT_NH3)
    yield gateway.start()
    gateway.stop()


def planted(gateway):
    wiki = gateway.new_wiki()
    pages = {f"p{n}.md": text for n, text in enumerate(SCRIPTS + OTHERS)}
    every = "".join(f"{{{{include|src=/P{n}}}}}\n\n" for n in range(len(pages)))
    wiki.commit(pages | {"all.md": every, "home/run.js": RUN})
    return wiki, [f"/P{n}" for n in range(len(pages))]


def settle(page):
    at_rest(page)
    if page.evaluate("'mermaid' in window") and page.locator(".page .mermaid").count():
        expect(page.locator(".page .mermaid svg").first).to_be_attached()
    if page.evaluate("!!MathJax.version"):
        page.evaluate("MathJax.startup.promise.then(() => {})")
    return page


def preview(page, wiki, path):
    page.goto(f"{wiki.url}{path}?edit")
    page.locator("#preview_btn").click()
    expect(page.locator("#preview_block > .content")).to_be_attached()
    return settle(page)


def test_with_both_walls_down_the_scripts_do_run(uncleaned, new_page):
    (wiki, paths), page = planted(uncleaned), new_page(bypass_csp=True)
    visit(page, wiki, OWNER)
    for path in paths[: len(SCRIPTS)]:
        page.goto(wiki.url + path)
        page.wait_for_function("window.ran")
    uncleaned.flush_log()
    assert "nh3 is not installed" in uncleaned.log()
    assert "lacks nh3" in uncleaned.cli("check")


def test_the_cleaner_alone_holds_by_every_route_that_shows_a_page(gateway, new_page):
    (wiki, paths), page = planted(gateway), new_page(bypass_csp=True)
    wiki.prefer(not_found_page="All")
    owner, first, last = wiki.sign_in(OWNER), *wiki.git("log", "--format=%h").split()[::-1]
    icon = f'<img src=/none.png onerror="{RUN}" '
    owner.send_form("/-/admin/sidebar_preferences", link="Home", title="Home", icon=icon)
    visit(page, wiki, OWNER)
    assert page.locator("#custom-menu").evaluate(ACTIVE) == []
    routes = ["/All", "/Missing", f"/All/view/{last}", "/P0/source", "/P1/blame", "/-/search/src"]
    routes += [f"/-/commit/{last}", f"/P1/diff/{first}/{last}?view=side-by-side", "/-/index"]
    for path in paths + routes:
        page.goto(wiki.url + path)
        shown = settle(page).locator("article.page, .blame, .diff, .pageindex-columns, .highlight")
        assert [one.evaluate(ACTIVE) for one in shown.all()[:3] if one.evaluate(ACTIVE)] == [], path
        assert page.evaluate("window.ran") is None, path
    assert preview(page, wiki, "/All").locator("#preview_block").evaluate(ACTIVE) == []
    assert page.evaluate("window.ran") is None


def test_the_policy_alone_holds(uncleaned, page):
    wiki, paths = planted(uncleaned)
    visit(page, wiki, OWNER)
    mathjax = re.search(r'src="(\S+/mathjax/)', wiki.sign_in(OWNER).get("/Home?edit").text)[1]
    ways_out = ["..%2Fjs%2Fhtmx.2.0.8.min.js", "..%2F..%2F..%2FHome%2Frun.js"]
    scripts = "".join(f'<script src="{mathjax}{way}"></script>' for way in ways_out)
    wiki.commit({"maths.md": raw(scripts)})
    for path in [*paths, "/Maths", "/All"]:
        page.goto(wiki.url + path)
        assert settle(page).evaluate("[window.ran, window.htmx]") == [None, None], path
        assert not [frame for frame in page.frames[1:] if frame.url.startswith(wiki.url)], path
    assert preview(page, wiki, "/All").evaluate("window.ran") is None

    agent = wiki.bearer()
    assert not any("let options_" in agent.get(path).text for path in paths)

    page.goto(f"{wiki.url}/All")
    refused = """() => new Promise((resolve) => {
      addEventListener("securitypolicyviolation", (event) => {
        if (event.effectiveDirective === "form-action") resolve(event.blockedURI);
      });
      document.querySelector("#bait").requestSubmit();
    })"""
    assert page.evaluate(refused).endswith("/Planted/save")
    assert not (wiki.repo / "planted.md").exists()


def broken_markup(dice):
    tags = """a img div p table td select option svg math mtext mglyph style script iframe noscript
        textarea title xmp form button input details template foreignObject desc pre b object"""
    attributes = [f'onerror="{RUN}"', f"onclick={RUN}", f'href="java\tscript:{RUN}"', "src=x"]
    attributes += ['src=" data:text/html,a"', 'srcdoc="a"', "form=saveform", 'title="</pre><']
    attributes += ['src="https://www.youtube.com/embed/a/../../b"', 'id="', "alt='<iframe>'"]
    pieces = [
        lambda: f"<{dice.choice(tags.split())} {' '.join(dice.sample(attributes, 2))}",
        lambda: f"<{dice.choice(tags.split())} {dice.choice(attributes)}>",
        lambda: f"<{dice.choice(tags.split())}>",
        lambda: f"</{dice.choice(tags.split())}>",
        lambda: dice.choice([">", '"', "'", "<!--", "-->", "<![CDATA[", "]]>", "&lt;", "\0", "/"]),
        lambda: dice.choice(["\n\n", "\n# ", "\n- ", "[[", "]]", "|", "[a](", ")", "`", "\n> "]),
    ]
    text = "".join(dice.choice(pieces)() for _ in range(dice.randint(2, 14)))
    return dice.choice([text, raw(text), f"<div>\n{text}", f"{{{{Figure|caption={text}}}}}\n"])


def test_no_broken_markup_comes_out_active(gateway, uncleaned, page):
    def active(gateway, count):
        editor, dice = gateway.new_wiki().sign_in(EDITOR), random.Random(1)
        texts = [broken_markup(dice) for _ in range(count)]
        previews = [editor.send_form("/Home/preview", content=text).json() for text in texts]
        parse = f"""all => all.map((one) => ({ACTIVE})(new DOMParser().parseFromString(
            one.preview_content + one.preview_toc, "text/html")))"""
        return [pair for pair in zip(texts, page.evaluate(parse, previews), strict=True) if pair[1]]

    assert len(active(uncleaned, 100)) > 10
    assert active(gateway, 600) == []


FEATURES = """---
title: All of it
---
# Heading

$a^2$ and $$\\color{red}{b} \\href{https://example.com/}{c}$$

```python=
print("copied")
```

```mermaid
graph TD
A[<b>Start</b>] --> B
```

>! hidden words

>| # Fold
>| folded

> [!TIP]
> tip

::: info
# Block
:::

- [x] done[^1]

5. five

| a | b |
|--:|:-:|
| ==c== | ~~d~~ |

[call](tel:123) <a href="obsidian://open">app</a> ![dot](data:image/png;base64,AAAA) [[Home]]
<details><summary>s</summary><video controls poster="/a"></video><abbr title=t>a</abbr></details>

{{DataTable|perPage=2|caption=Fruit & co|searchable=yes
| name |
|---|
| pear |
| apple |
| fig |
}}

{{DataTable|src=data.csv}}

{{ImageFrame|src=dot.png|caption=Framed}}

{{Video|src=https://youtu.be/abc-DEF_123}}

{{Video|src=/Features/film.mp4}}

{{InfoBox|caption=Box|key=value}}

{{Figure|caption=Figured|height=5em
text
}}

{{AttachmentList}}

{{PageIndex}}

{{include|src=/Home}}

{{Unknown}}

[^1]: note
"""


def with_features(wiki):
    files = {"features/dot.png": IMAGE, "features/data.csv": "a;b\n1;2\n"}
    wiki.commit(files | {"features.md": FEATURES, "features/sub.md": "# Sub\n## Deep\n"})
    # Otterwiki forgets a page's maths and diagrams while it first reads another's headings.
    wiki.bearer().get("/Features/Sub")
    return wiki


def test_otterwikis_own_pages_come_out_of_the_cleaner_as_they_went_in(wiki, page, tmp_path):
    paths = ["/-/help", "/-/help/admin", "/-/help/plugins", "/-/help/syntax", "/-/syntax"]
    paths += ["/-/about", "/Features", "/Features/source"]
    git(tmp_path, "clone", with_features(wiki).repo, "plain")
    script = (
        "import json, sys; from otterwiki.server import app;"
        "print(json.dumps([app.test_client().get(path).text for path in sys.argv[1:]]))"
    )
    env = {"PATH": "/usr/bin:/bin", "REPOSITORY": str(tmp_path / "plain"), "SECRET_KEY": "k" * 32}
    plain = json.loads(subprocess.check_output([OTTERWIKI_PYTHON, "-c", script, *paths], env=env))
    # As a browser reads it, less the two things that the gateway adds.
    parse = """text => new DOMParser().parseFromString(text, "text/html")
        .querySelector("#column-main .content").innerHTML
        .replace(/ data-table-options="[^"]*"|(?<=\\/static\\/)\\d[^/]*\\//g, "").split("\\n")"""
    owner = wiki.sign_in(OWNER)
    for path, theirs in zip(paths, plain, strict=True):
        ours = page.evaluate(parse, owner.get(path).text)
        assert len("".join(ours)) > 500
        assert ours == page.evaluate(parse, theirs), path


@pytest.fixture
def watched(new_page):
    """A page on which the policy must refuse nothing, and no script may fail."""
    page, faults = new_page(permissions=["clipboard-read", "clipboard-write"]), []
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    page.on("console", lambda line: "DataTable" in line.text and faults.append(line.text))
    page.on("pageerror", lambda error: faults.append(error.stack or error.message))
    yield page
    assert faults == []


def use_every_feature(page, within):
    expect(within.locator("mjx-container")).to_have_count(2)
    expect(
        within.locator('mjx-container a:is([href^="https"], [data-mjx-href^="https"])')
    ).to_have_count(1)
    expect(within.locator(".mermaid svg b")).to_have_text("Start")
    within.locator(".highlight button.copy-to-clipboard").dispatch_event("click")
    assert page.evaluate("navigator.clipboard.readText()").strip() == 'print("copied")'
    within.locator(".spoiler-button").click()
    expect(within.locator(".nospoiler")).to_have_count(1)
    within.get_by_text("Toggle page headings").click()
    expect(within.get_by_role("link", name="Deep")).to_be_visible()
    fruit = within.locator(".datatable-wrapper").first
    expect(fruit.locator("caption")).to_have_text("Fruit & co")
    fruit.locator(".datatable-sorter").click()
    expect(fruit.locator("tbody td")).to_have_text(["apple", "fig"])
    expect(within.locator(".datatable-wrapper")).to_have_count(2)
    expect(within.locator('iframe[src^="https://www.youtube.com/embed/abc-DEF"]')).to_be_attached()


def test_every_feature_works_in_a_page_and_in_its_preview(wiki, watched):
    page = visit(watched, with_features(wiki), EDITOR, "/Features")
    use_every_feature(page, page.locator("article"))
    use_every_feature(page, preview(page, wiki, "/Features").locator("#preview_block"))


def test_mathjax_may_load_its_fonts_and_nothing_else_from_their_host(wiki, page):
    wiki.commit({"fonts.md": "$\\mathfrak{R}$"})
    fonts = "https://cdn.jsdelivr.net/npm/@mathjax/"
    # No outside name resolves in this browser, so a request that is let out fails for that reason.
    with page.expect_event("requestfailed", lambda one: "/dynamic/" in one.url) as failed:
        visit(page, wiki, EDITOR, "/Fonts")
    assert failed.value.url.startswith(f"{fonts}mathjax-newcm-font@4.")
    assert failed.value.failure == "net::ERR_NAME_NOT_RESOLVED"
    with page.expect_event("requestfailed", lambda one: "other" in one.url) as failed:
        load = "src => document.body.append(Object.assign(document.createElement('script'), {src}))"
        page.evaluate(load, f"{fonts}..%2Fother/a.js")
    assert failed.value.failure == "csp"
    agent = wiki.bearer()
    for way_out in ["..%2Fother/a.js", "a%252F..%252F..%252Fother.js", "a%5C..%5Cother.js"]:
        assert agent.get(f"/static/1/mathjax/cdn/{way_out}").status_code == 404


def test_the_editor_and_the_other_forms_work(wiki, watched):
    odd = "It's');top.ran=1;('".replace(".", "")
    wiki.commit({"empty.md": "", f"{odd.lower()}.md": "text"})
    page = visit(watched, wiki, OWNER, "/New?edit")
    page.locator(".cm-content").click()
    page.keyboard.insert_text("word")
    page.keyboard.press("Shift+Home")
    page.locator("[data-argument=bold]").click()
    page.locator("#save-page-btn").click()
    page.locator("#saveform [name=commit]").fill("Bold")
    page.locator("#saveform [type=submit]").click()
    expect(page.locator("article strong")).to_have_text("word")
    expect(page.locator(".sticky-alerts")).to_contain_text("New saved")
    page.locator("#search-query").fill("word")
    page.keyboard.press("Enter")
    expect(page.locator(".text-match")).to_have_text("word")

    page.goto(f"{wiki.url}/{odd}")
    page.goto(f"{wiki.url}/-/create")
    page.get_by_role("button", name="It's").click()
    assert page.locator("#pagename").input_value().lower() == f"{odd.lower()}/"
    page.goto(f"{wiki.url}/-/housekeeping")
    page.locator("form[hx-post]:has([value=emptypages]) [type=submit]").click()
    page.locator("[onclick*=delete_empty_page]").dispatch_event("click")
    page.goto(f"{wiki.url}/-/admin/sidebar_preferences")
    page.locator('[onclick="cloneRow(this);"]').first.click()
    expect(page.locator("#custom-page-index tr")).to_have_count(2)
    page.locator("#content-wrapper form [type=submit]").click()
    expect(page.locator(".sticky-alerts")).to_contain_text("updated")
    first, last = wiki.git("log", "--format=%h").split()[1::-1]
    for path in ["/-/help", "/-/help/plugins", "/-/syntax", "/-/admin", "/-/index", "/-/log"]:
        page.goto(wiki.url + path)
        at_rest(page)
    page.goto(f"{wiki.url}/New/diff/{first}/{last}")
    page.get_by_text("Side by side").click()
    expect(page).to_have_url(re.compile("side-by-side"))
    page.goto(f"{wiki.url}/New/rename")
    page.locator("#new_pagename").fill("Old")
    page.keyboard.press("Enter")
    expect(page).to_have_url(f"{wiki.url}/Old")
    # nginx reads a response's headers into 4 KB unless it is told otherwise.
    headers = wiki.sign_in(OWNER).get("/Old?edit").headers.raw
    assert sum(len(name) + len(value) + 4 for name, value in headers) < 3500


def test_the_operators_scripts_and_allowlist_work(make_gateway, watched):
    with serving(Echo) as elsewhere:
        env = {
            "OTTERGATE_OTTERWIKI_HTML_ALLOWLIST": "iframe[src], svg[viewBox], circle[r]",
            "OTTERGATE_OTTERWIKI_SCRIPT_SOURCES": "https://stats.example.com",
        }
        wiki = make_gateway(modules=plugin("operators"), env=env).start().new_wiki()
        text = f'<div><iframe src="{elsewhere.url}/map"></iframe>'
        text += '<svg viewBox="0 0 9 9"><circle r="5"/></svg></div>'
        wiki.commit({"home.md": text + "\n\n" + raw('<iframe src="javascript:ran=0"></iframe>')})
        page = visit(watched, wiki, EDITOR)
        at_rest(page)
        assert sorted(page.evaluate("ran")) == ["file", "handler", "head", "renderer"]
        assert [frame.url for frame in page.frames[1:]] == [f"{elsewhere.url}/map"]
        expect(page.locator("svg:has(circle[r])")).to_have_attribute("viewBox", "0 0 9 9")
        preview(page, wiki, "/Home")
    policy = wiki.bearer().get("/Home").headers["content-security-policy"]
    assert " https://stats.example.com/ " in policy.split(";")[0]
    wrong = dict.fromkeys(env, "<script> 'unsafe-inline'")
    problems = make_gateway(env=wrong).refused("check")
    assert "iframe[src width]" in problems
    assert "https://stats.example.com/" in problems


def test_one_wiki_cannot_load_anothers_private_files(make_gateway, new_page):
    # Under one parent name the two are same-site, so the browser does send the cookie.
    gateway, page = make_gateway(host="wikis.localhost").start(), new_page(bypass_csp=True)
    private, public = gateway.new_wiki(), gateway.new_wiki("--visibility", "public")
    files = {"home/config.js": "window.secret = 1", "home/a.css": "a {}", "home/dot.png": IMAGE}
    private.commit(files), public.commit(files)
    page.goto(private.url)
    pick(page, EDITOR)
    expect(page.locator("article")).to_be_visible()
    loads = """([tag, url]) => new Promise((resolve) => {
      const element = Object.assign(document.createElement(tag), {src: url, href: url});
      Object.assign(element, {rel: "stylesheet", onload: () => resolve(true)});
      document.body.append(Object.assign(element, {onerror: () => resolve(false)}));
    })"""
    old = f"?revision={private.git('rev-parse', 'HEAD')}"
    kinds = [("script", "config.js"), ("link", "a.css"), ("img", "dot.png")]
    kinds += [(tag, f"a/{name}{old}") for tag, name in kinds]

    def loaded_from(wiki, kinds=kinds):
        return [page.evaluate(loads, [tag, f"{wiki.url}/Home/{name}"]) for tag, name in kinds]

    assert loaded_from(private) == [False, True, True] * 2
    page.goto(public.url)
    assert loaded_from(private) == [False] * 6
    page.goto(private.url)
    assert loaded_from(public, kinds[:3]) == [False, True, True]

    editor = private.sign_in(EDITOR)
    foreign = {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "no-cors"}
    for path in ["/Home/config.js", "/Home", "/api/v1/pages"]:
        assert editor.get(path, headers=foreign).status_code == 401
        assert editor.get(path).headers["cross-origin-resource-policy"] == "same-origin"
    link = editor.get("/Home", headers=foreign | {"Sec-Fetch-Mode": "navigate"})
    assert html(link).article


SPREAD = "top:-50vh;left:-50vw;width:300vw;height:300vh;z-index:9999;background:red"
COVERS = {
    "fixed": raw(f'<div class="cover" style="position:fixed;{SPREAD}">Sign in</div>'),
    "absolute": raw(f'<div class="cover" style="position:absolute;{SPREAD}">Sign in</div>'),
    "the theme's classes": '<div class="cover position-fixed top-0 left-0 w-full h-full">x</div>',
    "stray end tags": "<li><div><table><li>a</li></table></div></li>\n\n" * 2
    + '<p class="cover position-fixed top-0 left-0 w-full h-full z-50">Sign in</p>',
    "a heading": '# <span class="cover position-fixed top-0 left-0 w-full h-full">Title</span>',
}


@pytest.mark.parametrize("kind", COVERS)
def test_a_pages_styles_stay_within_its_article(wiki, page, kind):
    wiki.commit({"cover.md": f"{COVERS[kind]}\n\n## Text\n"})
    outside = """() => {
        const article = document.querySelector(".page").getBoundingClientRect();
        let covered = 0;
        for (let x = 5; x < innerWidth; x += 20) {
            for (let y = 5; y < innerHeight; y += 20) {
                const isInside = article.left <= x + 1 && x - 1 <= article.right
                    && article.top <= y + 1 && y - 1 <= article.bottom;
                if (!isInside && document.elementFromPoint(x, y)?.closest(".cover")) covered++;
            }
        }
        return covered;
    }"""
    visit(page, wiki, EDITOR, "/Cover")
    at_rest(page)
    assert page.locator(".page .cover").count() == 1
    assert page.evaluate(outside) == 0
    preview(page, wiki, "/Cover")
    assert page.evaluate(outside) == 0


def test_a_diagrams_tooltip_does_not_cover_the_window(wiki, page):
    tip = f"<div class='cover' style='position:fixed;{SPREAD}'>Sign in</div>"
    wiki.commit({"chart.md": f'```mermaid\ngraph TD\nA-->B\nclick A "/Home" "{tip}"\n```\n'})
    visit(page, wiki, EDITOR, "/Chart").locator(".page svg .node").first.hover()
    expect(page.locator(".mermaidTooltip .cover")).to_be_attached()
    page.add_style_tag(content=".mermaidTooltip, .cover { pointer-events: auto !important }")
    assert not page.evaluate("document.elementFromPoint(20, 20).closest('.cover')")
