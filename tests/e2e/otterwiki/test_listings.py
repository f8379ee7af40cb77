"""Listings come from the gateway's index, and are those that plain Otterwiki shows."""

import difflib
import os
import random
import re
import shutil

import httpx
import pytest
from bs4 import BeautifulSoup

from bench import corpus
from harness.gateway import EDITOR, OWNER, sql
from harness.machine import wait_for
from harness.upstreams import plain_otterwiki
from harness.visitor import html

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
    shutil.copytree(wiki.repo, tmp_path / "repo", symlinks=True)

    routes = ["-/index", "plan", "folder", "folder/only/below", "faq", "faq?edit", "sitemap.xml"]
    routes += ["-/changelog", "-/changelog/feed.rss", "-/changelog/feed.atom", "faq/history"]
    routes += ["new/history", f"-/changelog/{wiki.git('rev-parse', 'HEAD~3')[:6]}"]
    searches = [
        {"query": query, option: "y"}
        for query in QUERIES
        for option in ("none", "is_regexp", "is_casesensitive")
    ]
    own = {"AUTH_METHOD": "PROXY_HEADER", "WTF_CSRF_ENABLED": "False", "LC_ALL": "C.UTF-8"}
    identity = {"name": "owner", "email": OWNER, "permissions": "READ,WRITE,UPLOAD,ADMIN"}
    headers = {f"x-otterwiki-{name}": value for name, value in identity.items()}
    with (
        plain_otterwiki(tmp_path, **settings, **own) as url,
        httpx.Client(base_url=url, headers=headers, timeout=120) as plain,
    ):
        # Until it has cached them, it mixes up the headings of a page that embeds an index.
        plain.get("/plan"), plain.get("/plan")
        for route in routes:
            assert_same(person.get(f"/{route}"), plain.get(f"/{route}"))
        for form in searches if seed == 0 else searches[::10]:
            ours, theirs = person.send_form("/-/search", **form), plain.post("/-/search", data=form)
            assert_same(ours, theirs)
    # Otterwiki keeps a row for each page that it has had to render.
    (rendered,) = sql(wiki.folder / "wiki.db", "SELECT count(*) FROM cache")[0]
    assert rendered < 60
    gateway.flush_log()
    assert "index could not be read" not in gateway.log()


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
