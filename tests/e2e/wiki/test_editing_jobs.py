"""A job that an agent does often takes one call, and one commit."""

import base64

import pytest

from harness.agents import tool
from harness.gateway import EDITOR

PLAN = "# Plan\n\nintro\n\n## Open\n\n- one\n\n## Done\n\n- zero\n"


@pytest.fixture
def api(wiki):
    wiki.commit({"plan.md": PLAN, "plan/list.csv": "a,é\n", "plan/dot.bin": b"\xff\x00"})
    yield wiki.api(wiki.token("--user", EDITOR))
    wiki.assert_sound()


def test_a_url_is_a_path_and_a_text_attachment_is_text(gateway, wiki, api):
    agent = wiki.bearer()
    url = tool(agent, "write_note", path="Café/Big Plan", content="x")["url"]
    assert wiki.sign_in(EDITOR).get(url).status_code == 200
    for spelling in (url, f"{url}?edit#top", f"{url}/history"):
        assert tool(agent, "read_note", path=spelling)["url"] == url
    assert tool(agent, "read_note", path=wiki.url)["path"] == "Home"
    assert all(one["url"].startswith(wiki.url) for one in tool(agent, "list_notes")["pages"])
    other = f"{gateway.new_wiki().url}/Plan"
    assert "not in this wiki" in tool(agent, "write_note", path=other, content="x")
    file = tool(agent, "download_attachment", path="Plan", filename="list.csv")
    assert file["text"] == base64.b64decode(file["content"]).decode() == "a,é\n"
    assert "text" not in tool(agent, "download_attachment", path="Plan", filename="dot.bin")


def test_a_word_that_is_only_an_ending_is_found(wiki, api):
    wiki.commit({"ekler.md": "leri"})
    wiki.bearer().get("/Ekler")
    wiki.set_preferences(SITE_LANG="tr")
    assert api.get("/search", params={"q": "leri"}).raise_for_status().json()["total"] == 1
