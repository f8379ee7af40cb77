//! Share links, and their guests.

use std::collections::BTreeSet;

use http::Method;
use serde_json::{Value, json};

use super::choices::pages_in;
use crate::server::harness::{Answer, Visitor, wiki_url};
use crate::server::two_worlds::case::{Case, Outcome};
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::names::{SECRET, is_within};
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::requests::Request;

const MOST_LINKS: usize = 6;

#[derive(Clone)]
pub struct Link {
    /// Its id in the first world.
    pub id: String,
    /// Its address, by world.
    addresses: [String; 2],
    /// Where the gateway last said that its page is.
    page: String,
    has_subpages: bool,
    /// Every line that its page has had. A page that has none of them is another page.
    lines: BTreeSet<String>,
    /// It was made under no rule, so its guest is an outsider.
    passes_no_rule: bool,
}

impl Case<'_> {
    pub fn share(&mut self) -> Checked<Outcome> {
        if self.links.len() >= MOST_LINKS {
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
            addresses: made.map(|one| one["link"].as_str().unwrap().to_owned()),
            page: page.into(),
            has_subpages,
            lines: self.text_of(page).unwrap_or_default().lines().map(first_word).collect(),
            passes_no_rule: self.model.was_never_protected(page),
        };
        self.links.push(link.clone());
        Ok(Some(link))
    }

    /// The owner's list of the links, in the first world.
    pub fn listed_links(&mut self) -> Checked<Vec<Value>> {
        let listing = self.wikis.ask_the_first(&Request::manage(Method::GET, "/shares"))?.json();
        Ok(listing["shares"].as_array().cloned().unwrap_or_default())
    }

    /// A link must be at the page that was shared, or have ended. One that is left at a vacant name
    /// would show whatever is written there next.
    pub fn check_links(&mut self) -> Checked {
        if self.links.is_empty() {
            return Ok(());
        }
        let listed = self.listed_links()?;
        for mut link in std::mem::take(&mut self.links) {
            let Some(row) = listed.iter().find(|row| row["id"] == link.id) else { continue };
            let page = row["page"].as_str().unwrap().to_lowercase();
            let file = self.model.files.get(&format!("{page}.md"));
            let lines: BTreeSet<String> =
                file.iter().flat_map(|file| file.text.lines()).map(first_word).collect();
            let is_its_page =
                file.is_some() && (page == link.page || !lines.is_disjoint(&link.lines));
            require(is_its_page || row["works"] == false, Oracle::LinkShowsItsPage, || {
                format!("the link to {} now leads to {page}, which holds {file:?}", link.page)
            })?;
            link.lines.extend(lines);
            self.links.push(Link { page, ..link });
        }
        Ok(())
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

/// The word that tells a line from all others, and that mending its link leaves alone.
fn first_word(line: &str) -> String {
    line.split(' ').nth(1).unwrap_or(line).into()
}
