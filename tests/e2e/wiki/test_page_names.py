"""Names and files mean to the API what they mean to the real Otterwiki."""

import itertools
import unicodedata
from urllib.parse import quote

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from harness.agents import Clone
from harness.gateway import EDITOR
from harness.visitor import html

PIECES = [
    *"aZ9 _-'%+&:;,()*@~=\"<>[]?|$.!#\\/", "//", ".md", "é", "e\u0301", "ß", "İ", "ı", "Σ", "ς",
    "ǆ", "ﬁ", "Ａ", "／", "．", "²", "東", "\u00a0", "\u3000", "😀", "%41",
]  # fmt: skip
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=7).map("".join)


@pytest.mark.parametrize("retain_case", [False, True])
def test_a_name_is_the_same_page_to_rest_and_to_otterwiki(wiki, retain_case):
    if retain_case:
        wiki.prefer(retain_page_name_case="True")
    browser, api, numbers = wiki.sign_in(EDITOR), wiki.api(), itertools.count()
    statuses = set()
    browser.event_hooks["response"].append(lambda answer: statuses.add(answer.status_code))

    @settings(
        max_examples=60, derandomize=True, deadline=None, database=None,
        suppress_health_check=list(HealthCheck),
    )  # fmt: skip
    @given(NAMES)
    def check(name):
        # A browser resolves these before it sends anything.
        assume(not {".", ".."} & set(name.replace("\\", "/").split("/")))
        assume(not name.startswith(("/", "-/")) and not name.endswith("/") and name != "-")
        address, mark = quote(name), f"mark{next(numbers)}x"
        if browser.save(address, f"browser {mark}").status_code != 302:
            assert api.put(f"/pages/{address}", json={"content": "x"}).status_code == 422
            return
        page = api.get(f"/pages/{address}").json()
        assert page["content"] == f"browser {mark}\n"
        assert api.get(f"/pages/{quote(page['path'])}").json()["content"] == page["content"]
        file = wiki.git("show", "--name-only", "--format=", "-z").strip("\0")
        assert api.delete(f"/pages/{address}").is_success

        written = api.put(f"/pages/{address}", json={"content": f"script {mark}"})
        assert written.status_code == 201, written.text
        assert wiki.git("show", "--name-only", "--format=", "-z").strip("\0") == file
        assert f"script {mark}" in browser.open(f"/{address}").text

    check()
    # Each page was shown, and each save was either taken or refused for its name.
    assert statuses <= {200, 302, 400}
    wiki.assert_sound()


def test_names_and_links_follow_the_wikis_preferences(wiki):
    api, browser = wiki.api(), wiki.sign_in(EDITOR)
    wiki.commit({"ios_notes.md": "# iOS_notes\n\n[[Left|Right]]", "it's_ßig.md": "x"})

    def agree(address):
        page, shown = api.get(f"/pages/{address}").json(), html(browser.get(f"/{address}"))
        assert shown.title.text.strip().startswith(page["name"] + " ")
        assert all(shown.find("a", href=f"/{target}") for target in page["links_to"])
        return page["name"], page["links_to"]

    assert agree("it's_ßig")[0] == "It's_ßig"
    assert agree("ios_notes") == ("iOS_notes", ["Right"])
    wiki.prefer(wikilink_style="LINK_TITLE", treat_underscore_as_space_for_titles="True")
    assert agree("it's_ßig")[0] == "It's ßig"
    assert browser.get("/ios_notes").text.count('href="/Left"') == 1
    assert api.get("/links/Left").json()["linked_from"] == ["Ios_Notes"]


def test_pushed_files_as_editors_save_them_are_never_silently_garbled(wiki):
    text = "---\ntags: [t]\n---\n# Crème\nzebra [[Home]]\n"
    files = {
        "bom.md": text.encode("utf-8-sig"),
        "crlf.md": text.replace("\n", "\r\n"),
        "wide.md": text.encode("utf-16"),
        "latin.md": text.encode("latin-1"),
        "broken.md": text.replace("[t]", "[t"),
        unicodedata.normalize("NFD", "café.md"): text,
        unicodedata.normalize("NFD", "café/a.txt"): "attached",
        "Home.md": text,
    }
    Clone(wiki).commit(files).push()
    api = wiki.api()
    listed = {page["path"]: page for page in api.get("/pages").json()["pages"]}
    assert listed.keys() == {"Bom", "Crlf", "Wide", "Latin", "Broken", "Café", "Home", "Home.md"}
    assert api.get("/search?q=creme zebra").json()["total"] == 7
    assert api.get("/pages?tag=t").json()["total"] == 6
    causes = {
        "Bom": None, "Crlf": None, "Wide": "UTF-16", "Latin": "Latin-1", "Broken": "front matter",
        "Café": "does not show", "Home.md": "does not show",
    }  # fmt: skip
    for path, cause in causes.items():
        page = api.get(f"/pages/{path}").json()
        assert page["content"] == (files["broken.md"] if path == "Broken" else text)
        assert page.get("warnings") == listed[path].get("warnings")
        assert cause in page["warnings"][0] if cause else "warnings" not in page

    def edit(path):
        change = {"old_string": "Crème\nzebra", "new_string": "Crème\nokapi"}
        return api.patch(f"/pages/{path}", json=change | {"revision": wiki_head})

    wiki_head = wiki.git("rev-parse", "HEAD")
    assert "not UTF-8" in edit("Latin").json()["error"]
    browser = wiki.sign_in(EDITOR)
    for path in ("Bom", "Crlf", "Wide", "Café"):
        assert edit(path).is_success
        assert "okapi" in browser.get(f"/{path}").text
    assert browser.get("/Café/a/a.txt").text == "attached"
    assert "Latin" in api.post("/pages/Home/rename", json={"new_path": "S"}).json()["warnings"][0]
    assert (wiki.repo / "latin.md").read_bytes() == files["latin.md"]
    wiki.assert_sound()
