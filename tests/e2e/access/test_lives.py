"""People's lives, as seeded random steps against a small model of who gets in.

After each step the gate, `explain` and the Sharing page must all agree with the model about
everyone, and no credential that has ended may work. `LIVES_SEEDS=100-200` runs other seeds.
"""

import os
import random
from dataclasses import dataclass, field

import pytest

from harness.gateway import OWNER
from harness.passkeys import Key
from harness.people import (
    GUESTS,
    REST,
    STAFF,
    Company,
    as_manager,
    at_the_gate,
    link_in,
    new_token,
    works,
)
from harness.visitor import html

FIRST, LAST = map(int, os.environ.get("LIVES_SEEDS", "1-2").split("-"))
STEPS = 60
ROLES = {"viewer": {"READ"}, "editor": {"READ", "WRITE", "UPLOAD"}}
TEAM, DOMAIN = "team:crew", "domain:example.com"
ADDRESSES = ["al@example.com", "bo@example.com", "cy@guest.example", "di@guest.example"]


@dataclass(eq=False)
class Person:
    #: Their address, or `user:N` for someone who came in by a copied invitation.
    name: str
    key: Key | None = None
    browser: object = None
    is_promoted: bool = False
    is_disabled: bool = False
    is_paused: bool = False
    is_in_the_team: bool = False


@dataclass
class Place:
    wiki: object
    is_internal: bool = False
    grants: dict = field(default_factory=dict)


@dataclass
class Token:
    secret: str
    person: Person
    place: Place
    #: "live" must work while its person has access, and "ended" must never work again. A token is
    #: "open" once its person has lost one way into the wiki and kept another.
    state: str = "live"

    @property
    def id(self):
        return self.secret.split("_")[1]


class Lives:
    def __init__(self, company, seed):
        self.company, self.cli = company, company.gateway.cli
        self.random = random.Random(seed)
        self.people = [Person(address) for address in ADDRESSES]
        self.places = [Place(company.new_wiki(slug)) for slug in ("first", "second")]
        self.tokens, self.story = [], []
        self.revoked = set()
        self.admits_staff = self.admits_guests = True
        self.cli("team", "create", "crew")

    def standing(self, person):
        has_a_grant = any(self.own_roles(person, place) for place in self.places)
        if person.is_disabled:
            return "disabled"
        if person.is_promoted or (self.admits_staff and person.name.endswith("@example.com")):
            return "paused" if person.is_paused else "member"
        if has_a_grant and self.admits_guests:
            return "paused" if person.is_paused else "guest"
        return "not admitted"

    def own_roles(self, person, place):
        subjects = [person.name, *([TEAM] if person.is_in_the_team else [])]
        return [place.grants[one] for one in subjects if one in place.grants]

    def ways_in(self, person, place, as_member):
        roles = self.own_roles(person, place)
        if as_member and person.name.endswith("@example.com") and DOMAIN in place.grants:
            roles.append(place.grants[DOMAIN])
        return roles + (["viewer"] if as_member and place.is_internal else [])

    def permissions(self, person, place):
        standing = self.standing(person)
        if standing not in ("member", "guest"):
            return set()
        roles = self.ways_in(person, place, standing == "member")
        return set().union(*(ROLES[role] for role in roles))

    def decide(self, change):
        """Makes a person's decision, and notes what it does to each token."""

        def ways(token):
            person = token.person
            is_staff = self.admits_staff and person.name.endswith("@example.com")
            now = self.ways_in(person, token.place, is_staff or person.is_promoted)
            could_be = self.ways_in(person, token.place, True)
            return len(now), len(could_be), self.standing(person) != "not admitted"

        before = [ways(token) for token in self.tokens]
        change()
        for token, (had, could_have, was_admitted) in zip(self.tokens, before, strict=True):
            has, could, is_admitted = ways(token)
            if (had and not has) or (was_admitted and not is_admitted):
                token.state = "ended"
            elif (has < had or could < could_have) and token.state == "live":
                token.state = "open"

    def sign_in(self, person):
        if person.key:
            browser = as_manager(person.key.sign_in())
        else:
            browser = self.company.try_to_sign_in(person.name)
        may = self.standing(person) not in ("disabled", "not admitted")
        assert browser.me()["authenticated"] == may, person
        if may:
            person.browser, person.is_paused = browser, False
        elif person.is_paused and not person.is_disabled and not person.key:
            # Their provider has vouched for them again, though the gateway turned them away.
            person.is_paused = False

    def share(self, person, place):
        subject = self.random.choice([person.name, person.name, TEAM, DOMAIN])
        if subject not in place.grants:
            place.grants[subject] = self.random.choice(list(ROLES))
            self.cli("grant", place.wiki.slug, subject, place.grants[subject])
        return subject

    def remove(self, _, place):
        if place.grants:
            subject = self.random.choice(sorted(place.grants))
            self.cli("revoke", place.wiki.slug, subject)
            self.decide(lambda: place.grants.pop(subject))
            return subject

    def join(self, person, _):
        self.sign_in(person)

    def copy_an_invitation(self, _, place):
        address = f"new{len(self.story)}@guest.example"
        if len(self.people) >= 6 or not self.admits_guests:
            return None
        link = link_in(self.company.share(place.wiki, address, "editor")["message"])
        key = Key(self.company.gateway)
        browser = as_manager(key.accept(link))
        self.people.append(Person(f"user:{browser.me()['user']['id']}", key, browser))
        place.grants[self.people[-1].name] = "editor"
        return self.people[-1].name

    def operators_link(self, person, _):
        if not person.key and not person.is_disabled:
            self.cli("user", "invite", person.name)
            person.is_promoted |= self.standing(person) == "not admitted"

    def promote_or_demote(self, person, _):
        if person.browser and (person.is_promoted or self.standing(person) == "guest"):
            is_listed = self.admits_staff and person.name.endswith("@example.com")
            if not is_listed:
                self.cli("user", "demote" if person.is_promoted else "promote", person.name)
                self.decide(lambda: setattr(person, "is_promoted", not person.is_promoted))

    def change_the_team(self, person, _):
        self.cli("team", "remove" if person.is_in_the_team else "add", "crew", person.name)
        self.decide(lambda: setattr(person, "is_in_the_team", not person.is_in_the_team))

    def change_visibility(self, _, place):
        visibility = "private" if place.is_internal else "internal"
        self.cli("wiki", "set", place.wiki.slug, "--visibility", visibility)
        self.decide(lambda: setattr(place, "is_internal", not place.is_internal))

    def disable_or_enable(self, person, _):
        if person.browser:
            self.cli("user", "enable" if person.is_disabled else "disable", person.name)
            person.is_disabled = not person.is_disabled
            for token in self.tokens:
                # While they are disabled, a decision does not show as the end of their admission.
                if token.person is person and token.state == "live":
                    token.state = "open" if person.is_disabled else token.state

    def pause(self, person, _):
        if person.browser:
            whose = "(SELECT id FROM users WHERE email = ?1 OR 'user:' || id = ?1)"
            age = f"UPDATE identities SET proved_at = proved_at - 8000000 WHERE user_id = {whose}"
            self.company.gateway.sql(age, person.name)
            person.is_paused = True

    def make_a_token(self, person, place):
        if self.own_roles(person, place) and self.permissions(person, place):
            self.sign_in(person)
            self.tokens.append(Token(new_token(person.browser, place.wiki), person, place))

    def change_the_config(self, *_):
        was_wide = self.admits_staff and self.admits_guests
        self.admits_staff = not was_wide or self.random.random() < 0.5
        self.admits_guests = not was_wide or not self.admits_staff and self.random.random() < 0.5
        staff = STAFF if self.admits_staff else f'allow = ["{OWNER}"]\n'
        self.company.reconfigure(staff + GUESTS * self.admits_guests + REST)
        return self.admits_staff, self.admits_guests

    def restore(self, *_):
        """A token is revoked after the backup. The operator confirms all the others."""
        file = self.company.gateway.folder / f"backup{len(self.story)}"
        self.cli("backup", file)
        revoked = next((token for token in self.tokens if token.state == "live"), None)
        if revoked:
            self.cli("token", "revoke", revoked.id)
            revoked.state = "ended"
            self.revoked.add(f"token:{revoked.id}")
        self.company.restore(file)
        assert not any(works(token.place.wiki, token.secret) for token in self.tokens)
        assert not any(one.browser and one.browser.me()["authenticated"] for one in self.people)
        for held in self.company.gateway.listing("held", "list"):
            if held["id"] not in self.revoked:
                self.cli("held", "confirm", held["id"])

    def step(self):
        kinds = [self.share, self.make_a_token] * 4 + [self.join, self.remove] * 2
        kinds += [self.copy_an_invitation, self.operators_link, self.promote_or_demote]
        kinds += [self.change_the_team, self.change_visibility, self.change_the_config] * 2
        kinds += [self.disable_or_enable, self.pause, self.restore]
        kind = self.random.choice(kinds)
        person, place = self.random.choice(self.people), self.random.choice(self.places)
        self.story.append([kind.__name__, person.name, place.wiki.slug])
        self.story[-1].append(kind(person, place))

    def check(self):
        for person in self.people:
            is_in = self.standing(person) in ("member", "guest")
            if person.browser and is_in and not person.browser.me()["authenticated"]:
                self.sign_in(person)
        for place in self.places:
            tags = self.tags_on_the_sharing_page(place)
            assert tags.keys() == place.grants.keys() | {OWNER}
            for person in self.people:
                standing, permissions = self.standing(person), self.permissions(person, place)
                explained = self.explain(place, person)
                assert explained["standing"] == standing, person
                assert set(explained["permissions"]) == permissions, person
                assert tags.get(person.name, standing) == standing, person
                if person.browser:
                    assert at_the_gate(person.browser, place.wiki) == permissions, person
        for token in self.tokens:
            may = token.state != "ended" and bool(self.permissions(token.person, token.place))
            if token.state != "open" or not may:
                assert works(token.place.wiki, token.secret) == may, token

    def explain(self, place, person):
        """An owner can name by id only those with a grant, so the operator asks about others."""
        if person.key and person.name not in place.grants:
            return self.company.gateway.listing("explain", place.wiki.slug, person.name)
        return self.company.explain(place.wiki, person.name)

    def tags_on_the_sharing_page(self, place):
        path = f"/wikis/{place.wiki.slug}"
        rows = self.company.owner.get(f"/api{path}/grants").json()["grants"]
        names = {
            row["subject"]: row["subject" if row["is_unconfirmed"] else "label"] for row in rows
        }
        tags = {}
        for row in html(self.company.owner.open(f"/app{path}/sharing")).select("li > details"):
            tag = row.select_one("summary .tag:not(.strong)")
            tags[names[row.select_one("[name=subject]")["value"]]] = tag.text if tag else "member"
        return tags


@pytest.mark.one_machine
@pytest.mark.parametrize("seed", range(FIRST, LAST + 1))
def test_the_gate_and_every_screen_agree_about_everyone(make_gateway, oidc, echo, seed):
    lives = Lives(Company(make_gateway(), oidc, echo), seed)
    try:
        for _ in range(STEPS):
            lives.step()
            lives.check()
    finally:
        print(*lives.story, sep="\n")
