"""A symlink never leads across a rule's border."""

import pytest

from harness.gateway import OWNER
from harness.protection import INSIDER, OUTSIDER, PAY, SECRET, RuledWiki, start_again
from harness.repositories import run_git


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def add_symlinks(folder, targets):
    for name, target in targets.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(target)


def test_a_new_symlink_is_taken_only_if_the_same_rules_hold_at_both_ends(wiki):
    wiki.hide(pages={"HR/Pay": PAY, "Shop/Hours": "Nine to five.", "Site/Map": "North."})
    wiki.cli("protect", "Team/Board")
    wiki.cli("protect", "Site/Keys")
    wiki.cli("protect", "Policy", "--writers", INSIDER)
    clones = {who: wiki.clone(who) for who in (OUTSIDER, OWNER)}

    def is_taken(who, name, target):
        add_symlinks(start_again(clones[who]).path, {name: target})
        return run_git(clones[who].commit({}).path, "push").returncode == 0

    cases = {
        "into a rule": (OUTSIDER, "note.md", "hr/pay.md"),
        "into a rule, at nothing": (OUTSIDER, "guess.md", "hr/none.md"),
        "into a rule, by an owner": (OWNER, "pay.md", "hr/pay.md"),
        "out of a rule": (OWNER, "hr/out.md", "../open.md"),
        "from a lock": (OWNER, "policy.md", "open.md"),
        "with a rule below it": (OUTSIDER, "team", "shop"),
        "with a rule below its target": (OUTSIDER, "place", "site"),
        "in the open": (OUTSIDER, "hours.md", "shop/hours.md"),
        "within a rule": (OWNER, "hr/wages.md", "pay.md"),
    }
    taken = [name for name, case in cases.items() if is_taken(*case)]
    assert taken == ["in the open", "within a rule"]


def test_protecting_a_name_protects_where_its_symlinks_lead(wiki):
    wiki.write({"Shop/Hours": "Nine to five.", "Annex/Plan": "At.", "Ledger": "Inside."})
    links = {"team": "shop", "board": "annex", "hr/ledger.md": "../ledger.md"}
    add_symlinks((clone := wiki.clone(OUTSIDER)).path, links)
    clone.commit({}).push()
    for name in ("Team/Staff", "Board", "HR"):
        wiki.cli("protect", name, "--readers", INSIDER)
    assert wiki.browser(OWNER).save("Team/Staff/Pay", PAY).is_redirect
    wiki.assert_secrets_kept()
    assert SECRET in wiki.text("Shop/Staff/Pay", INSIDER)
    assert wiki.pages(OUTSIDER) == {"home", "open", "shop/hours"}
    assert wiki.names() == {"team/staff", "shop/staff", "board", "annex", "hr", "ledger"}


def test_a_save_that_an_older_symlink_would_lead_out_of_its_rule_is_handed_back(wiki):
    wiki.hide("Team/Staff", {"Shop/Hours": "Nine to five."})
    # As an earlier release would have taken it.
    add_symlinks(wiki.repo, {"team": "shop"})
    wiki.commit({})
    owner = wiki.browser(OWNER)
    assert SECRET in wiki.assert_refused(lambda: owner.save("Team/Staff/Pay", PAY), 403).text
    assert owner.save("Team/Lunch", "At noon.").is_redirect
    wiki.assert_secrets_kept()
