//! Share links, and their guests.

use http::Method;
use serde_json::json;

use super::choices::pages_in;
use crate::server::harness::{Answer, Visitor, wiki_url};
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::names::{SECRET, is_within};
use crate::server::two_worlds::oracles::{Checked, Oracle};
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::records::{Link, first_word};
use crate::server::two_worlds::requests::Request;

const MAX_LINKS: usize = 6;

impl Case<'_> {
    pub fn share(&mut self) -> Checked<Outcome> {
        if self.links.len() >= MAX_LINKS {
            return Ok(Outcome::Skipped);
        }
        let page = or_skip!(self.pick_page(Actor::Owner));
        Ok(Outcome::done_if(self.share_as(Actor::Owner, &page)?.is_some()))
    }

    pub fn share_as(&mut self, owner: Actor, page: &str) -> Checked<Option<Link>> {
        let has_subpages = self.dice.one_in(3);
        let request = Request::manage(Method::POST, "/shares")
            .json(json!({ "page": page, "subpages": has_subpages }));
        let made = self.wikis.ask(owner, &request)?.map(|answer| answer.json());
        let Some(id) = made[0]["id"].as_str().map(String::from) else { return Ok(None) };
        let link = Link {
            id,
            addresses: made.map(|share| share["link"].as_str().unwrap().to_owned()),
            page: page.into(),
            has_subpages,
            lines: self.text_of(page).unwrap_or_default().lines().map(first_word).collect(),
            passes_no_rule: self.model.was_never_protected(page),
        };
        self.links.push(link.clone());
        Ok(Some(link))
    }

    /// A guest opens a link, and then tries another page with the link's cookie.
    pub fn visit_link(&mut self) -> Checked<Outcome> {
        let page = or_skip!(self.dice.pick(self.links.iter().map(|link| &link.page)));
        let link = or_skip!(self.links.iter().find(|link| link.page == *page)).clone();
        let mut guests = [Visitor::default(), Visitor::default()];
        let answers = self.open_link(&link, &mut guests);
        let actor = if link.passes_no_rule { Actor::Anonymous } else { Actor::Owner };
        self.wikis.compare_answers(actor, "A guest opens a link", &answers)?;
        self.check_what_a_guest_sees(&link, &answers[0])?;

        let hidden = pages_in(&self.model.files).filter(|page| self.model.is_hidden(page));
        if let Some(other) = self.dice.pick(hidden.filter(|page| !page.contains(SECRET))) {
            let address = format!("{}/{other}", wiki_url(&self.wikis.slug));
            let answer = guests[0].open(&self.wikis.worlds.gateways[0], &address);
            self.wikis.tell(format!("The guest opens {other} -> {}", answer.status));
            self.check_what_a_guest_sees(&link, &answer)?;
        }
        Ok(Outcome::of(&answers[0]))
    }

    pub fn open_link(&mut self, link: &Link, guests: &mut [Visitor; 2]) -> [Answer; 2] {
        let gateways = &self.wikis.worlds.gateways;
        let answers =
            [0, 1].map(|world| guests[world].open(&gateways[world], &link.addresses[world]));
        self.wikis
            .tell(format!("A guest opens the link to {} -> {}", link.page, answers[0].status));
        answers
    }

    /// Every secret that a guest is shown must be in a name or a text that the link is for.
    fn check_what_a_guest_sees(&self, link: &Link, answer: &Answer) -> Checked {
        let is_shared = |path: &str| match path.strip_prefix(&link.page) {
            _ if link.has_subpages => is_within(path, &link.page),
            // The page itself is shared, and so are its attachments.
            Some(rest) => rest == ".md" || (!rest.ends_with(".md") && rest.rfind('/') == Some(0)),
            None => false,
        };
        let shared = self.model.files.iter().filter(|(path, _)| is_shared(path));
        let shared: String = shared.map(|(path, file)| format!("{path} {}", file.text)).collect();
        let text = answer.text().to_lowercase();
        let mut words = text.split(|letter: char| !letter.is_alphanumeric());
        match words.find(|word| word.starts_with(SECRET) && !shared.contains(word)) {
            Some(word) => {
                Oracle::LinkShowsItsPage.fail(format!("a guest of {} saw {word}", link.page))
            }
            None => Ok(()),
        }
    }
}
