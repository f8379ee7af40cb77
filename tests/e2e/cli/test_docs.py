"""A program that follows the user docs keeps working: today's docs, and those of each release."""

import json
import re
import shutil
import tomllib

import pytest
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec

from harness.docs import blocks, commands, documented_names, offered_names, read_pages
from harness.embeddings import embedder
from harness.engines import PASSWORD, Platform
from harness.gateway import Gateway, Wiki
from harness.machine import ROOT, free_port
from harness.peers import provider_table
from harness.released import RELEASES, with_every_tool
from harness.repositories import git
from harness.terminal import Terminal

PAGES = read_pages(ROOT)
ANN, BO = "ann@example.com", "bo@example.com"
AUTH = 'dev_mode = true\npasskeys = true\nallow = ["domain:example.com"]'

#: What is done with a block of each language.
LANGUAGES = {
    "sh": "Its commands are run.",
    "toml": "It is loaded as a config.",
    "mermaid": "Nothing: it is a diagram.",
    "python": "Nothing: it is a part of a webhook's receiver. test_notices.py uses its library.",
}
#: The docs' ways to start the program, each of which becomes `ottergate`.
LAUNCHES = re.compile(
    r"^(cargo run --release --|target/release/ottergate|sudo -u ottergate ottergate"
    r"|docker compose exec ottergate ottergate) "
)
PROGRAMS = ["curl", "git", "flock"]
RUN = re.compile(rf"(ottergate|{'|'.join(PROGRAMS)}) |(export )?\w+=\S+$|\w+=\$\(ottergate ")
#: The commands that are not run, and why.
SKIPPED = {
    r"sudo (apt|systemctl|install|useradd) ": "It changes the machine.",
    r"docker compose up |mkdir config && cp deploy/": "It is for Docker.",
    r"cargo build |deploy/debian/build$": "It builds the program.",
    r"tests/(run|benchmark)\b": "It runs the tests or the benchmarks.",
    r"pip install |OTTERWIKI_SETTINGS=\S+ gunicorn ": "test_transfer.py runs an export.",
    r"claude mcp add ": "It needs Claude Code. test_oauth_clients.py connects other clients.",
}


def is_skipped(command):
    return any(re.match(pattern, command) for pattern in SKIPPED)


def examples(page):
    found = [LAUNCHES.sub("ottergate ", command) for command in commands(PAGES[page])]
    return [command for command in found if not is_skipped(command)]


def configs(page):
    return [block.text for block in blocks(PAGES[page]) if block.language == "toml"]


def test_every_example_is_run_or_has_a_reason_not_to_be():
    for page, text in PAGES.items():
        assert {block.language for block in blocks(text)} <= set(LANGUAGES), page
        assert [command for command in examples(page) if not RUN.match(command)] == [], page
    every_command = [command for text in PAGES.values() for command in commands(text)]
    for pattern in SKIPPED:
        assert any(re.match(pattern, command) for command in every_command), pattern
    for page, words in PREPARATIONS:
        assert any(words in command for command in examples(page)), (page, words)


#: What a page takes for granted, or tells its reader to do between two commands.
PREPARATIONS = {}


def before(page, words):
    """Has a function called before each command of the page that has these words in it."""

    def register(prepare):
        PREPARATIONS[page, words] = prepare
        return prepare

    return register


@before("README.md", "ottergate dev")
def start_from_nothing_on_a_free_port(gateway, terminal):
    gateway.config.unlink()
    terminal.stand_ins["ottergate dev"] = f"ottergate dev --port {gateway.port}"


@before("docs/passkeys.md", "ottergate init")
def have_no_config(gateway, terminal):
    gateway.config.unlink()
    terminal.env["OTTERGATE_LISTEN"] = f"127.0.0.1:{gateway.port}"


@before("docs/api.md", "-X PATCH")
def read_the_revision(gateway, terminal):
    terminal.stand_ins["79a8291"] = json.loads(terminal.output)["revision"][:7]


@before("docs/api.md", "/batch")
def write_of_falcon(gateway, terminal):
    Wiki(gateway, "demo").commit({"notes/plan.md": "Falcon flies in May."})


@before("docs/data.md", "wiki import")
def have_an_otterwiki(gateway, terminal):
    make_repository(gateway.folder / "srv/otterwiki/app-data/repository", "main")


def make_repository(folder, branch):
    folder.mkdir(parents=True)
    (folder / "home.md").write_text("# Home\n")
    git(folder, "init", "--initial-branch", branch)
    git(folder, "add", "--all")
    git(folder, "commit", "--message", "Begin")


@before("docs/data.md", "ottergate backup")
def have_a_service_account(gateway, terminal):
    gateway.cli("user", "add", "backup-bot@example.com")
    gateway.cli("grant", "handbook", "backup-bot@example.com", "viewer")
    gateway.cli("token", "create", "handbook", "--user", "backup-bot@example.com")


@before("docs/data.md", "ottergate restore")
def lose_the_data(gateway, terminal):
    shutil.rmtree(gateway.data)


@before("docs/gateways.md", "ottergate backup")
def have_one_machine(gateway, terminal):
    gateway.cli("wiki", "create", "handbook", "--owner", ANN)
    shutil.copy(gateway.config, gateway.folder / "one-machine.toml")


@before("docs/gateways.md", "ottergate restore")
def have_a_database_and_a_bucket(gateway, terminal):
    gateway.configure('data_dir = "cache"', AUTH)
    gateway.config.rename(gateway.folder / "gateways.toml")
    terminal.env |= Platform().env()


@before("docs/git.md", "git push")
def enter_a_repository_of_ones_own(gateway, terminal):
    terminal.folder = gateway.folder / "own"
    make_repository(terminal.folder, "master")


@before("docs/git.md", "signed-in.git")
def remove_the_first_clone(gateway, terminal):
    terminal.folder = gateway.folder
    shutil.rmtree(gateway.folder / "demo")


@before("docs/leaving.md", "user disable")
def have_a_colleague(gateway, terminal):
    gateway.cli("user", "add", BO)
    gateway.cli("grant", "handbook", BO, "editor")


@before("docs/mirror.md", "git clone")
def let_the_mirror_diverge(gateway, terminal):
    wiki, remote = Wiki(gateway, "handbook"), gateway.folder / "remote.git"
    git(gateway.folder, "clone", wiki.repo, remote)
    (remote / "theirs.md").write_text("Theirs")
    git(remote, "add", "--all")
    git(remote, "commit", "--message", "Theirs")
    wiki.commit({"ours.md": "Ours"})


@before("docs/protection.md", "--readers team:hr")
def have_teams_and_renamed_folders(gateway, terminal):
    for team in ("hr", "legal"):
        gateway.cli("team", "create", team, ANN)
    wiki = Wiki(gateway.start(), "handbook")
    wiki.commit({"holidays.md": "In May.", "salaries/ann.md": "Much.", "old-name/bo.md": "More."})
    api = wiki.api()
    for old, new in [("Salaries", "Pay"), ("OLD-NAME", "New")]:
        gateway.cli("protect", "handbook", old)
        api.post(f"/pages/{old}/rename", json={"new_path": new}).raise_for_status()


@before("docs/mcp.md", "--agent-instructions")
def write_the_instructions(gateway, terminal):
    Wiki(gateway, "handbook").commit({"agents.md": "Be brief."})


@before("docs/semantic-search.md", "--semantic-search on")
def have_an_endpoint(gateway, terminal):
    endpoint = terminal.servers.enter_context(embedder())
    gateway.env |= endpoint.env
    terminal.env |= endpoint.env
    (example,) = configs("docs/semantic-search.md")
    gateway.configure(auth=AUTH, tables=example.replace("http://127.0.0.1:11434", endpoint.url))


@before("docs/sign-in.md", "group.company")
def have_a_provider(gateway, terminal):
    keys = {"kind": "oidc", "issuer": f"http://127.0.0.1:{free_port()}", "client_id": "wiki"}
    gateway.configure(auth=AUTH, tables=provider_table(gateway.folder, "company", **keys))


@before("docs/writes.md", "flock")
def fix_a_typo(gateway, terminal):
    (Wiki(gateway, "demo").repo / "home.md").write_text("# Home\n")


def wikis_taken_for_granted(page):
    """Those that the page's commands use and do not make."""
    text = "\n".join(examples(page))
    made = re.findall(r'(?:wiki create|wiki import|wiki rename \w+|"slug":) "?(\w+)', text)
    return set(re.findall(r"\b(demo|handbook|notes)\b", text)) - set(made)


@pytest.mark.one_machine
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_a_pages_commands_work_in_the_order_shown(make_gateway, page):
    gateway = make_gateway(auth=AUTH)
    for slug in wikis_taken_for_granted(page):
        gateway.cli("wiki", "create", slug, "--owner", ANN)
    terminal = Terminal(gateway, PROGRAMS)
    with terminal.servers:
        for command in examples(page):
            assert RUN.match(command), command
            for (its_page, words), prepare in PREPARATIONS.items():
                if its_page == page and words in command:
                    prepare(gateway, terminal)
            if command.startswith(("curl ", "git ")) and not gateway.process:
                gateway.start()
            if command in ("ottergate serve", "ottergate dev"):
                terminal.serve(command)
            else:
                terminal.run(command)


def as_whole_config(page, text):
    """Adds what the page says that its example goes with."""
    if page == "docs/providers/recipes.md":
        keys = tomllib.loads(text)
        lines = configs("docs/providers/oidc.md")[0].splitlines(keepends=True)
        text = "".join(line for line in lines if line.split()[0] not in keys) + text
    if 'provider = "workos"' in text:
        text += configs("docs/providers/workos.md")[0]
    if "public_url" not in tomllib.loads(text):
        text = f'public_url = "https://wiki.example.com"\n{text}'
    return text


def write_files_named_in(text, folder):
    for name in re.findall(r'_file = "(.*?)"', text):
        (folder / name).parent.mkdir(exist_ok=True)
        if name.endswith(".p8"):
            key = ec.generate_private_key(ec.SECP256R1())
            form = pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()
            (folder / name).write_bytes(key.private_bytes(*form))
        elif name == "database-password":
            (folder / name).write_text(PASSWORD)
        else:
            (folder / name).write_text(f"a-secret-that-is-long-enough-in-{name}")
    for name in ("custom", "plugins/redlinks"):
        (folder / name).mkdir(parents=True, exist_ok=True)


@pytest.mark.parametrize("page", [page for page in PAGES if configs(page)])
def test_a_pages_configs_load(make_gateway, page):
    for example in configs(page):
        with_optional_keys = re.sub(r"^# (\w+ = )", r"\1", example, flags=re.MULTILINE)
        for text in {example, with_optional_keys}:
            # The variables of a platform take the place of the example's database and bucket.
            gateway = make_gateway(
                platform=bool({"database", "storage"} & set(tomllib.loads(text)))
            )
            gateway.config.write_text(as_whole_config(page, text))
            write_files_named_in(gateway.config.read_text(), gateway.folder)
            # It reads the whole config, and calls none of the other servers in it.
            assert gateway.listing("wiki", "list") == []


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), tables=with_every_tool()).start()
    try:
        return offered_names(gateway)
    finally:
        gateway.stop()


def assert_offered(names, offered):
    assert [name for name in names if offered.isdisjoint(name.split(" | "))] == []
    # A list that was read wrongly would otherwise pass by being short.
    for start in ("ottergate ", "GET /api/v1/", "POST /api/wikis", "tool "):
        assert sum(name.startswith(start) for name in names) > 5, start


def test_every_name_in_the_docs_is_offered(offered):
    assert_offered(documented_names(ROOT), offered)


def test_every_name_in_a_releases_docs_is_still_offered(offered):
    assert (RELEASES[-1] / "documented.txt").exists()
    for file in ROOT.glob("tests/released/*/documented.txt"):
        assert_offered(file.read_text().splitlines(), offered)
