"""The supervisor: workers start, stop and die without visitors noticing."""

import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from harness.gateway import EDITOR, Gateway
from harness.machine import is_gone, wait_for
from harness.visitor import Visitor

#: A page that only a worker can answer.
UNCACHED = "/-/changelog"


def test_a_wiki_wakes_on_its_first_request_and_sleeps_when_idle(make_gateway):
    gateway = make_gateway(tables="[workers]\nidle_seconds = 1").start()
    wiki = gateway.new_wiki()
    client = wiki.sign_in(EDITOR)
    assert wiki.workers() == []
    for _ in range(2):
        assert client.get(UNCACHED).status_code == 200
        wait_for(lambda: len(gateway.descendants()) == 1, "the worker and its children to stop")
    gateway.flush_log()
    assert len(gateway.events("worker started")) == 2


def test_the_least_recently_used_wiki_gives_way(make_gateway):
    gateway = make_gateway(tables="[workers]\nmax_awake = 2").start()
    a, b, c = wikis = [gateway.new_wiki("--visibility", "public") for _ in range(3)]
    for wiki in (a, b, a, c):
        assert wiki.anonymous().get(UNCACHED).status_code == 200
    wait_for(lambda: [bool(wiki.workers()) for wiki in wikis] == [True, False, True], "b to sleep")

    def save(n):
        return clients[n % 3].save(f"Page{n}", "text").status_code

    clients = [wiki.sign_in(EDITOR) for wiki in wikis]
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(save, range(18))) == {302}
    assert [len(wiki.git("ls-files").split()) for wiki in wikis] == [7, 7, 7]


def test_a_busy_wiki_gets_more_workers_up_to_the_limit(make_gateway):
    gateway = make_gateway(tables="[workers]\nper_wiki = 2\ntimeout_seconds = 20").start()
    wiki = gateway.new_wiki("--visibility", "public")
    client = wiki.anonymous()
    client.get("/")
    (stuck,) = wiki.workers()
    stuck.suspend()
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda _: client.get(UNCACHED).status_code, range(8)))
    assert sorted(statuses) == [200] * 7 + [504]
    gateway.flush_log()
    assert len(gateway.events("worker started")) == 2
    wait_for(lambda: is_gone(stuck), "the stuck worker to be killed")


def test_a_wiki_that_loses_its_first_worker_gets_another_of_full_priority(wiki):
    client = wiki.bearer()
    client.get("/")
    (first,) = wiki.workers()
    priority = first.nice()
    first.suspend()
    with ThreadPoolExecutor() as pool:
        reads = [pool.submit(client.get, UNCACHED) for _ in range(2)]
        wait_for(lambda: any(read.done() for read in reads), "a second worker")
        first.kill()

    def has_one():
        assert client.get(UNCACHED).is_success
        return [one for one in wiki.workers() if one != first and one.nice() == priority]

    wait_for(has_one, "a worker of full priority")


@pytest.mark.parametrize("victim", ["worker", "launcher"])
def test_a_killed_process_costs_the_next_visitor_no_error(gateway, wiki, victim):
    client = wiki.sign_in(EDITOR)
    for visit, status in [
        (lambda: client.get(UNCACHED), 200),
        (lambda: client.save("Page", "text"), 302),
        (lambda: client.send_form("/Page/delete"), 302),
    ]:
        # A worker outlasts its launcher by a moment. If it answered the last visit, none runs now.
        client.get(UNCACHED)
        (worker,) = wiki.workers()
        family = [worker, *worker.children()]
        (worker if victim == "worker" else gateway.launcher()).kill()
        assert visit().status_code == status
        wait_for(lambda family=family: all(map(is_gone, family)), "its children to die")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT, "with launcher"])
def test_no_process_outlives_the_gateway(make_gateway, how):
    gateway = make_gateway().start()
    wikis = [gateway.new_wiki() for _ in range(2)]
    for wiki in wikis:
        wiki.bearer().get("/")
    processes = gateway.descendants()
    assert len(processes) > 3
    wikis[0].workers()[0].suspend()
    if how == "with launcher":
        gateway.launcher().kill()
    gateway.stop(signal.SIGKILL if how == "with launcher" else how)
    wait_for(lambda: all(map(is_gone, processes)), "every process to end")


def test_a_worker_refuses_a_request_without_its_secret(wiki):
    wiki.bearer().get("/")
    (worker,) = wiki.workers()
    (path,) = {connection.laddr for connection in worker.net_connections("unix")} - {""}
    assert worker.net_connections("inet") == []
    forged = {
        "x-otterwiki-name": "x",
        "x-otterwiki-email": "x@x",
        "x-otterwiki-permissions": "READ",
    }
    direct = Visitor("http://worker", transport=httpx.HTTPTransport(uds=path), headers=forged)
    for secret in [{}, {"x-ottergate-secret": ""}, {"x-ottergate-secret": "guess"}]:
        response = direct.get("/", headers=secret)
        assert (response.status_code, response.text) == (403, "")


def test_a_worker_inherits_nothing_from_the_gateways_environment(make_gateway):
    env = {"SERVER_NAME": "leak.example", "HTML_EXTRA_BODY": "leak", "PYTHONPATH": "/leak"}
    wiki = make_gateway(env=env).start().new_wiki()
    assert "leak" not in wiki.bearer().get("/").text
    (worker,) = wiki.workers()
    assert not any("leak" in str(process.environ()) for process in [worker, *worker.children()])


@pytest.mark.one_machine
def test_a_wiki_that_cannot_start_backs_off_and_leaves_others_alone(gateway, wiki):
    client, healthy = wiki.bearer(), gateway.new_wiki()
    (wiki.folder / "wiki.db").write_bytes(b"not a database" * 100)
    responses = [client.get("/") for _ in range(12)]
    assert {response.status_code for response in responses} == {503}
    assert all(int(response.headers["retry-after"]) > 0 for response in responses)
    assert healthy.bearer().get("/").status_code == 200
    gateway.flush_log()
    assert len([e for e in gateway.events("worker started") if e["wiki"] == wiki.slug]) < 8
    assert "not a database" in gateway.log()

    (wiki.folder / "wiki.db").unlink()
    wait_for(lambda: client.get("/").status_code == 200, "the wiki to start again")


def test_a_data_folder_may_have_a_long_and_odd_path(tmp_path):
    folder = tmp_path / ("a b?c%41#ü" + "x" * 120)
    folder.mkdir()
    gateway = Gateway(folder).start()
    try:
        wiki = gateway.new_wiki()
        assert wiki.bearer().save("Page", "text").status_code == 302
        assert (wiki.folder / "wiki.db").exists()
    finally:
        gateway.stop()
