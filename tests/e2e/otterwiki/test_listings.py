"""Listings come from the gateway's index, and are those that plain Otterwiki shows."""

import contextlib
import difflib
import os
import random
import re
import shutil
import sqlite3

import httpx
import pytest
from bs4 import BeautifulSoup

from bench import corpus
from harness.gateway import EDITOR, OWNER, sql
from harness.machine import ROOT, wait_for
from harness.upstreams import plain_otterwiki
from harness.visitor import html

WORKER = ROOT / "otterwiki-overrides/ottergate_worker"
NAMES = ["faq", "a_b", "Mixed", "zoë's", "straße", "ısı", "日本語", "v 2", "plan", "οδος", "x&y"]
BLOCKS = [
    "# {name}", "# {NAME}", "## {NAME} ##", "{NAME}\n===", "Under\n---", "## Same",
    "### Step 1: Go", "## *Em* `code` [link](/a) <b>&amp;</b>", "## Two  spaces", "## Zoë (ß)?",
    "#no space", "#", "text KELVIN İstanbul ſharp ΟΔΟΣ Привет", "```\n# code\n```",
    "~~~\n# tilde\n~~~", "    # indented", "> # Quoted", "- item\n  # In a list",
    "1. item\n   ```\n   # code\n   ```", "---", "a | b\n--|--\n1 | 2",
    "::: info\n# Box\n\n## In a box\n:::", "::: info\ntext\n:::", ">| # Fold\n>| ## In a fold",
    ">! # Spoiler", "$$\nx\n=\ny\n$$", "$$x$$", "<div>\n# In HTML\n</div>",
    "<!--\n\n# Comment\n\n-->", "<br>", "{{{{InfoBox\n|caption=C\n# In an embedding\n}}}}",
    "## [ref]", "[ref]: /plan", "## [[Plan|A link]]", "## See http://example.com",
    "two\nlines\n---", "x" * 600,
    "Use `{{{{ var }}}}` so.\n\n```\na: {{{{ b }}}}\n# comment\n```",
]  # fmt: skip
SETTINGS = [
    {},
    {"SIDEBAR_MENUTREE_MODE": "DIRECTORIES_GROUPED", "SIDEBAR_MENUTREE_FOCUS": "OFF"},
    {"SIDEBAR_MENUTREE_MODE": "DIRECTORIES_ONLY", "TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES": "True"},
    {"RETAIN_PAGE_NAME_CASE": "True", "SIDEBAR_MENUTREE_MAXDEPTH": "1"},
]
PARTS = "option, .parent-sidebar-menu, .content-wrapper .content, meta[property], .breadcrumb"
QUERIES = [
    "ame",
    "kelvin",
    "\u212aelvin",
    "istanbul",
    "SHARP",
    "οδοσ",
    "привет",
    "FAQ",
    "本",
    "&",
    "S.m",
]
COUNTING_PLUGIN = """
from otterwiki.plugins import hookimpl, plugin_manager

class Counting:
    @hookimpl
    def setup(self, app, storage, db):
        self.storage = storage

    @hookimpl
    def template_html_body_inject(self, page):
        return f"<i>{len(self.storage.list()[0])} files</i>"

plugin_manager.register(Counting())
"""


def pages(chance, count):
    for _ in range(count):
        path = chance.choices(NAMES, k=chance.choice([1, 2, 2, 3]))
        blocks = chance.choices(BLOCKS[:5]) + chance.choices(BLOCKS, k=chance.randrange(6))
        text = "".join(block + chance.choice(["\n\n", "\n\n", "\n"]) for block in blocks)
        text = text.format(name=path[-1], NAME=path[-1].upper())
        start = chance.choice([""] * 8 + ["---\ntitle: T\n# no\n---\n", "\ufeff", "intro\n\n"])
        data = (start + text).replace("\n", chance.choice(["\n"] * 8 + ["\r\n"]))
        yield "/".join(path) + ".md", data.encode(chance.choice(["utf-8"] * 19 + ["utf-16"]))


def shown(response):
    """What is on the page, less its host, the time since a commit, and the gateway's own marks."""
    assert response.status_code == 200, response.url
    text = re.sub(
        r"http://[\w.]+:\d+|(?<=/static)/2[^/]*|\ufeff|title=\"[^\"]* ago\"", "", response.text
    )
    if "xml" in response.headers["content-type"]:
        return re.sub(r"<(lastBuildDate|updated)>.*", "", text).splitlines()
    parts = BeautifulSoup(text, "html.parser").select(PARTS)
    assert parts
    return [
        (
            tag.name,
            tag.get("href") or tag.get("content"),
            tag.get("class"),
            tag.has_attr("open"),
            own,
        )
        for part in parts
        for tag in [part, *part.find_all()]
        for own in [" ".join("".join(tag.find_all(string=True, recursive=False)).split())]
    ]


def assert_same(ours, theirs):
    lines = [list(map(str, shown(one))) for one in (ours, theirs)]
    difference = "\n".join(difflib.unified_diff(*lines, n=2))
    assert not difference, f"{ours.url} {ours.request.content}\n{difference[:1500]}"


@contextlib.contextmanager
def plain_copy(wiki, folder, **settings):
    """Yields the owner's client of plain Otterwiki, on a copy of the wiki's repository."""
    shutil.copytree(wiki.repo, folder / "repo", symlinks=True)
    own = {"AUTH_METHOD": "PROXY_HEADER", "WTF_CSRF_ENABLED": "False", "LC_ALL": "C.UTF-8"}
    identity = {"name": "owner", "email": OWNER, "permissions": "READ,WRITE,UPLOAD,ADMIN"}
    headers = {f"x-otterwiki-{name}": value for name, value in identity.items()}
    with (
        plain_otterwiki(folder, **settings, **own) as url,
        httpx.Client(base_url=url, headers=headers, timeout=120) as plain,
    ):
        yield plain


@pytest.mark.parametrize("seed", range(len(SETTINGS)))
def test_each_listing_is_that_of_plain_otterwiki(gateway, wiki, tmp_path, seed):
    chance, settings = random.Random(seed), SETTINGS[seed] | {"SITE_NAME": "Site"}
    wiki.commit(dict(pages(chance, 90)) | {"folder/only/below.md": "text", "old.md": "old text"})
    embeds = "# Plan\n\n{{PageIndex|toc=true}}\n\n{{PageIndex|style=list}}\n\n## End"
    wiki.commit({"plan.md": embeds, "plan/a.txt": "file", "faq.md": "first"})
    wiki.git("mv", "old.md", "new.md")
    if seed == 1:
        (wiki.repo / "alias").symlink_to("folder")
        (wiki.repo / "plan/link.md").symlink_to("../new.md")
    wiki.commit({"faq.md": "# FAQ"})
    corpus.fill(wiki.repo, 110 if seed == 0 else 1)
    wiki.assert_sound()
    person = wiki.sign_in(OWNER)
    person.get("/faq/source")
    wiki.set_preferences(**settings)

    routes = ["-/index", "plan", "folder", "folder/only/below", "faq", "faq?edit", "sitemap.xml"]
    routes += ["-/changelog", "-/changelog/feed.rss", "-/changelog/feed.atom", "faq/history"]
    routes += ["new/history", f"-/changelog/{wiki.git('rev-parse', 'HEAD~3')[:6]}"]
    routes += ["-/create", "folder/only", "faq/blame", "faq/source", "faq/attachments", "faq/view"]
    routes += ["folder/only/below/delete", "faq/rename", "folder/only/below/history"]
    routes += [f"-/commit/{wiki.git('rev-parse', 'HEAD')[:6]}", "-/changelog/ffffff"]
    searches = [
        {"query": query, option: "y"}
        for query in QUERIES
        for option in ("none", "is_regexp", "is_casesensitive")
    ]
    with plain_copy(wiki, tmp_path, **settings) as plain:
        # Until it has cached them, it mixes up the headings of a page that embeds an index.
        plain.get("/plan"), plain.get("/plan")
        for route in routes:
            assert_same(person.get(f"/{route}"), plain.get(f"/{route}"))
        for form in searches if seed == 0 else searches[::10]:
            ours, theirs = person.send_form("/-/search", **form), plain.post("/-/search", data=form)
            assert_same(ours, theirs)
        assert offered_for_the_menu(person) == offered_for_the_menu(plain)
    # Otterwiki keeps a row for each page that it has had to render.
    (rendered,) = sql(wiki.folder / "wiki.db", "SELECT count(*) FROM cache")[0]
    assert rendered < 60
    gateway.flush_log()
    assert "index could not be read" not in gateway.log()


def offered_for_the_menu(client):
    form = html(client.get("/-/admin/sidebar_preferences"))
    return [option.text for option in form.select("#find-page-select option, option[selected]")]


def test_each_address_leads_where_it_does_in_plain_otterwiki(wiki, tmp_path):
    embeddings = [
        "{{PageIndex|src=B*}}",
        "{{Page Index|toc=true|toggle=false}}",
        "{{PageIndex|style=LIST|toc=true}}",
        "{{PageIndex|style=list|src=nothing}}",
        "{{include|src=/Other}}",
    ]
    wiki.commit({
        "docs/a.md": "# A\n\n## Part & more",
        "docs/bc/page.md": "text",
        "docs/b.c": "an attachment beside a folder",
        "docs/odd.md/inside.md": "in a folder with a page's name",
        "embeds.md": "\n\n".join(embeddings),
        "embeds/apple.md": "# APPLE\n\n## Core & <b>pips</b>",
        "embeds/berry/blue.md": "## One\n\n## One",
        "other.md": "{{PageIndex}}",
        "other/page.md": "text",
        "long.md": "\n".join(f"line {n} {'needle' * (n % 3)}" for n in range(60)),
    })  # fmt: skip
    (wiki.repo / "alias").symlink_to("docs")
    (wiki.repo / "link.md").symlink_to("other.md")
    wiki.commit({"needle.md": "needle <i>"})
    person = wiki.sign_in(OWNER)
    person.get("/other/source")
    settings = {"SITE_NAME": "Site", "HOME_PAGE": "Docs"}
    wiki.set_preferences(**settings)

    with plain_copy(wiki, tmp_path, **settings) as plain:
        # Until it has cached them, it mixes up the headings of a page that embeds an index.
        plain.get("/embeds")
        for route in ["", "?edit", "Docs/", "docs.md", "docs/bc", "embeds", "-/search/needle"]:
            assert_same(person.get(f"/{route}"), plain.get(f"/{route}"))
        for route in ["-/search", "-/search/%5B..%5D"]:
            assert_same(person.get(f"/{route}"), plain.get(f"/{route}"))
        assert_same(person.send_form("/alias"), plain.post("/alias"))
        for route in ["alias", "alias/bc?x=1", "alias?edit", "link", "link?edit", "link/edit"]:
            ours, theirs = person.get(f"/{route}"), plain.get(f"/{route}")
            assert ours.headers["location"] == theirs.headers["location"], route
        assert person.get("/docs/b.c").text == plain.get("/docs/b.c").text
        assert plugins_in_the_help(person) == plugins_in_the_help(plain)


def plugins_in_the_help(client):
    return [heading.text for heading in html(client.get("/-/help/plugins")).select(".content h3")]


def editor_contents(response):
    """Returns what the editor opened with, or the overview of a draft."""
    page = html(response)
    text = page.select_one("#content_editor")
    if text is None:
        return page.title.text, [row.text.split() for row in page.select(".content tr")]
    cursor = re.findall(r"cursor(?:Line|Ch): \d+", response.text)
    assert cursor
    message = [field.get("value", field.text) for field in page.select("[name=commit]")]
    return page.title.text, text.text, cursor, message, shown(response)


def test_the_editor_opens_as_that_of_plain_otterwiki(wiki, tmp_path):
    wiki.commit({"page.md": "# PAGE\n\nold", "page/a.txt": "file", "page/sub.md": "text"})
    old = wiki.git("rev-parse", "HEAD")[:6]
    wiki.commit({"page.md": "# PAGE\n\nnew"})
    person = wiki.sign_in(OWNER)
    person.get("/page/source")
    settings = {"COMMIT_MESSAGE": "OPTIONAL", "DEFAULT_COMMIT_MESSAGE": "Changed %P in %Y"}
    settings["SITE_NAME"] = "Site"
    wiki.set_preferences(**settings)

    with plain_copy(wiki, tmp_path, **settings) as plain:
        routes = ["page?edit", "page/edit", f"page/edit/{old}", f"page?edit&revision={old}"]
        for route in [*routes, "new/page?edit"]:
            ours, theirs = person.get(f"/{route}"), plain.get(f"/{route}")
            assert editor_contents(ours) == editor_contents(theirs), route

        draft = {"content": "drafted", "revision": old, "cursor_line": "1", "cursor_ch": "3"}
        person.send_form("/page/draft", **draft)
        plain.post("/page/draft", data=draft)
        for choice in [{}, {"draft": "edit"}, {"draft": "other"}, {"draft": "discard"}, {}]:
            ours = person.send_form("/page?edit", **choice)
            theirs = plain.post("/page?edit", data=choice)
            assert editor_contents(ours) == editor_contents(theirs), choice


def test_a_view_leaves_the_database_and_the_sidebars_setting_as_they_were(wiki):
    wiki.commit({"a/b.md": "# B\n\n{{include|src=/Home}}"})
    owner = wiki.sign_in(OWNER)
    assert html(owner.get("/A/B")).select(".parent-sidebar-menu")
    assert sql(wiki.folder / "wiki.db", "SELECT * FROM cache") == []
    # This view ends before it gets to its sidebar.
    assert owner.get("/Missing/history").status_code == 404
    form = html(owner.get("/-/admin/sidebar_preferences"))
    assert form.select_one("#sidebar_menutree_mode [selected]")["value"] == "SORTED"


def test_an_old_revision_is_shown_after_a_file_has_taken_its_folders_name(wiki):
    wiki.commit({"a/b.md": "the old text"})
    revision = wiki.git("rev-parse", "HEAD")[:6]
    shutil.rmtree(wiki.repo / "a")
    wiki.commit({"a": "a file"})
    assert "the old text" in wiki.sign_in(EDITOR).get(f"/A/B/view/{revision}").text


def test_a_search_that_takes_too_long_says_so(wiki):
    wiki.commit({"slow.md": "a" * 80 + "b"})
    answer = wiki.sign_in(EDITOR).send_form("/-/search", query="(a|aa)+$", is_regexp="y")
    assert answer.status_code == 422
    assert "That search took too long" in answer.text


def test_a_plugin_gets_the_whole_list_of_files_during_any_request(make_gateway):
    gateway = make_gateway(modules={"plugin_counting": COUNTING_PLUGIN}).start()
    wiki = gateway.new_wiki()
    wiki.commit({"a/one.md": "needle", "a/two.md": "{{PageIndex}}", "a/two/file.txt": "text"})
    editor = wiki.sign_in(EDITOR)
    editor.get("/A/One")
    files = len(wiki.git("ls-files").split())
    for route in ["A", "A/Two", "A/One?edit", "-/index", "-/search/needle", "-/changelog"]:
        assert f"<i>{files} files</i>" in editor.get(f"/{route}").text, route


def test_no_module_of_the_worker_looks_at_the_call_stack():
    looks = re.compile(r"_getframe|currentframe|f_back|inspect\.stack|(import|from) inspect\b")
    modules = list(WORKER.rglob("*.py"))
    assert modules
    assert [module.name for module in modules if looks.search(module.read_text())] == []


def test_a_worker_reads_only_its_views_of_the_index_and_they_use_their_indexes():
    database = sqlite3.connect(":memory:")
    schema = (ROOT / "proxy/search/index/schema.sql").read_text()
    # No view has the table of words, which needs a later SQLite than Python may have.
    database.executescript(re.sub(r"CREATE VIRTUAL TABLE[^;]*;", "", schema))
    source = (WORKER / "listings/index.py").read_text()
    in_folder = re.search(r'IN_FOLDER = "(.*)"', source)[1]
    queries = re.findall(r'"(SELECT [^"]*)"', source.replace("{IN_FOLDER}", in_folder))

    views = set(re.findall(r"CREATE VIEW (worker_\w+)", schema))
    assert set(re.findall(r"(?:FROM|JOIN) (\w+)", " ".join(queries))) == views
    assert set(re.findall(r"`(worker_\w+) ", (WORKER / "__init__.py").read_text())) == views
    for query in queries:
        plan = database.execute(f"EXPLAIN QUERY PLAN {query}", [""] * query.count("?"))
        steps = [step for *_, step in plan]
        if "WHERE file" in query:
            assert all(step.startswith("SEARCH") for step in steps), (query, steps)
        if "worker_symlinks" in query:
            assert "INDEX symlinks" in steps[0]


def test_a_page_index_leaves_the_page_that_embeds_it_its_headings_and_maths(wiki):
    wiki.commit(
        {
            "p.md": "# First\n\n$x$\n\n{{PageIndex}}",
            "p/a.md": "> # In doubt\n\n{{PageIndex}}",
            "p/b.md": "# *B*",
        }
    )
    page = html(wiki.sign_in(EDITOR).get("/P"))
    assert page.title.text.startswith("First")
    assert page.select("script[src*=mathjax]")


def test_the_sidebars_preferences_offer_every_page(wiki):
    wiki.commit({"a/faq.md": "# FAQ\n"})
    assert "A/FAQ" in wiki.sign_in(OWNER).get("/-/admin/sidebar_preferences").text


def test_a_worker_finds_an_index_that_was_deleted_and_built_again(make_gateway):
    gateway = make_gateway().start()
    reader = gateway.new_wiki().sign_in(EDITOR)
    reader.get("/Home")
    shutil.rmtree(gateway.indexes)
    assert "Home" in reader.get("/-/index").text
    gateway.flush_log()
    assert "index could not be read" not in gateway.log()


@pytest.mark.one_machine
def test_a_large_index_is_built_at_import_or_in_the_background(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    wiki.commit({f"p{number}.md": f"# P{number}\n\n## Part" for number in range(3100)})

    def builds():
        return len(gateway.events("built a wiki's index"))

    # With no index yet, it still has every page.
    editor = wiki.sign_in(EDITOR)
    assert len(html(editor.get("/P1?edit")).select("#wikilink option")) == 3102
    wait_for(builds, "the index")
    assert editor.get("/-/index").text.count(">Part<") == 3100

    said = gateway.run("wiki", "import", "copy", wiki.repo, "--owner", OWNER)
    assert "Indexing" in said.stderr
    assert type(wiki)(gateway, "copy").api().get("/pages/P7").status_code == 200
    assert builds() == 1

    gateway.stop()
    for file in gateway.indexes.glob("*/pages.db"):
        sql(file, "PRAGMA user_version = 1")
    gateway.start()
    wait_for(lambda: builds() == 3, "the last release's indexes to be built again")
    assert wiki.api().get("/pages/P7").status_code == 200


@pytest.mark.one_machine
def test_while_an_index_is_built_programs_are_told_to_come_back_and_people_can_read(wiki):
    wiki.commit({f"many/p{number}.md": "text" for number in range(3100)})
    api, reader = wiki.api(), wiki.sign_in(EDITOR)
    # The build stops at this page, whose object is a pipe.
    wiki.commit({"many/slow.md": "slow"})
    blob = wiki.git("rev-parse", "HEAD:many/slow.md")
    wiki.commit({"home.md": "the front page"})
    pipe = wiki.repo / ".git/objects" / blob[:2] / blob[2:]
    content = pipe.read_bytes()
    pipe.unlink()
    os.mkfifo(pipe)
    holder = pipe.with_name("pipe")
    os.link(pipe, holder)

    refused = api.get("/pages/Home")
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "5")
    assert "being indexed" in refused.text
    pipe.unlink()
    pipe.write_bytes(content)
    assert "the front page" in reader.get("/Home").text
    holder.open("wb").close()
    wait_for(lambda: api.get("/pages/Many/Slow").is_success, "the index")
