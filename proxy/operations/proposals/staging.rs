//! Works out what a stored proposal would do to the wiki as that is now. A proposal's preview and
//! its acceptance both come from here.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::{Flags, Rule};
use crate::guard::permit::{Permit, authorize_absent_user};
use crate::operations::renaming::mend_staged_links;
use crate::store::{Proposal, ProposedFile, StoredRename};
use crate::wiki::Result;
use crate::wiki::changes::applying::{CurrentPaths, Obstacle};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::file_edit::{FileEdit, join_renamed_files};
use crate::wiki::changes::intent::AskedRename;
use crate::wiki::changes::proposing::blob_of;
use crate::wiki::reading::WikiReader;

/// How many places in one file a clash shows.
const MAX_PLACES_SHOWN: usize = 20;

#[derive(Serialize, JsonSchema)]
pub struct Clash {
    pub file: String,
    pub why: &'static str,
    /// The lines as proposed, and as they are now.
    pub lines: Vec<[String; 2]>,
}

impl Clash {
    fn of(file: &str, obstacle: Obstacle) -> Self {
        let places = obstacle.clashes.into_iter().take(MAX_PLACES_SHOWN);
        let lines = places.map(|place| [place.ours, place.theirs]).collect();
        Self { file: file.into(), why: obstacle.why, lines }
    }
}

/// Returns the diff of what the proposal's author changed, against the text that they saw.
pub fn diff_as_proposed(wiki: &WikiReader<'_>, proposal: &Proposal) -> Result<String> {
    let mut changes = ChangeSet::new(wiki);
    let edits = load_edits(&mut changes, proposal)?;
    Ok(wiki.cut_short(changes.diff_of_all(&edits)?))
}

/// Stages a proposal, with the links that its rename mends. Returns what keeps it from being
/// accepted.
pub fn stage(changes: &mut ChangeSet<'_>, proposal: &Proposal) -> Result<Vec<Clash>> {
    changes.author = current_permit_of_author(changes.wiki, proposal)?;
    changes.intent.renames = AskedRename::all_in(proposal);
    let mut clashes = Vec::new();
    for edit in load_edits(changes, proposal)? {
        let obstacle = match why_the_rules_forbid(changes, proposal, &edit)? {
            Some(why) => Some(Obstacle::because(why)),
            None => changes.apply(&edit)?,
        };
        if let Some(obstacle) = obstacle {
            clashes.push(Clash::of(edit.to, obstacle));
        }
    }
    for file in changes.written() {
        if changes.file_in_the_way_of(file)?.is_some() {
            let why = "a file has been put where it needs a folder, or a folder where it would be";
            clashes.push(Clash::of(file, Obstacle::because(why)));
        }
    }
    // Only a rename in the browser leaves links to mend. A program's has mended them already.
    if clashes.is_empty()
        && proposal.via.is_none()
        && let [StoredRename { old, new }] = &proposal.renames[..]
    {
        mend_staged_links(changes, old, new)?;
    }
    Ok(clashes)
}

/// Returns the proposal's files as edits, and has `changes` hold their content.
fn load_edits<'p>(
    changes: &mut ChangeSet<'_>,
    proposal: &'p Proposal,
) -> Result<Vec<FileEdit<'p>>> {
    let mut edits = Vec::new();
    for ProposedFile { path, old, new, content } in &proposal.files {
        if let Some(content) = content {
            changes.hold(content.clone())?;
        }
        edits.push(FileEdit { from: path, to: path, old: blob_of(old), new: blob_of(new) });
    }
    join_renamed_files(&mut edits, &AskedRename::all_in(proposal));
    Ok(edits)
}

/// Returns `None` if the proposal's author could no longer propose anything.
fn current_permit_of_author(wiki: &WikiReader<'_>, proposal: &Proposal) -> Result<Option<Permit>> {
    let author_id = proposal.user;
    let Some(author) = wiki.outside.read(move |db| db.user(author_id))? else { return Ok(None) };
    match authorize_absent_user(wiki.permit.wiki().clone(), author) {
        Ok(permit) if permit.flags().contains(Flags::WRITE) => Ok(Some(permit)),
        _ => Ok(None),
    }
}

/// Returns why the wiki's rules keep one of a proposal's edits from being made, if they do.
fn why_the_rules_forbid(
    changes: &ChangeSet<'_>,
    proposal: &Proposal,
    edit: &FileEdit<'_>,
) -> Result<Option<&'static str>> {
    let wiki = changes.wiki;
    let CurrentPaths { source, target } = changes.current_paths(edit)?;
    let would_be_exposed = match edit.new {
        Some(blob) => wiki.would_expose(edit.to, blob, &target)?,
        None => false,
    };

    let rules_then = wiki.policy.rules_covering(edit.from).map(Rule::id);
    let rules_now = wiki.policy.rules_covering(&source).map(Rule::id);
    if rules_then.ne(rules_now) {
        return Ok(Some("it has moved since, to where other rules hold"));
    }
    let may_change = |author: &Permit| author.may_change(&source) && author.may_change(&target);
    if !changes.author.as_ref().is_some_and(may_change) {
        return Ok(Some("its author may no longer change it"));
    }
    if would_be_exposed {
        return Ok(Some("it was proposed while a rule protected it"));
    }
    // A move from under a rule that hides is left to `would_publish`, since an owner can confirm
    // it.
    if changes.rules_left(&source, &target).iter().any(|rule| !rule.limits_reading()) {
        return Ok(Some("it would be moved out from under its rule"));
    }
    let takes_a_new_path = edit.new.is_some() && (edit.old.is_none() || edit.from != edit.to);
    if takes_a_new_path {
        if changes.late_at(&target, Some(proposal.id))?.is_some() {
            return Ok(Some("the pages that it belongs with have been renamed since"));
        }
    } else if changes.edits_a_replaced_page(&target, proposal.id)? {
        return Ok(Some("it has moved since, and another page has its name"));
    }
    Ok(None)
}
