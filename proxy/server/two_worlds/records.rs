//! What one step leaves in a case for later steps to work on.

use std::collections::BTreeSet;

use super::cast::Actor;
use super::git_remotes::Commit;
use super::model::is_vacant;
use super::names::is_within;
use crate::server::harness::Files;

/// A proposal that is still open.
#[derive(Clone, Copy)]
pub struct Proposal {
    pub id: i64,
    pub author: Actor,
    pub step_number: usize,
}

/// A clone that is kept from step to step, and falls behind the wiki.
pub struct StaleClone {
    pub head: Commit,
    /// The wiki's commit that the clone last took in.
    pub upstream: Commit,
    pub unpushed_secrets: Vec<UnpushedSecret>,
}

/// A secret that has been committed in a clone, and not pushed.
pub struct UnpushedSecret {
    pub path: String,
    /// The files that the commit's parent had, and had got from the wiki.
    pub files_from_the_wiki: Files,
}

impl StaleClone {
    /// Whether a push of this clone would put a secret at a name that is no longer protected.
    ///
    /// A commit on top of a name's old pages is known to be from before the name was freed, and is
    /// refused. The gateway cannot tell any other commit from one that is meant for the open.
    pub fn would_type_a_secret_in(&self, freed_name: &str) -> bool {
        self.unpushed_secrets.iter().any(|secret| {
            is_within(&secret.path, freed_name)
                && is_vacant(&secret.files_from_the_wiki, freed_name)
        })
    }
}

/// An editor that stays open while other steps are taken.
pub struct OpenEditor {
    pub actor: Actor,
    pub page: String,
    pub text: String,
    /// The revision that the editor was opened at, by world.
    pub revision: [String; 2],
}

/// A share link that an owner has made.
#[derive(Clone)]
pub struct Link {
    /// The link's id in the first world.
    pub id: String,
    /// The link's address, by world.
    pub addresses: [String; 2],
    /// Where the gateway last said that the link's page is.
    pub page: String,
    pub has_subpages: bool,
    /// The `first_word` of every line that the page has had. A page that has none of them is
    /// another page.
    pub lines: BTreeSet<String>,
    /// Whether the link was made under no rule, so that its guest is an outsider.
    pub passes_no_rule: bool,
}

/// Returns the word that tells a line from all others. It stays the same when a rename rewrites a
/// wiki link in the line.
pub fn first_word(line: &str) -> String {
    line.split(' ').nth(1).unwrap_or(line).into()
}

/// One of the outsider's tokens for one folder.
pub struct FolderToken {
    /// The folder that the token was made for.
    pub first_folder: String,
    /// Whether another folder has been renamed to that name. The token must then show nothing.
    pub is_displaced: bool,
}

/// A second owner, who has left or is yet to leave.
pub struct Leaver {
    pub link: Option<Link>,
    /// How they left. It is `None` while they are still an owner.
    pub departure: Option<Departure>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Departure {
    Paused,
    Disabled,
    Unlinked,
    /// They stay on as an editor.
    Demoted,
    /// They lose their grant, and can still read the public wiki.
    Removed,
}
