"""Semantic search, with a real model."""

import re
import threading

import jsonschema
import pytest

from harness.agents import Clone, tool, tool_names
from harness.embeddings import KEY, embedder
from harness.gateway import EDITOR, OWNER, STRANGER, Gateway
from harness.machine import small_disk, wait_for

MODEL = '[embeddings]\nmodel = "wordllama"\n'
#: Waiting for pages to be embedded takes many searches.
UNLIMITED = "[limits]\nsemantic_searches_per_minute = 999999\n"
#: Each with a question that has none of its words.
PAGES = {
    "Garage": ("Automobile engines need fresh oil, tyres, brakes.", "how do I fix my car?"),
    "Clinic": (
        "Physicians treat influenza with rest, medicine, fluids.",
        "I feel sick, which doctor?",
    ),
    "Kitchen": ("Knead flour, yeast, water; put dough into hot ovens.", "how is bread baked?"),
    "Payroll": (
        "Wages are transferred monthly; staff receive earnings.",
        "when do I get my salary?",
    ),
    "Kennel": ("Puppies, hounds, terriers require daily walks.", "looking after a dog"),
    "Abroad": ("Book airline tickets, hotels; carry passports.", "planning my flight for vacation"),
}


@pytest.fixture(scope="module")
def running_endpoint():
    with embedder() as server:
        yield server


@pytest.fixture
def endpoint(running_endpoint):
    yield running_endpoint
    running_endpoint.fault, running_endpoint.dimensions = lambda _: None, 256
    running_endpoint.headers = []
    running_endpoint.is_open.set()


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, running_endpoint):
    folder = tmp_path_factory.mktemp("gateway")
    gateway = Gateway(folder, tables=UNLIMITED + MODEL, env=running_endpoint.env)
    yield gateway.start()
    gateway.stop()
    assert KEY not in gateway.log()


@pytest.fixture
def wiki(gateway, endpoint):
    wiki = gateway.new_wiki("--semantic-search", "on")
    wiki.client = wiki.api()
    yield wiki
    gateway.cli("wiki", "set", wiki.slug, "--semantic-search", "off")


def search(wiki, query, **more):
    return wiki.client.get("/semantic-search", params={"q": query, **more})


def settled(wiki, query="anything", **more):
    """The results, once nothing waits to be embedded."""

    def whole():
        found = search(wiki, query, **more).json()
        return "yet" not in str(found.get("warnings")) and found

    return wait_for(whole, "the pages to be embedded")


def embedded(endpoint):
    """The passages since the last call. No query has a line break."""
    texts = [text for batch in endpoint.seen for text in batch if "\n" in text]
    endpoint.seen.clear()
    return texts


def test_one_search_ranks_by_words_and_meaning(wiki, endpoint):
    wiki.commit({f"{name.lower()}.md": text for name, (text, _) in PAGES.items()})
    wiki.commit({"parts/wheel.md": "Part XJ-9000 of the cart."})
    settled(wiki)

    def paths(query, **more):
        found = wiki.client.get("/search", params={"q": query, **more}).json()
        return [hit["path"] for hit in found["results"]], found.get("warnings")

    assert paths(PAGES["Kitchen"][1])[0][0] == "Kitchen"
    assert paths("XJ-9000")[0][0] == "Parts/Wheel"
    assert paths("dog", folder="Parts") == (["Parts/Wheel"], None)
    assert paths('"dog"') == ([], None)
    endpoint.fault = lambda _: 500
    found, warnings = paths("flour")
    assert found == ["Kitchen"]
    assert "by words alone" in warnings[0]


def test_a_question_finds_a_page_that_has_none_of_its_words(gateway, wiki, endpoint):
    wiki.commit({f"{name.lower()}.md": f"# Notes\n\n{text}\n" for name, (text, _) in PAGES.items()})
    agent = wiki.bearer()
    for name, (text, question) in PAGES.items():
        words = [set(re.findall(r"\w+", one.lower())) for one in (f"{name} Notes {text}", question)]
        assert not words[0] & words[1]
        found = settled(wiki, question)
        best = found["results"][0]
        assert (best["path"], best["text"], best["section_path"]) == (name, text, ["Notes"])
        assert tool(agent, "semantic_search", query=question) == found
    distances = [one["distance"] for one in found["results"]]
    assert (distances, found["total"]) == (sorted(distances), 5)
    route = wiki.client.get("/openapi.json").json()["paths"]["/semantic-search"]["get"]
    jsonschema.validate(found, route["responses"]["200"]["content"]["application/json"]["schema"])
    assert "wordllama gives vectors of 256 dimensions" in gateway.cli("check")
    assert wiki.workers() == []


def test_only_text_that_changed_is_embedded_again_and_a_deleted_page_is_gone(wiki, endpoint):
    sections = [f"## Part {number}\nOtters eat {number} fish.\n" for number in range(40)]
    settled(wiki)
    embedded(endpoint)
    made = wiki.client.put("/pages/Long", json={"content": "".join(sections)}).json()
    # With no search to prompt it.
    wait_for(lambda: [len(batch) for batch in endpoint.seen] == [32, 8], "two batches")
    assert len(settled(wiki, "otters", n=30, max_chunks_per_page=30)["results"]) == 30
    assert [one["path"] for one in settled(wiki, "otters fish")["results"]].count("Long") == 2
    embedded(endpoint)

    edit = {"revision": made["revision"], "old_string": "eat 7 fish", "new_string": "sleep"}
    assert wiki.client.patch("/pages/Long", json=edit).is_success
    assert wiki.client.post("/pages/Long/rename", json={"new_path": "Moved"}).is_success
    assert settled(wiki, "otters sleep")["results"][0]["path"] == "Moved"
    assert embedded(endpoint) == ["Part 7\nOtters sleep."]
    assert wiki.sign_in(EDITOR).save("Saved", "# A\nBy browser").status_code == 302
    Clone(wiki).commit({"pushed.md": "\ufeff# B\r\nBy git\r\n"}).push()
    wiki.gateway.restart()
    settled(wiki)
    assert set(embedded(endpoint)) == {"A\nBy browser", "B\nBy git"}

    # The endpoint takes no passage, so nothing in the background can have cleaned up.
    endpoint.fault = lambda texts: 503 if "\n" in texts[0] else None
    wiki.git("rm", "moved.md")
    wiki.commit({"saved.md": "# A\nOther words"})
    found = search(wiki, "otters by browser", n=100, max_chunks_per_page=100).json()
    assert {one["path"] for one in found["results"]} == {"Home", "Pushed"}
    assert found["warnings"] == ["Passages that are not embedded yet: 1. Ask again soon."]


def test_another_model_or_a_damaged_file_has_everything_embedded_again(gateway, wiki, endpoint):
    wiki.commit({"home.md": "# Home\nText"})
    before = settled(wiki)["results"]

    def rename_the_model():
        gateway.configure(tables=UNLIMITED + MODEL.replace("wordllama", "second"))
        assert gateway.reload() is None

    def damage():
        (wiki_id,) = (wiki.folder / "id").read_text().split()
        (gateway.indexes / wiki_id / "vectors.db").write_text("damaged " * 999)

    def ask():
        gateway.cli("wiki", "embed", wiki.slug)
        wait_for(lambda: endpoint.seen, "the server to notice")

    assert "semantic search is off" in gateway.refused("wiki", "embed", gateway.new_wiki().slug)
    for change in (rename_the_model, damage, ask, lambda: setattr(endpoint, "dimensions", 128)):
        embedded(endpoint)
        change()
        assert [one["text"] for one in settled(wiki)["results"]] == [before[0]["text"]]
        # PostgreSQL has the vectors too.
        is_spared = gateway.platform and change is damage
        assert set(embedded(endpoint)) == (set() if is_spared else {"Home\nText"})


def test_an_endpoint_that_is_down_blocks_no_write_and_a_search_says_so(wiki, endpoint):
    settled(wiki)
    endpoint.is_open.clear()
    for number in range(3):
        assert wiki.client.put(f"/pages/P{number}", json={"content": "Sailing boats"}).is_success
    assert wiki.sign_in(EDITOR).save("Saved", "text").status_code == 302

    for status, cause in [(401, "answered 401 Unauthorized"), (200, "did not send one vector")]:
        endpoint.fault = lambda _, status=status: status
        endpoint.is_open.set()
        refused = search(wiki, "ships")
        assert (refused.status_code, "retry-after" in refused.headers) == (503, True)
        assert f"The embeddings endpoint {cause}" in refused.json()["error"]
        assert cause in tool(wiki.bearer(), "semantic_search", query="ships")
        assert cause in wiki.gateway.refused("check")
    assert endpoint.url not in refused.text

    # One text that it will not take holds up no other.
    wiki.commit({"poison.md": "poison"})
    endpoint.fault = lambda texts: 400 if any(one.startswith("po") for one in texts) else None
    found = settled(wiki, "ships")
    assert {one["path"] for one in found["results"][:3]} == {"P0", "P1", "P2"}
    assert found["warnings"] == ["Passages that the endpoint would not embed: 1."]
    wiki.gateway.flush_log()
    (line, *_) = wiki.gateway.events("a passage was not embedded")
    assert line["file"] == "poison.md"
    assert line["error"].endswith("400 Bad Request, and said: it is not for … today")
    endpoint.fault = lambda _: None
    wait_for(lambda: "warnings" not in settled(wiki), "it to be tried again")


def test_a_passage_that_is_too_long_for_the_model_is_embedded_in_parts(wiki, endpoint):
    endpoint.fault = lambda texts: 500 if max(map(len, texts)) > 200 else None
    text = "The meeting was opened. " * 10 + PAGES["Kitchen"][0] * 10
    wiki.commit({"long.md": text, "other.md": "The meeting was opened about a kitchen table."})
    found = settled(wiki, PAGES["Kitchen"][1])
    assert (found["results"][0]["text"], "warnings" in found) == (text, False)
    sent = "".join(one for batch in endpoint.seen for one in batch)
    assert (sent.count("opened"), sent.count("ovens")) >= (11, 10)


def test_batches_that_time_out_are_made_smaller(make_gateway, endpoint):
    gateway = make_gateway(tables=f"{UNLIMITED}{MODEL}timeout_seconds = 1", env=endpoint.env)
    wiki, done = gateway.new_wiki("--semantic-search", "on"), threading.Event()
    wiki.commit({f"p{number}.md": f"# P\n{number} otters" for number in range(8)})
    endpoint.fault = lambda texts: len(texts) > 3 and done.wait(60) and 503
    gateway.start()
    wiki.client = wiki.api()
    assert settled(wiki, "otters", n=8)["total"] == 8
    done.set()


def test_retry_after_is_obeyed(make_gateway, endpoint):
    gateway, asked = make_gateway(tables=UNLIMITED + MODEL, env=endpoint.env), []
    wiki = gateway.new_wiki("--semantic-search", "on")
    endpoint.fault = lambda texts: asked.append(texts) or 429
    endpoint.headers = [("Retry-After", "3000")]
    gateway.start()
    wiki.client = wiki.api()
    wait_for(lambda: gateway.events("pages were not embedded"), "the first refusal")
    assert wiki.client.put("/pages/New", json={"content": "text"}).is_success
    gateway.cli("wiki", "embed", wiki.slug)
    wait_for(lambda: gateway.events("pages were not embedded")[1:], "another run")
    refused = search(wiki, "words")
    assert (refused.status_code, int(refused.headers["retry-after"]) > 2000) == (503, True)
    assert len(asked) == 1

    endpoint.headers = [("Retry-After", "1")]
    gateway.restart()
    wait_for(lambda: asked[1:], "a refusal")
    endpoint.fault = lambda _: None
    wait_for(lambda: search(wiki, "words").json().get("total"), "the pause to end")


def test_it_is_off_until_the_operator_the_plan_and_an_owner_allow_it(make_gateway, endpoint):
    gateway = make_gateway().start()
    wiki, owner = gateway.new_wiki(), gateway.manager(OWNER)
    wiki.client, agent, settings = wiki.api(), wiki.bearer(), f"/api/wikis/{wiki.slug}/settings"
    switch_on = ["wiki", "set", wiki.slug, "--semantic-search", "on"]
    embedded(endpoint)

    def assert_off(status, cause):
        assert "semantic_search" not in tool_names(agent)
        assert cause in tool(agent, "semantic_search", query="x")
        assert (search(wiki, "x").status_code, endpoint.seen) == (status, [])

    def configure(more=""):
        (gateway.folder / "key").write_text(KEY)
        keys = f'url = "{endpoint.url}/v1/"\napi_key_file = "key"\nquery_prefix = "query:"\n'
        gateway.configure('default_plan = "free"', tables=f"{MODEL}{keys}[plans.free]\n{more}")
        assert gateway.reload() is None

    assert "[embeddings]" in gateway.refused(*switch_on)
    assert_off(404, "none set up")
    configure("semantic_search = false")
    assert "does not include semantic search" in gateway.refused(*switch_on)
    assert owner.patch(settings, json={"semantic_search": True}).status_code == 403
    configure()
    assert_off(404, "An owner can switch it on")
    assert list(gateway.indexes.glob("*/vectors.db")) == []

    page = owner.open(f"/app/wikis/{wiki.slug}/settings")
    assert owner.submit(page, "form:has([name=semantic_search])", semantic_search="true").is_success
    wait_for(lambda: endpoint.seen, "the first page to be embedded")
    assert "semantic_search" in tool_names(agent)
    assert settled(wiki, "words")["total"] > 0
    assert endpoint.seen[-1] == ["query: words"]
    for bad in [{"q": " "}, {"n": 0}, {"n": "many"}, {"q": "x" * 3000}]:
        assert search(wiki, "x", **bad).status_code == 422
    for client, status in [(wiki.anonymous(), 401), (wiki.sign_in(STRANGER), 403)]:
        assert client.get("/api/v1/semantic-search?q=x").status_code == status
    configure("[limits]\nsemantic_searches_per_minute = 2")
    assert 429 in (search(wiki, "x").status_code for _ in range(4))
    configure("semantic_search = false")
    embedded(endpoint)
    assert_off(403, "does not include semantic search")


@pytest.mark.one_machine
def test_no_page_is_split_while_the_disk_is_nearly_full(make_gateway, endpoint):
    gateway = make_gateway(tables=MODEL, env=endpoint.env)
    with small_disk(gateway.data) as (gateway.wrapper, data):
        (data / "filler").write_bytes(bytes(40 << 20))
        wiki = gateway.new_wiki("--semantic-search", "on")
        gateway.start()
        wiki.client = wiki.api()
        assert search(wiki, "welcome").status_code == 507
        assert wiki.client.get("/pages/Home").status_code == 200
        (data / "filler").unlink()
        assert settled(wiki)["results"][0]["path"] == "Home"
        gateway.stop()
