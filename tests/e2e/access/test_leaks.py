"""Secret words are planted under random rules, and every way in is searched for them."""

import base64
import json
import os
import random
import re
import subprocess

import pytest

from harness.agents import Clone, rpc
from harness.embeddings import embedder
from harness.gateway import OWNER, PEOPLE
from harness.machine import wait_for
from harness.upstreams import otterwiki_routes

SEEDS = os.environ.get("LEAK_SEEDS", "1").split()
TABLES = '[mcp]\nwidget = true\n[embeddings]\nmodel = "wordllama"\n'
GUESSED = "Vault/Guess"


class Plot:
    """A wiki, and the words that each of its rules hides."""

    def __init__(self, gateway, seed):
        self.dice, self.gateway = random.Random(seed), gateway
        self.wiki = wiki = gateway.new_wiki("--semantic-search", "on")
        self.people, self.owner, self.words, self.readers = PEOPLE[4:7], wiki.api(), {}, {}
        self.outsider = self.dice.choice(self.people)
        for who in self.people:
            gateway.cli("grant", wiki.slug, who, "editor")
        included = "{{include|src=/Vault/Guess}}\n\n{{PageIndex|src=*}}\n\n{{AttachmentList}}"
        wiki.commit({"open.md": f"common [[Vault/Guess]]\n\n{included}", "open/a.txt": "common"})
        for number, above in enumerate(["", "open/", "deep/er/", None]):
            words = self.words[number] = []
            path = "vault" if above is None else above + self.word(words)
            others = [who for who in self.people if who != self.outsider]
            self.readers[number] = (path, self.dice.sample(others, self.dice.randrange(3)))
            self.plant(path, words)
            spelling = self.dice.choice([str.upper, str.title, "/{}/".format, "{}.md".format])
            gateway.cli("protect", wiki.slug, spelling(path), "--readers", *self.readers[number][1])
        for number in self.dice.sample(range(3), 2):
            (path, readers), new = self.readers[number], self.word(self.words[number])
            self.owner.post(f"/pages/{path}/rename", json={"new_path": new}).raise_for_status()
            self.readers[number] = (new, readers)
            self.plant(new, self.words[number])
        self.prefer()

    def word(self, words):
        words.append("".join(self.dice.choices("bcdfghjklmnpqrstvwxz", k=12)))
        return words[-1]

    def plant(self, path, words):
        wiki, word = self.wiki, lambda: self.word(words)
        text = f"---\ntags: [{word()}]\n---\n# {word()}\ncommon {word()} [[Open]]"
        wiki.commit({f"{path}.md": text, f"{path}/{word()}.txt": word()}, word())
        wiki.commit({f"{path}/guess.md": word(), "mixed.md": str(len(words)) + path[:1]}, word())
        wiki.git("switch", "--create", branch := word())
        wiki.commit({f"{path}/{word()}.md": f"common {word()}"}, word())
        wiki.git("switch", "main")
        wiki.commit({"open/more.md": f"common {self.dice.random()}"})
        wiki.git("merge", "--no-edit", branch)

    def prefer(self):
        path, browser = self.readers[0][0], self.wiki.sign_in(OWNER)
        assert browser.send_form(f"/{path}/draft", content=self.word(self.words[0])).is_success
        assert browser.get("/-/index").is_success
        menu = [
            {"link": path, "title": self.word(self.words[0])},
            {"link": "Open", "title": "Kept"},
        ]
        self.wiki.set_preferences(SIDEBAR_CUSTOM_MENU=json.dumps(menu), HOME_PAGE=path)


def in_the_browser(plot, who):
    wiki, browser = plot.wiki, plot.wiki.sign_in(who)
    log = wiki.api(wiki.token("--user", who)).get("/changelog").json()
    revisions = [*re.findall(r"[0-9a-f]{40}", json.dumps(log))[:2], wiki.git("rev-parse", "HEAD")]
    seen, routes = [], otterwiki_routes(plot.gateway.folder)
    assert len(routes) > 50
    for route in routes:
        for page in ("Open", GUESSED):
            for revision in revisions if "rev" in route else [""]:
                known = {"path": page, "pagepath": page, "query": "common", "filename": "a.txt"}

                def value(found, known=known, revision=revision):
                    return revision[:6] if "rev" in found[1] else known.get(found[1], "1")

                answer = browser.get(re.sub(r"<(?:\w+:)?(\w+)>", value, route))
                seen.append(f"{answer.headers}{answer.text}")
    for path, fields in [
        ("/-/search", {"query": ".", "is_regexp": "y"}),
        ("/Open/preview", {"content": "{{include|src=/Vault/Guess}}\n\n{{PageIndex|src=*}}"}),
        ("/-/housekeeping", {"task": "emptypages"}),
        ("/-/housekeeping", {"task": "brokenwikilinks"}),
    ]:
        seen.append(browser.send_form(path, **fields).text)
    assert "Kept" in browser.get("/Open").text
    return seen


def by_program(plot, token):
    wiki, agent, seen = plot.wiki, plot.wiki.bearer(token), []
    asked = {"query": "common", "q": "common", "n": 100, "filename": "a.txt", "html": "true"}
    shown = rpc(agent, "tools/call", {"name": "show_note", "arguments": {"path": "Open"}}).json()
    clients = [wiki.api(token), wiki.api(shown["result"]["_meta"]["widgetToken"])]
    for page in ("Open", GUESSED, "Vault"):
        for route, methods in agent.get("/api/v1/openapi.json").json()["paths"].items():
            address = re.sub(
                r"{\w+}", "1", route.replace("{path}", page).replace("{filename}", "a.txt")
            )
            seen += [one.get(address, params=asked).text for one in clients if "get" in methods]
            if page != "Open":
                body = {"content": "x", "new_path": "Taken", "old_string": "a", "new_string": "b"}
                seen += [clients[0].request(one, address, json=body).text for one in methods]
        for one in rpc(agent, "tools/list").json()["result"]["tools"]:
            names = one["inputSchema"].get("properties", {})
            known = asked | {"path": page, "id": page, "paths": [page]}
            if page != "Open" or one["annotations"]["readOnlyHint"]:
                arguments = {name: known[name] for name in names if name in known}
                call = {"name": one["name"], "arguments": arguments}
                seen.append(rpc(agent, "tools/call", call).text)
    for encoded in re.findall(r'"content":"([\w+/=]{8,})"', "".join(seen)):
        seen.append(str(base64.b64decode(encoded + "===")))
    assert "common" in clients[0].get("/semantic-search?q=common").text
    command = ["git", "cat-file", "--batch-all-objects", "--batch"]
    clone = Clone(wiki, token)
    clone.git("fsck", "--strict")
    return [*seen, str(subprocess.run(command, cwd=clone.path, capture_output=True).stdout)]


def found(plot, seen):
    text = "".join(seen).lower()
    return {number for number, words in plot.words.items() if any(one in text for one in words)}


@pytest.mark.parametrize("seed", SEEDS)
def test_no_way_in_tells_an_outsider_a_secret_word(make_gateway, seed):
    with embedder() as endpoint:
        gateway = make_gateway(tables=TABLES, env=endpoint.env).start()
        plot = Plot(gateway, seed)
        wiki, search = plot.wiki, "/semantic-search?q=common"
        wait_for(lambda: "warnings" not in plot.owner.get(search).json(), "the vectors")
        head, token = wiki.git("rev-parse", "HEAD"), wiki.token("--user", plot.outsider)
        assert found(plot, in_the_browser(plot, plot.outsider)) == set()
        assert found(plot, by_program(plot, token)) == set()
        assert wiki.git("rev-parse", "HEAD") == head
        files = [one for one in (gateway.data / "run/excerpts").rglob("*") if one.is_file()]
        assert found(plot, [f"{one}{one.read_bytes()}" for one in files]) == set()

        for who in plot.people:
            theirs = {number for number, (_, all) in plot.readers.items() if who in all}
            history = Clone(wiki, wiki.token("--user", who)).git("log", "--patch", "--stat")
            assert found(plot, [history]) == theirs
        gateway.cli("unprotect", wiki.slug, plot.readers[1][0])
        assert found(plot, in_the_browser(plot, plot.outsider)) == {1}
        assert found(plot, by_program(plot, token)) == {1}
