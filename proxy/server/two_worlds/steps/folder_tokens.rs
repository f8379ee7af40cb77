//! The outsider's tokens for one folder.

use http::Method;

use super::choices::names_in;
use super::renaming::rename_request;
use crate::access::Role;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::model::is_vacant;
use crate::server::two_worlds::names::{
    FOLDER_WITH_A_LOOKALIKE, FOLDERS, LOOKALIKE, NameChange, folders_above, has_a_lookalike,
    is_secret, is_within, overlaps,
};
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::records::FolderToken;
use crate::server::two_worlds::requests::Request;

const MAX_TOKENS: usize = 3;

impl Case<'_> {
    pub fn make_folder_token(&mut self) -> Checked<Outcome> {
        if self.folder_tokens.len() >= MAX_TOKENS {
            return Ok(Outcome::Skipped);
        }
        let names = match self.dice.below(4) {
            0 => [FOLDER_WITH_A_LOOKALIKE.into()].into(),
            1 => FOLDERS.map(String::from).into(),
            2 => [self.new_name()].into(),
            _ => names_in(&self.model.files),
        };
        let folder = or_skip!(self.dice.pick(names.into_iter().filter(|name| !is_secret(name))));
        if has_a_lookalike(&folder) {
            let page = format!("{LOOKALIKE}/{}", self.new_name());
            self.add_text(Actor::Owner, &page, false)?;
        }
        let actor = Actor::FolderToken(self.folder_tokens.len());
        self.wikis.make_token(actor, Role::Editor, Some(&folder));
        self.wikis.tell(format!("The outsider makes {actor:?}, for {folder}."));
        self.folder_tokens.push(FolderToken { first_folder: folder.clone(), is_displaced: false });
        if is_vacant(&self.model.files, &folder) && !has_a_lookalike(&folder) && self.dice.one_in(3)
        {
            self.rename_a_folder_to(folder)?;
        }
        Ok(Outcome::Done)
    }

    fn rename_a_folder_to(&mut self, to: String) -> Checked {
        let folders = self.model.files.keys().filter_map(|path| folders_above(path).next());
        let folders = folders.filter(|folder| *folder != LOOKALIKE && !overlaps(folder, &to));
        let Some(from) = self.dice.pick(folders).map(String::from) else { return Ok(()) };
        let planned = NameChange { from, to };
        self.model.moves.push(planned.clone());
        let written = self.change(Actor::Owner, &rename_request(&planned))?;
        self.note_asked_rename(&planned, &written.diff);
        Ok(())
    }

    /// Writes with a token, in its folder or anywhere.
    pub fn use_folder_token(&mut self) -> Checked<Outcome> {
        let index = or_skip!(self.dice.pick(0..self.folder_tokens.len()));
        let actor = Actor::FolderToken(index);
        let folder = self.listed_folder(actor)?.filter(|folder| !is_secret(folder));
        let page = match &folder {
            Some(folder) if !self.dice.one_in(4) => format!("{folder}/{}", self.new_name()),
            _ => or_skip!(self.pick_page(actor)),
        };
        let outcome = self.add_text(actor, &page, false)?;
        let is_inside = folder.is_some_and(|folder| is_within(&page, &folder));
        require(is_inside || outcome != Outcome::Done, Oracle::TokenShowsItsFolder, || {
            format!("{actor:?} wrote {page}, which is not in its folder")
        })?;
        Ok(outcome)
    }

    /// Each token shows only the folder that the owner is told of, and its own may have moved
    /// there.
    pub fn check_folder_tokens(&mut self) -> Checked {
        for index in 0..self.folder_tokens.len() {
            let actor = Actor::FolderToken(index);
            self.look_at_history(actor)?;
            let [listing, _] = self.wikis.ask(actor, &Request::get("/pages"))?;
            let folder = self.listed_folder(actor)?;
            let FolderToken { first_folder, is_displaced } = &self.folder_tokens[index];
            let related = self.model.names_related_to(first_folder);
            let own_folder = folder.filter(|folder| {
                !is_displaced && related.iter().any(|name| overlaps(name, folder))
            });
            for page in listing.json()["pages"].as_array().into_iter().flatten() {
                let page = page["path"].as_str().unwrap().to_lowercase();
                let is_its_own = own_folder.as_ref().is_some_and(|folder| is_within(&page, folder));
                require(is_its_own, Oracle::TokenShowsItsFolder, || {
                    format!("{actor:?} was made for {first_folder}, and shows {page}")
                })?;
            }
        }
        Ok(())
    }

    /// Returns the token's folder as the owner's list has it, or `None` once the token has ended.
    fn listed_folder(&mut self, actor: Actor) -> Checked<Option<String>> {
        let listing = self.wikis.ask_the_first(&Request::manage(Method::GET, "/tokens"))?.json();
        let id = &self.wikis.belongings[0].tokens[&actor].id;
        let row = listing["tokens"].as_array().unwrap().iter().find(|row| row["id"] == *id);
        Ok(row.and_then(|row| row["folder"].as_str()).map(str::to_lowercase))
    }
}
