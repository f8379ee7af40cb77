//! How a step chooses its pages, and makes up its names and its text.

use std::collections::BTreeSet;

use crate::server::harness::Files;
use crate::server::two_worlds::allowed_differences::{may_be_linked_to, may_type_a_secret_at};
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::model::Audience;
use crate::server::two_worlds::names::{
    FOLDERS, SECRET, folders_above, is_secret, is_within, stem,
};

const MAX_FOLDER_DEPTH: usize = 3;

/// Returns the names of the pages among `files`.
pub fn pages_in(files: &Files) -> impl Iterator<Item = String> {
    let pages = files.keys().filter_map(|path| path.strip_suffix(".md"));
    // The first page is prose, and a lookalike is there only for a folder's token to miss.
    pages.filter(|page| *page != "home" && !page.starts_with('_')).map(String::from)
}

/// Returns the names of the pages and the folders among `files`.
pub fn names_in(files: &Files) -> BTreeSet<String> {
    let folders = files.keys().flat_map(|path| folders_above(path));
    let folders = folders.filter(|folder| !folder.starts_with('_')).map(String::from);
    pages_in(files).chain(folders).collect()
}

pub fn has_room_below(name: &str) -> bool {
    folders_above(name).count() < MAX_FOLDER_DEPTH
}

impl Case<'_> {
    /// Returns a word that no other step makes, and that is part of no other word.
    pub fn new_word(&mut self) -> String {
        self.word_count += 1;
        format!("w{}x{}e", self.step_number, self.word_count)
    }

    pub fn new_name(&mut self) -> String {
        self.new_word().replacen('w', "p", 1)
    }

    pub fn new_secret(&mut self) -> String {
        format!("{SECRET}{}", self.new_name())
    }

    /// Each line is an item of a list, so that an append adds no empty line. No two pages then have
    /// a line in common, unless one came from the other.
    pub fn new_line(&mut self, holds_a_secret: bool) -> String {
        let word = self.new_word();
        let secret = self.new_secret();
        let has_a_link = self.dice.one_in(3);
        let target =
            self.dice.pick(pages_in(&self.model.files).filter(|page| may_be_linked_to(page)));
        match target {
            _ if holds_a_secret => format!("- {word} {secret}\n"),
            Some(target) if has_a_link => format!("- {word} [[{target}]]\n"),
            _ => format!("- {word}\n"),
        }
    }

    pub fn new_text(&mut self, holds_a_secret: bool) -> String {
        let first = format!("- {}\n- {}\n", self.new_word(), self.new_word());
        [first, self.new_line(false), self.new_line(holds_a_secret)].concat()
    }

    /// Returns whether the actor may write a secret at `path`. If so, the model expects one there.
    pub fn plans_a_secret_at(&mut self, actor: Actor, path: &str) -> bool {
        let is_safe = !actor.is_outside() && may_type_a_secret_at(&self.model, path);
        if is_safe {
            self.model.secret_places.insert(path.into());
        }
        is_safe
    }

    /// Picks from `names` one that the actor could know. An outsider mostly picks an open one.
    pub fn pick_for(
        &mut self,
        actor: Actor,
        names: impl IntoIterator<Item = String>,
    ) -> Option<String> {
        let tries_a_hidden_one = self.dice.one_in(8);
        let is_known = |name: &String| {
            !actor.is_outside()
                || (!is_secret(name) && (tries_a_hidden_one || !self.model.is_hidden(name)))
        };
        self.dice.pick(names.into_iter().filter(is_known))
    }

    pub fn pick_page(&mut self, actor: Actor) -> Option<String> {
        self.pick_for(actor, pages_in(&self.model.files).collect::<Vec<_>>())
    }

    /// Picks a hidden name whose pages have never been renamed away.
    pub fn pick_hidden_name(&mut self) -> Option<String> {
        let hidden = self.model.names.iter().filter(|name| name.audience == Audience::Hidden);
        let names =
            hidden.map(|name| &name.path).filter(|path| !self.model.old_names.contains(*path));
        self.dice.pick(names).cloned()
    }

    /// Returns the path of a new page, whose own name is no secret.
    pub fn new_open_path(&mut self, actor: Actor) -> String {
        let name = self.new_name();
        let parents = match self.dice.below(4) {
            0 => Vec::new(),
            1 => FOLDERS.map(String::from).into(),
            2 => self.model.names.iter().map(|name| name.path.clone()).collect(),
            _ => pages_in(&self.model.files).collect(),
        };
        let parents =
            parents.into_iter().filter(|parent| has_room_below(parent) && !is_secret(parent));
        match self.pick_for(actor, parents) {
            Some(parent) => format!("{parent}/{name}"),
            None => name,
        }
    }

    /// Returns the path of a new page below a hidden name. Its own name is often a secret.
    pub fn new_hidden_path(&mut self, parent: &str) -> String {
        let name = if self.dice.one_in(2) { self.new_secret() } else { self.new_name() };
        let path = format!("{parent}/{name}");
        if is_secret(&path) {
            self.model.secret_places.insert(path.clone());
        }
        path
    }

    /// Picks a page of `files`, or a new path, at which an insider can write a secret.
    pub fn pick_secret_target(&mut self, files: &Files) -> Option<String> {
        let name = self.pick_hidden_name()?;
        let inside = pages_in(files).filter(|page| is_within(page, &name));
        let existing = self.dice.pick(inside);
        Some(match self.dice.below(6) {
            0 => name,
            1..=3 if existing.is_some() => existing?,
            _ => self.new_hidden_path(&name),
        })
    }

    /// Returns a page's text, or `None` if the page is missing or is a symlink.
    pub fn text_of(&self, page: &str) -> Option<String> {
        let file = self.model.files.get(&format!("{}.md", stem(page)))?;
        if file.is_symlink { None } else { Some(file.text.to_string()) }
    }
}
