"""A revert brings text back only to those who could read it."""

import pytest

from harness.gateway import OWNER
from harness.protection import INSIDER, OUTSIDER, SECRET, RuledWiki, lines
from harness.visitor import html


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def test_a_revert_that_would_publish_needs_an_owner_who_says_so(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Report": lines("finding") + f"{SECRET}\n"})
    wiki.write({"HR/Report": lines("finding")})
    address = f"/-/revert/{wiki.head()}"
    wiki.rename("HR/Report", "Report")
    wiki.free("Report")
    assert wiki.text("Report", OUTSIDER) == lines("finding")
    insider, owner = wiki.browser(INSIDER), wiki.browser(OWNER)
    wiki.assert_refused(lambda: insider.send_form(address, message="Back"), 403)
    wiki.assert_refused(lambda: insider.send_form(address, message="Back", publish="1"), 403)
    wiki.assert_refused(lambda: owner.send_form(address, message="Back"), 403)
    wiki.assert_secrets_kept()
    boxes = [html(one.open(address)).select("input[name=publish]") for one in (insider, owner)]
    assert list(map(len, boxes)) == [0, 1]
    assert owner.send_form(address, message="Back", publish="1").is_redirect
    assert SECRET in wiki.text("Report", OUTSIDER)
