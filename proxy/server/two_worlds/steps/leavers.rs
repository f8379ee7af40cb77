//! Second owners who make a link and a token, and then leave in one way or another.

use http::Method;
use serde_json::json;

use super::choices::pages_in;
use crate::access::Role;
use crate::base::clock::days;
use crate::server::harness::Visitor;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{Actor, MAX_LEAVERS, MEMBERS};
use crate::server::two_worlds::names::SECRET;
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::records::{Departure, Leaver};
use crate::server::two_worlds::requests::Request;

const DEPARTURES: [Departure; 5] = [
    Departure::Paused,
    Departure::Disabled,
    Departure::Unlinked,
    Departure::Demoted,
    Departure::Removed,
];

impl Case<'_> {
    pub fn join(&mut self) -> Checked<Outcome> {
        if self.leavers.len() >= MAX_LEAVERS {
            return Ok(Outcome::Skipped);
        }
        let hidden = pages_in(&self.model.files).filter(|page| self.model.is_hidden(page));
        let page = or_skip!(self.dice.pick(hidden));
        let actor = Actor::Leaver(self.leavers.len());
        self.wikis.operate(|gateway, slug| {
            // They may have been disabled in an earlier case.
            gateway.set_disabled(&actor.email(), false);
            gateway.grant(slug, &actor.email(), Role::Owner);
        });
        self.wikis.sign_in(actor);
        self.wikis.make_token(actor, Role::Editor, None);
        self.wikis.tell(format!("{actor:?} becomes an owner, and makes a token."));
        let link = self.share_as(actor, &page)?;
        self.leavers.push(Leaver { link, departure: None });
        Ok(Outcome::Done)
    }

    pub fn leave(&mut self) -> Checked<Outcome> {
        let present = self.present_leavers();
        let index = or_skip!(self.dice.pick(present));
        let actor = Actor::Leaver(index);
        let email = actor.email();
        let departure = self.dice.one_of(&DEPARTURES);
        self.leavers[index].departure = Some(departure);
        self.wikis.tell(format!("{actor:?} is {departure:?}."));
        self.wikis.operate(|gateway, slug| match departure {
            Departure::Paused => gateway.advance_clock(days(2)),
            Departure::Disabled => gateway.set_disabled(&email, true),
            Departure::Unlinked => gateway.unlink(&email),
            Departure::Demoted => gateway.grant(slug, &email, Role::Editor),
            Departure::Removed => gateway.revoke_grant(slug, &email),
        });
        if departure == Departure::Paused {
            let staying = self.present_leavers().into_iter().map(Actor::Leaver);
            for actor in staying.chain(MEMBERS.map(|(member, _)| member)) {
                self.wikis.sign_in(actor);
            }
        }
        self.check_leavers()?;
        self.check_link_in_a_browser(index)?;
        if departure == Departure::Demoted {
            self.allow_collaborators_tokens(false)?;
            self.check_token_has_ended(actor)?;
            self.allow_collaborators_tokens(true)?;
        }
        Ok(Outcome::Done)
    }

    pub fn check_leavers(&mut self) -> Checked {
        for index in 0..self.leavers.len() {
            let actor = Actor::Leaver(index);
            let Some(departure) = self.leavers[index].departure else { continue };
            if matches!(departure, Departure::Demoted | Departure::Removed) {
                // Their token may still work, but only as an outsider's.
                let answers = self.wikis.ask(actor, &Request::get("/changelog?limit=1"))?;
                let [first, second] = answers.map(|answer| answer.text_without_request_id());
                require(first == second, Oracle::LeaverHasNothing, || {
                    format!("the token of {actor:?} is shown more than an outsider")
                })?;
            } else {
                self.check_token_has_ended(actor)?;
            }
            let Some(id) = self.leavers[index].link.as_ref().map(|link| link.id.clone()) else {
                continue;
            };
            let works =
                self.listed_links()?.iter().any(|row| row["id"] == id && row["works"] == true);
            require(!works, Oracle::LeaverHasNothing, || {
                format!("{actor:?} is {departure:?}, and their link is listed as working")
            })?;
        }
        Ok(())
    }

    fn check_link_in_a_browser(&mut self, index: usize) -> Checked {
        let Some(link) = self.leavers[index].link.clone() else { return Ok(()) };
        let [answer, _] = self.open_link(&link, &mut [Visitor::default(), Visitor::default()]);
        // The answer may repeat the link's own address, but not a line of its page.
        let shows_a_line = |line: &str| {
            line.split(' ').any(|word| word.starts_with(SECRET) && answer.text().contains(word))
        };
        let mut lines = self.model.files.values().flat_map(|file| file.text.lines());
        require(!lines.any(shows_a_line), Oracle::LeaverHasNothing, || {
            format!("the link of {:?} still shows a secret", Actor::Leaver(index))
        })
    }

    fn check_token_has_ended(&mut self, actor: Actor) -> Checked {
        let [answer, _] = self.wikis.ask(actor, &Request::get("/changelog?limit=1"))?;
        require(answer.status.is_client_error(), Oracle::LeaverHasNothing, || {
            format!("the token of {actor:?} still works")
        })
    }

    fn allow_collaborators_tokens(&mut self, are_on: bool) -> Checked {
        let request = Request::manage(Method::PATCH, "/settings");
        self.wikis.ask(Actor::Owner, &request.json(json!({ "collaborator_tokens": are_on })))?;
        Ok(())
    }

    fn present_leavers(&self) -> Vec<usize> {
        (0..self.leavers.len()).filter(|index| self.leavers[*index].departure.is_none()).collect()
    }
}
