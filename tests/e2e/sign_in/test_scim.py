"""SCIM, by an independent tester and as Entra and Okta send it."""

import httpx2
import pytest
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import check_server

from harness.gateway import EDITOR, OWNER, PEOPLE, Gateway
from harness.oauth import App
from harness.peers import provider_table
from harness.standins import Issuer, attempt
from harness.upstreams import serving
from harness.visitor import Visitor, is_allowed

KEY, API_KEY = "a-scim-key-for-tests", "an-api-key-for-tests"
ENV = {"OTTERGATE_SCIM_KEY": KEY, "OTTERGATE_API_KEY": API_KEY}
CORE, ENTERPRISE = (
    "urn:ietf:params:scim:schemas:core:2.0",
    "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User",
)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), env=ENV)
    yield gateway.start()
    gateway.stop()


class Scim(Visitor):
    def __init__(self, gateway, key=KEY):
        headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/scim+json"}
        super().__init__(f"{gateway.url}/scim/v2", headers=headers)

    def add(self, kind, **attributes):
        made = self.post(f"/{kind}s", json={"schemas": [f"{CORE}:{kind}"]} | attributes)
        assert made.status_code == 201, made.text
        assert made.headers["location"] == made.json()["meta"]["location"]
        return made.json()

    def change(self, resource, *operations):
        request = {"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"]}
        answer = self.patch(resource["meta"]["location"], json=request | {"Operations": operations})
        return answer.raise_for_status().json()

    def find(self, kind, filter, **more):
        return self.get(f"/{kind}s", params={"filter": filter} | more).json()["Resources"]


@pytest.fixture
def scim(gateway):
    return Scim(gateway)


def test_the_scim_tester_finds_no_fault(gateway):
    headers = {"Authorization": f"Bearer {KEY}"}
    with httpx2.Client(base_url=f"{gateway.url}/scim/v2", headers=headers, trust_env=False) as http:
        results = check_server(SyncSCIMClient(http), seed=1)
    faults = [
        (one.title, one.reason) for one in results if one.status.name not in ("SUCCESS", "SKIPPED")
    ]
    assert faults == []
    assert sum(one.status.name == "SUCCESS" for one in results) > 50


def test_only_its_own_key_opens_it_and_that_opens_nothing_else(gateway, wiki, make_gateway):
    session = gateway.sign_in("operator@example.com").session_token()
    for key in ("wrong", API_KEY, wiki.token(), session):
        answer = Scim(gateway, key).post("/Users", json={"userName": "x"})
        assert (answer.status_code, answer.json()["status"]) == (401, "401")
    assert gateway.anonymous().get("/scim/v2/Schemas").status_code == 401
    assert wiki.api(KEY).get("/pages").status_code == 401
    assert Scim(gateway).get(f"{gateway.url}/api/wikis").status_code == 401
    assert Scim(make_gateway().start()).get("/Users").status_code == 404
    assert "internal API key" in make_gateway(env=ENV | {"OTTERGATE_API_KEY": KEY}).refused("check")


@pytest.mark.parametrize(
    ("who", "leave"),
    [
        (
            PEOPLE[4],
            lambda scim, user: scim.change(
                user, {"op": "Replace", "path": "active", "value": "False"}
            ),
        ),
        (
            PEOPLE[5],
            lambda scim, user: scim.change(user, {"op": "replace", "value": {"active": False}}),
        ),
        (
            PEOPLE[6],
            lambda scim, user: scim.put(f"/Users/{user['id']}", json=user | {"active": False}),
        ),
        (PEOPLE[7], lambda scim, user: scim.delete(f"/Users/{user['id']}")),
    ],
    ids=["Entra", "Okta", "PUT", "DELETE"],
)
def test_deactivating_ends_everything_on_the_next_request(gateway, wiki, scim, who, leave):
    gateway.cli("grant", wiki.slug, who, "editor")
    script = gateway.cli("management-token", "create", "--user", who, "--name", "CI")
    clients = [wiki.sign_in(who), wiki.bearer(wiki.token("--user", who))]
    clients.append(wiki.bearer(App(wiki).connect(who)["access_token"]))
    script = Visitor(gateway.url, headers={"Authorization": f"Bearer {script}"})

    def statuses():
        return {one.get("/api/v1/pages").status_code for one in clients} | {
            script.get("/api/wikis").status_code
        }

    user = scim.add(
        "User", userName=f"u-{who}".upper(), emails=[{"value": who.upper(), "primary": True}]
    )
    assert statuses() == {200}
    leave(scim, user)
    assert statuses() == {401}
    visitor = gateway.anonymous()
    assert "disabled" in visitor.submit(visitor.open("/auth/login"), email=who).text
    scim.delete(f"/Users/{user['id']}")
    successor = scim.add("User", userName=who, active=True)
    for active in (False, True):
        scim.change(successor, {"op": "replace", "path": "active", "value": active})
    assert "disabled" in visitor.submit(visitor.open("/auth/login"), email=who).text
    gateway.cli("user", "enable", who)
    assert wiki.sign_in(who).get("/Home").is_success
    assert statuses() == {401}


def test_it_does_not_enable_whom_the_operator_disabled(gateway, scim):
    user = scim.add("User", userName=PEOPLE[8])
    gateway.cli("user", "disable", PEOPLE[8])
    for active in (False, True):
        scim.change(user, {"op": "replace", "path": "active", "value": active})
    assert [
        one["disabled"] for one in gateway.listing("user", "list") if one["email"] == PEOPLE[8]
    ] == [True]


def test_entras_requests_for_a_user(gateway, scim):
    assert scim.find("User", 'userName eq "0c5f3bd4-1c7a-4f0e-9d57-3d3f0c2d7a11"') == []
    extra = {ENTERPRISE: {"department": "Sales"}, "roles": [], "meta": {"resourceType": "User"}}
    name = {"formatted": "Kim Li", "givenName": "Kim", "familyName": "Li"}
    user = scim.add("User", userName="Kim_1", externalId="kim", active=True, name=name, **extra)
    assert scim.post("/Users", json={"userName": "KIM_1"}).json()["scimType"] == "uniqueness"
    changed = scim.change(
        user,
        {"op": "Replace", "path": 'emails[type eq "work"].value', "value": "kim@example.net"},
        {"op": "Replace", "path": "name.familyName", "value": "Lee"},
        {"op": "Add", "path": f"{ENTERPRISE}:manager", "value": "1"},
        {"op": "Add", "path": 'addresses[type eq "work"].country', "value": "SE"},
        {"op": "replace", "value": {"userName": "Kim_2", "name.givenName": "Kym"}},
    )
    assert changed["emails"] == [{"type": "work", "value": "kim@example.net"}]
    for filter in [
        'userName eq "kim_2"',
        'externalId eq "kim"',
        'emails[type eq "work"].value eq "kim@example.net"',
    ]:
        assert scim.find("User", filter) == [changed]
    assert [
        one["name"] for one in gateway.listing("user", "list") if one["email"] == "kim@example.net"
    ] == ["Kym Lee"]

    before = scim.get(f"/Users/{user['id']}").json()
    half = [
        {"op": "replace", "path": "active", "value": False},
        {"op": "remove", "path": "userName"},
    ]
    for body in [{"Operations": half}, {"Operations": [{"op": "move"}]}, {}, []]:
        assert scim.patch(f"/Users/{user['id']}", json=body).status_code == 400
    assert (
        scim.get("/Users", params={"filter": "userName pr"}).json()["scimType"] == "invalidFilter"
    )
    assert Scim(gateway).post("/Users", content=b" " * (5 << 20)).status_code == 413
    assert scim.get(f"/Users/{user['id']}").json() == before


def test_okta_pages_through_users(scim):
    made = [scim.add("User", userName=f"page{number}", password="dropped") for number in range(3)]
    total = scim.get("/Users?count=0").json()["totalResults"]
    page = scim.get(f"/Users?startIndex={total - 2}&count=2").json()
    assert (page["Resources"], page["startIndex"], page["itemsPerPage"]) == (made[:2], total - 2, 2)
    assert "password" not in made[0]


def test_groups_give_and_take_access_at_once(gateway, wiki, scim):
    ids = [{"value": scim.add("User", userName=who)["id"]} for who in PEOPLE[10:12]]
    people = [wiki.sign_in(who) for who in PEOPLE[10:12]]
    gateway.cli("grant", wiki.slug, "group:Site Admins", "viewer")
    group = scim.add("Group", displayName="Site Admins", externalId="g-1", members=[])
    for operation, can_read in [
        (
            {"op": "Add", "path": "members", "value": [one | {"$ref": None} for one in ids]},
            [True, True],
        ),
        ({"op": "Remove", "path": "members", "value": ids[:1]}, [False, True]),
        ({"op": "replace", "path": "members", "value": ids[:1]}, [True, False]),
        ({"op": "add", "path": "members", "value": [ids[1] | {"display": "x"}]}, [True, True]),
        ({"op": "remove", "path": f'members[value eq "{ids[1]["value"]}"]'}, [True, False]),
        ({"op": "replace", "value": {"id": group["id"], "displayName": "Others"}}, [False, False]),
    ]:
        scim.change(group, operation)
        assert [is_allowed(one.get("/Home"), 403) for one in people] == can_read, operation
    gateway.cli("grant", wiki.slug, "group:g-1", "viewer")
    assert people[0].get("/Home").is_success
    (found,) = scim.find("Group", 'displayName eq "others"', excludedAttributes="members")
    assert "members" not in found
    assert scim.find("Group", f'id eq "{group["id"]}" and members eq "{ids[1]["value"]}"') == []
    assert (
        scim.post("/Groups", json={"displayName": "x", "members": [{"value": "?"}]}).status_code
        == 400
    )
    assert scim.delete(f"/Groups/{group['id']}").status_code == 204
    assert people[0].get("/Home").status_code == 403


def test_it_overrules_what_the_last_sign_in_said(make_gateway):
    gateway = make_gateway(env=ENV)
    with serving(Issuer) as issuer:
        Issuer.reset(issuer)
        issuer.claims |= {"sub": "00u1234567890abcdefg", "email": EDITOR, "groups": ["staff"]}
        table = provider_table(
            gateway.folder, "only", kind="oidc", client_id="wiki", issuer=issuer.url
        )
        gateway.configure(auth=f'allow = ["group:staff", "{OWNER}"]', tables=table)
        person, scim = gateway.start().anonymous(), Scim(gateway)
        person.open("/auth/login")
        user = scim.add("User", userName="no-address", externalId=issuer.claims["sub"])
        group = scim.add("Group", displayName="staff", members=[{"value": user["id"]}])
        assert person.me()["authenticated"]
        scim.change(group, {"op": "remove", "path": "members"})
        assert not person.me()["authenticated"]
        scim.change(user, {"op": "replace", "path": "active", "value": False})
        assert "disabled" in attempt(gateway).text
        scim.delete(f"/Users/{user['id']}")
        user = scim.add("User", userName="no-address", externalId=issuer.claims["sub"])
        assert attempt(gateway).is_success


def test_a_group_cannot_pose_as_another_and_none_outlasts_scim(make_gateway):
    gateway, guid = make_gateway(env=ENV).start(), "0a1b2c3d-0000-4000-8000-123456789abc"
    wiki, scim = gateway.new_wiki(), Scim(gateway)
    gateway.cli("grant", wiki.slug, f"group:{guid}", "viewer")
    members = [{"value": scim.add("User", userName=PEOPLE[9])["id"]}]
    scim.add("Group", displayName=guid, members=members)
    person = wiki.sign_in(PEOPLE[9])
    assert person.get("/Home").status_code == 403
    many = [members[0] | {"display": "x"}] * 5000
    scim.add("Group", displayName="Real", externalId=guid, members=many)
    assert person.get("/Home").is_success
    gateway.stop()
    gateway.env.pop("OTTERGATE_SCIM_KEY")
    gateway.start()
    assert person.get("/Home").status_code == 403
