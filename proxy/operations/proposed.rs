//! What a stored proposal would do to the wiki as that is now. Its preview and its acceptance both
//! come from here.

use schemars::JsonSchema;
use serde::Serialize;

use super::renaming::mend_staged_links;
use crate::access::{Flags, Rule};
use crate::guard::permit::{Permit, authorize_user};
use crate::store::{Proposal, ProposedFile};
use crate::wiki::Result;
use crate::wiki::changes::applying::{Obstacle, Wish, pair_up_renamed};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::proposing::blob_of;
use crate::wiki::reading::WikiReader;

/// How many places in one file a clash shows.
const MOST_PLACES: usize = 20;

#[derive(Serialize, JsonSchema)]
pub struct Clash {
    pub file: String,
    pub why: &'static str,
    /// The lines as proposed, and as they are now.
    pub lines: Vec<[String; 2]>,
}

/// Its files as wishes. `changes` is given their content.
fn wishes_of<'p>(changes: &mut ChangeSet<'_>, proposal: &'p Proposal) -> Result<Vec<Wish<'p>>> {
    let mut wishes = Vec::new();
    for ProposedFile { path, old, new, content } in &proposal.files {
        content.clone().map(|content| changes.hold(content)).transpose()?;
        wishes.push(Wish { from: path, to: path, old: blob_of(old), new: blob_of(new) });
    }
    pair_up_renamed(&mut wishes, &proposal.renames);
    Ok(wishes)
}

pub fn diff_as_proposed(wiki: &WikiReader<'_>, proposal: &Proposal) -> Result<String> {
    let mut changes = ChangeSet::new(wiki);
    let wishes = wishes_of(&mut changes, proposal)?;
    Ok(wiki.cut_short(changes.diff_of_all(&wishes)?))
}

/// Stages it, with the links that its rename mends. Returns what is in its way.
pub fn stage(changes: &mut ChangeSet<'_>, proposal: &Proposal) -> Result<Vec<Clash>> {
    changes.author = author_now(changes.wiki, proposal)?;
    changes.intent.renames.clone_from(&proposal.renames);
    let mut clashes = Vec::new();
    for wish in wishes_of(changes, proposal)? {
        let obstacle = match what_the_rules_say(changes, proposal, &wish)? {
            Some(why) => Some(Obstacle::because(why)),
            None => changes.apply(&wish)?,
        };
        if let Some(Obstacle { why, clashes: found }) = obstacle {
            let lines = found.into_iter().take(MOST_PLACES).map(|one| [one.ours, one.theirs]);
            clashes.push(Clash { file: wish.to.into(), why, lines: lines.collect() });
        }
    }
    for file in changes.written() {
        if changes.file_in_the_way_of(file)?.is_some() {
            let why = "a file has been put where it needs a folder, or a folder where it would be";
            clashes.push(Clash { file: file.into(), why, lines: Vec::new() });
        }
    }
    // A program's rename has mended them already.
    if let ([(old, new)], None, []) = (&proposal.renames[..], &proposal.via, &clashes[..]) {
        mend_staged_links(changes, old, new)?;
    }
    Ok(clashes)
}

/// `None` if they could no longer propose anything.
fn author_now(wiki: &WikiReader<'_>, proposal: &Proposal) -> Result<Option<Permit>> {
    let (id, own) = (proposal.user, wiki.permit.wiki());
    let user = wiki.outside.read(move |db| db.user(id))?;
    let permit = user.and_then(|user| authorize_user(own.clone(), user).ok());
    Ok(permit.filter(|permit| permit.flags().contains(Flags::WRITE)))
}

/// Why the rules keep a wish from being met, if they do.
fn what_the_rules_say(
    changes: &ChangeSet<'_>,
    proposal: &Proposal,
    wish: &Wish<'_>,
) -> Result<Option<&'static str>> {
    let wiki = changes.wiki;
    let (source, target) = changes.places_of(wish)?;
    let rules_over = |file| wiki.policy.rules_over(file).map(Rule::id);
    let may_change = |author: &Permit| author.may_change(&source) && author.may_change(&target);
    let was_hidden = wish.new.map(|blob| wiki.would_expose(wish.to, blob, &target)).transpose()?;
    let is_new = wish.new.is_some() && (wish.old.is_none() || wish.from != wish.to);
    Ok(if !rules_over(wish.from).eq(rules_over(&source)) {
        Some("it has moved since, to where other rules hold")
    } else if !changes.author.as_ref().is_some_and(may_change) {
        Some("its author may no longer change it")
    } else if was_hidden == Some(true) {
        Some("it was proposed while a rule protected it")
    } else if changes.rules_left(&source, &target).iter().any(|rule| !rule.hides()) {
        Some("it would be moved out from under its rule")
    } else if is_new && changes.late_at(&target, Some(proposal.id))?.is_some() {
        Some("the pages that it belongs with have been renamed since")
    } else if !is_new && changes.edits_a_replaced_page(&target, proposal.id)? {
        Some("it has moved since, and another page has its name")
    } else {
        None
    })
}
