//! Taking back all that one person, token or client has done since a time.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use git2::Oid;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WikiCall;
use super::activity::{Act, acts_since};
use super::batch::Touched;
use super::editing::given;
use super::reading::parse_time;
use crate::access::{Flags, Sight};
use crate::guard::permit::exact_folder;
use crate::repository::Change;
use crate::search::index;
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::applying::{Wish, pair_up};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// How many of the files that were left a commit's message names.
const MOST_NAMED: usize = 20;

#[derive(Deserialize, JsonSchema)]
pub struct Undo {
    /// An address, as the activity gives it.
    pub who: String,
    /// Only what this token or client of theirs did. If left out, all that was done in their name.
    pub via: Option<String>,
    /// A date or a time, like `2026-01-31T09:00:00Z`.
    pub since: String,
    /// Change nothing, and return the diff.
    pub dry_run: Option<bool>,
    /// What a dry run gave. The undo is then made only if it does just what that showed.
    pub preview: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Undone {
    /// How many commits were theirs.
    pub changes: usize,
    /// Null if no commit was made.
    pub revision: Option<String>,
    pages: Vec<Touched>,
    /// By file: why it was left as it is.
    pub not_undone: BTreeMap<String, &'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub diff: Option<String>,
    /// Stands for this very diff.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preview: Option<String>,
}

impl Operation<WikiCall> for Undo {
    type Output = Undone;
    const NEEDS: Flags = Flags::ADMIN.union(Flags::WRITE);

    async fn run(self, call: &WikiCall) -> Result<Undone> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl Undo {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Undone> {
        let (who, via) = (self.who.trim(), given(&self.via));
        let since = parse_time("since", &self.since)?;
        let (mut acts, is_cut) = acts_since(wiki, since)?;
        if is_cut {
            return Err(Error::Invalid(
                "That is over 20,000 commits ago. Give a later time.".into(),
            ));
        }
        acts.retain(|act| {
            act.email.eq_ignore_ascii_case(who)
                && via.is_none_or(|via| act.via.as_deref() == Some(via))
        });
        let mut changes = ChangeSet::new(wiki);
        let not_undone = stage(&mut changes, &acts)?;
        let made = changes.changes()?;
        let paths: BTreeSet<String> =
            made.iter().filter_map(|one| wiki.page_of(&one.path)).collect();
        let pages = paths.into_iter().map(|path| Touched { path }).collect();
        let mut undone = Undone {
            changes: acts.len(),
            revision: None,
            pages,
            not_undone,
            diff: None,
            preview: None,
        };
        if self.dry_run == Some(true) {
            let preview = wiki.rehearse(changes)?;
            return Ok(Undone {
                diff: Some(preview.diff),
                preview: Some(preview.digest),
                ..undone
            });
        }

        given(&self.preview).map(|digest| changes.require_preview(digest)).transpose()?;
        let whom = via.map_or(who.to_owned(), |via| format!("{who} by {via}"));
        let left = what_was_left(wiki, &made, &undone.not_undone)?;
        let message = format!(
            "Undo what {} did since {since}\n{left}",
            &whom[..whom.floor_char_boundary(400)]
        );
        undone.revision =
            wiki.commit(changes, Some(&message), "Undo")?.commit().map(|id| id.to_string());
        if undone.revision.is_some() {
            let detail = format!("Took back {} changes of {whom}", acts.len());
            wiki.outside.write(wiki.permit, move |act, permit| {
                Ok(act.record(permit.wiki(), "wiki.undo", detail)?)
            })?;
        }
        Ok(undone)
    }
}

/// Returns why each file that stays as it is does.
fn stage(changes: &mut ChangeSet<'_>, acts: &[Act]) -> Result<BTreeMap<String, &'static str>> {
    let wiki = changes.wiki;
    let mut not_undone = BTreeMap::new();
    for Act { commit, .. } in acts {
        let whole = wiki.objects.commit(commit.id)?;
        // The wiki's first commit has nothing to go back to.
        if whole.parent_count() == 0 {
            continue;
        }
        let made = wiki.objects.own_changes(&whole)?;
        for wish in reversed(wiki, commit, &made)? {
            let (source, target) = changes.places_of(&wish)?;
            let why = match what_the_rules_say(changes, &wish, &source, &target)? {
                None => changes.apply(&wish)?.map(|obstacle| obstacle.why),
                why => why,
            };
            match why {
                Some(why) => _ = not_undone.entry(wish.from.to_owned()).or_insert(why),
                None if source != target => changes.note_move(&source, &target),
                None => {}
            }
        }
    }
    Ok(not_undone)
}

/// Why the rules keep a wish from being met, if they do. Its file is at `source` now.
fn what_the_rules_say(
    changes: &ChangeSet<'_>,
    wish: &Wish<'_>,
    source: &str,
    target: &str,
) -> Result<Option<&'static str>> {
    let Some(blob) = wish.new else { return Ok(None) };
    Ok(if changes.wiki.would_expose(wish.to, blob, target)? {
        Some("its earlier text was protected, and would not be now")
    } else if !changes.rules_left(source, target).is_empty() {
        Some("it would be moved out from under its rule")
    } else if wish.old.is_none() && changes.late_at(target, None)?.is_some() {
        Some("the pages that it was with have been renamed since")
    } else {
        None
    })
}

/// The lines of the commit's message for what was not undone. All who are shown that commit read
/// them, so a name is there only if each of them may know it.
fn what_was_left(
    wiki: &WikiReader<'_>,
    made: &[Change],
    not_undone: &BTreeMap<String, &'static str>,
) -> Result<String> {
    if not_undone.is_empty() {
        return Ok(String::new());
    }
    let id = wiki.permit.wiki().id;
    let grants = wiki.outside.read(move |db| db.folder_grants(id))?;
    let folders = grants.iter().map(|grant| exact_folder(&grant.folder, wiki.style.retain_case));
    let shown_to: Vec<_> = folders
        .filter(|folder| made.iter().any(|one| folder.sight(&one.path, false) == Sight::All))
        .collect();
    let is_in_each = |file: &str| shown_to.iter().all(|one| one.sight(file, false) == Sight::All);
    let line = |(file, why): (&String, &&str)| {
        let name = wiki.policy.all_readers().show(file).filter(|_| is_in_each(file))?.to_string();
        Some(format!("\nNot undone: {}: {why}", &name[..name.floor_char_boundary(100)]))
    };
    Ok(not_undone.iter().filter_map(line).take(MOST_NAMED).collect())
}

/// A page that it renamed goes back with whatever others have done to it since.
fn reversed<'a>(
    wiki: &WikiReader<'_>,
    commit: &index::Commit,
    made: &'a [Change],
) -> Result<Vec<Wish<'a>>> {
    let id = |entry: Option<crate::repository::Entry>| entry.map(|entry| entry.id);
    let plain = made.iter().filter(|one| one.old.is_none_or(|old| old.is_file()));
    let mut wishes: Vec<Wish<'a>> = plain
        .map(|one| Wish { from: &one.path, to: &one.path, old: id(one.new), new: id(one.old) })
        .collect();
    let mut earlier = HashMap::new();
    for one in made.iter().filter(|one| one.old.is_none()) {
        earlier.insert(
            &*one.path,
            wiki.index
                .touch_before(&one.path, commit.number + 1)?
                .and_then(|touch| touch.renamed_from),
        );
    }
    pair_up(
        &mut wishes,
        |gone| earlier.get(gone.from).cloned().flatten(),
        |added| Some(added.to.to_owned()),
    );
    pair_up(&mut wishes, |gone| gone.old, |added| -> Option<Oid> { added.new });
    Ok(wishes)
}
