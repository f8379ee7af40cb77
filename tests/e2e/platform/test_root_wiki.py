"""The root wiki shares the platform's origin, and under paths its names with other wikis' slugs."""

import pytest

from harness.gateway import OWNER, PATHS

ROOT = 'root_wiki = "handbook"\n'


@pytest.fixture
def root(make_gateway):
    gateway = make_gateway(top=ROOT + PATHS).start()
    wiki = gateway.new_wiki(slug="handbook")
    wiki.commit({"tools/slack.md": "Slack", "Travel.md": "Travel"})
    return wiki


def test_no_wiki_can_take_a_slug_that_would_hide_its_pages(root, tmp_path):
    gateway, owner = root.gateway, root.gateway.manager(OWNER)
    other, gone = gateway.new_wiki(), gateway.new_wiki()
    gateway.cli("wiki", "delete", gone.slug)
    for slug in ("tools", "travel"):
        for command in (
            ("create", slug, "--owner", OWNER),
            ("rename", other.slug, slug),
            ("restore", gone.slug, "--as", slug),
            ("import", slug, root.repo, "--owner", OWNER),
        ):
            assert "would hide the pages" in gateway.refused("wiki", *command), command
        assert owner.post("/api/wikis", json={"slug": slug}).status_code == 409
    assert "Slack" in owner.get("/tools/slack").text


def test_it_gains_no_page_that_a_wiki_would_hide(root):
    other, api = root.gateway.new_wiki(slug="notes"), root.api()
    root.gateway.cli("wiki", "rename", other.slug, "jottings")
    for path in ("Notes", "notes/today", "Jottings/today"):
        refused = api.put(f"/pages/{path}", json={"content": "text"})
        assert (refused.status_code, "address of a wiki" in refused.text) == (422, True)
    assert "address of a wiki" in root.sign_in(OWNER).save("Notes", "text").text
    assert api.put("/pages/Tools/Notes", json={"content": "text"}).is_success


def test_check_names_a_wiki_that_a_new_config_puts_in_its_way(make_gateway):
    gateway = make_gateway(top=ROOT).start()
    gateway.new_wiki(slug="handbook").commit({"tools/slack.md": "Slack"})
    gateway.new_wiki(slug="tools")
    gateway.stop()
    gateway.configure(top=ROOT + PATHS)
    assert "the wiki tools hides" in gateway.cli("check")
    gateway.cli("wiki", "rename", "tools", "toolbox")
    assert "hides" not in gateway.cli("check")
    assert "Slack" in gateway.start().sign_in(OWNER).get("/tools/slack").text


def test_a_wiki_does_not_become_the_root_while_another_is_in_its_way(make_gateway):
    gateway = make_gateway(top=ROOT + PATHS).start()
    gateway.new_wiki(slug="draft").commit({"tools/slack.md": "Slack"})
    gateway.new_wiki(slug="tools")
    assert "the wiki tools hides" in gateway.refused("wiki", "rename", "draft", "handbook")


def test_an_upstream_cannot_be_the_root_wiki(make_gateway, echo):
    gateway, why = make_gateway(top=ROOT), "cannot be the root_wiki"
    upstream = ("--upstream", echo.url)
    assert why in gateway.refused("wiki", "create", "handbook", "--owner", OWNER, *upstream)
    gateway.new_wiki(*upstream, slug="outside")
    assert why in gateway.refused("wiki", "rename", "outside", "handbook")
    gateway.new_wiki(slug="handbook")
    assert why in gateway.refused("wiki", "set", "handbook", *upstream)

    gateway.start().configure(top='root_wiki = "outside"')
    assert why in gateway.reload()
    gateway.stop()
    assert why in gateway.refused("check")
    assert why in gateway.refused("serve")
