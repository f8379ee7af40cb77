"""A link shows one page to someone with no account, and nothing else."""

import pytest

from harness.gateway import EDITOR, OPERATOR, OWNER, PEOPLE, STRANGER

FILES = {
    "trip.md": "packing list",
    "trip/map.txt": "north",
    "trip/budget.md": "costly",
    "trip/budget/receipt.txt": "paid",
    "tripod.md": "neighbour",
}


@pytest.fixture
def wiki(gateway):
    wiki = gateway.new_wiki()
    wiki.commit({"trip.md": "first thoughts"}, "Embarrassing")
    wiki.commit(FILES)
    return wiki


def share(wiki, *args):
    return wiki.gateway.cli("share", wiki.slug, *args)


def test_it_shows_the_page_and_its_attachments_and_no_other_name(gateway, wiki):
    link, guest = share(wiki, "Trip"), wiki.anonymous()
    secret, page = link.split("=")[1], guest.open(link)
    assert "packing list" in page.text
    assert page.headers["referrer-policy"] == "no-referrer"
    assert "noindex" in page.headers["x-robots-tag"]
    assert guest.get("/Trip/a/map.txt").text == "north"
    for path in ("/Trip/Budget", "/Trip/Budget/a/receipt.txt"):
        assert guest.get(path).status_code == 404
    for path in ("/Tripod", "/", "/-/index", "/api/v1/pages/Trip", "/.git/info/refs"):
        assert guest.get(path).status_code == 401
    assert guest.save("Trip", "defaced").status_code == 401
    seen = page.text + "".join(guest.get(f"/Trip/{one}").text for one in ("history", "blame"))
    for word in ("budget", "tripod", "thoughts", "embarrassing", "operator", secret):
        assert word not in seen.lower()
    wiki.sign_in(EDITOR).save("Trip", "unpacking list")
    assert "unpacking" in wiki.anonymous().get(link).text
    assert "unpacking" in wiki.sign_in(STRANGER).get(link).text
    assert "tripod" in wiki.sign_in(EDITOR).get(link).text.lower()
    gateway.flush_log()
    stored = gateway.sql("SELECT * FROM shares") + gateway.sql("SELECT * FROM audit")
    assert secret not in gateway.log() + str(stored) + share(wiki, "--json")


def test_subpages_are_a_choice_and_later_rules_hold_against_it(gateway, wiki):
    gateway.cli("protect", wiki.slug, "Trip")
    guest = wiki.anonymous()
    guest.get(share(wiki, "Trip", "--subpages"))
    guest.get(share(wiki, "Tripod"))
    assert "costly" in guest.get("/Trip/Budget").text
    for page in ("Trip/Budget", "Tripod"):
        gateway.cli("protect", wiki.slug, page)
        assert guest.get(f"/{page}").status_code == 404
    assert "budget" not in guest.get("/Trip").raise_for_status().text.lower()


def test_it_follows_a_rename_and_ends_with_its_page(wiki):
    link, api = share(wiki, "Trip"), wiki.api()
    assert api.post("/pages/Trip/rename", json={"new_path": "Plans/Tour"}).is_success
    assert api.put("/pages/Trip", json={"content": "another"}).is_success
    assert "packing list" in wiki.anonymous().open(link).text
    assert api.delete("/pages/Plans/Tour").is_success
    assert api.put("/pages/Plans/Tour", json={"content": "another"}).is_success
    assert wiki.anonymous().open(link).status_code == 404
    assert "no page" in wiki.gateway.refused("share", wiki.slug, "Nowhere")


def test_an_editor_cannot_rename_it_onto_other_pages(wiki):
    link, editor = share(wiki, "Trip", "--subpages"), wiki.api(wiki.token("--user", EDITOR))
    wiki.commit({"projects/plan.md": "internal"})
    assert editor.post("/pages/Trip/rename", json={"new_path": "Projects"}).is_success
    assert wiki.anonymous().open(link).status_code == 404


def test_it_ends_when_revoked_or_expired_or_its_maker_leaves(gateway, wiki):
    gateway.cli("grant", wiki.slug, PEOPLE[6], "owner")
    address = f"/api/wikis/{wiki.slug}/shares"
    assert gateway.manager(OPERATOR).post(address, json={"page": "Trip"}).status_code == 403
    theirs = gateway.manager(PEOPLE[6]).post(address, json={"page": "Trip"}).json()["link"]
    first, second = share(wiki, "Trip"), share(wiki, "Trip", "--expires-in", "1")
    for link, end in [
        (first, lambda: gateway.cli("unshare", wiki.slug, first)),
        (second, lambda: gateway.sql("UPDATE shares SET expires_at = 1 WHERE expires_at > 0")),
        (theirs, lambda: gateway.cli("grant", wiki.slug, PEOPLE[6], "editor")),
    ]:
        guest = wiki.anonymous()
        assert guest.get(link).is_success
        end()
        assert "link does not work" in guest.open(link).text
        assert guest.get("/Trip/a/map.txt").status_code == 401
    assert [one["works"] for one in gateway.manager(OWNER).get(address).json()["shares"]] == [
        False
    ] * 2
    other = gateway.new_wiki()
    assert other.anonymous().get("/Home?" + share(wiki, "Home").split("?")[1]).status_code == 404


def test_the_operator_can_forbid_them(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    link = share(wiki, "Home")
    gateway.configure(tables="[sharing]\nlinks = false")
    assert gateway.reload() is None
    assert wiki.anonymous().get(link).status_code == 404
    assert "switched share links off" in gateway.refused("share", wiki.slug, "Home")
