//! Taking back all that one person, token or client has done since a time.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WikiCall;
use super::arguments::{given, parse_time};
use super::attribution::{AttributedCommit, commits_since};
use super::touched::Touched;
use crate::access::{Coverage, ExactFolder, Flags};
use crate::base::clock::Time;
use crate::guard::permit::exact_folder;
use crate::repository::Change;
use crate::search::index;
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::applying::CurrentPaths;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::changes::file_edit::{FileEdit, join_identical_files, join_moves};
use crate::wiki::reading::WikiReader;
use crate::wiki::{Error, Result};

/// How many of the files that were not undone the commit's message names.
const MAX_FILES_NAMED: usize = 20;
/// How much of a file's name the commit's message has.
const MAX_FILE_NAME_BYTES: usize = 100;
/// How much of the actor's address and program the commit's message has.
const MAX_ACTOR_BYTES: usize = 400;

/// Maps each file that is left as it is to the reason for that.
type NotUndone = BTreeMap<String, &'static str>;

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
        let since = parse_time("since", &self.since)?;
        let commits = self.commits_to_undo(wiki, since)?;
        let mut changes = ChangeSet::new(wiki);
        let not_undone = stage_reversals(&mut changes, &commits)?;
        let changed_files = changes.changes()?;
        let mut undone = Undone {
            changes: commits.len(),
            revision: None,
            pages: Touched::all(wiki.pages_of(changed_files.iter().map(|file| &file.path))),
            not_undone,
            diff: None,
            preview: None,
        };
        if self.dry_run == Some(true) {
            let preview = wiki.rehearse(changes)?;
            undone.diff = Some(preview.diff);
            undone.preview = Some(preview.digest);
            return Ok(undone);
        }

        if let Some(digest) = given(&self.preview) {
            changes.require_preview(digest)?;
        }
        let actor = self.actor_in_words();
        let short_actor = &actor[..actor.floor_char_boundary(MAX_ACTOR_BYTES)];
        let files_left = describe_files_left(wiki, &changed_files, &undone.not_undone)?;
        let message = format!("Undo what {short_actor} did since {since}\n{files_left}");
        if let Some(commit) = wiki.commit(changes, Some(&message), "Undo")?.commit() {
            undone.revision = Some(commit.to_string());
            let detail = format!("Took back {} changes of {actor}", commits.len());
            wiki.outside.write(wiki.permit, move |act, permit| {
                Ok(act.audit_wiki_change(permit.wiki(), "wiki.undo", detail)?)
            })?;
        }
        Ok(undone)
    }

    /// Returns the actor's commits since that time, newest first.
    fn commits_to_undo(&self, wiki: &WikiReader<'_>, since: Time) -> Result<Vec<AttributedCommit>> {
        let recent = commits_since(wiki, since)?;
        if recent.is_incomplete {
            let why = "That is over 20,000 commits ago. Give a later time.";
            return Err(Error::Invalid(why.into()));
        }
        let mut commits = recent.commits;
        commits.retain(|commit| commit.email.eq_ignore_ascii_case(self.who.trim()));
        if let Some(via) = given(&self.via) {
            commits.retain(|commit| commit.via.as_deref() == Some(via));
        }
        Ok(commits)
    }

    fn actor_in_words(&self) -> String {
        let who = self.who.trim();
        match given(&self.via) {
            Some(via) => format!("{who} by {via}"),
            None => who.to_owned(),
        }
    }
}

/// Stages the reverse of each commit in turn, as far as that can be done.
fn stage_reversals(changes: &mut ChangeSet<'_>, commits: &[AttributedCommit]) -> Result<NotUndone> {
    let wiki = changes.wiki;
    let mut not_undone = NotUndone::new();
    for AttributedCommit { commit, .. } in commits {
        let git_commit = wiki.objects.commit(commit.id)?;
        // The wiki's first commit has nothing to go back to.
        if git_commit.parent_count() == 0 {
            continue;
        }
        let own_changes = wiki.objects.own_changes(&git_commit)?;
        for edit in reversed_edits(wiki, commit, &own_changes)? {
            if let Some(why) = stage_edit(changes, &edit)? {
                not_undone.entry(edit.from.to_owned()).or_insert(why);
            }
        }
    }
    Ok(not_undone)
}

/// Returns the edits that take back `own_changes`, which `commit` made. A file that it renamed is
/// moved back, and so keeps whatever others have done to it since.
fn reversed_edits<'a>(
    wiki: &WikiReader<'_>,
    commit: &index::Commit,
    own_changes: &'a [Change],
) -> Result<Vec<FileEdit<'a>>> {
    let mut edits = Vec::new();
    let mut earlier_names = HashMap::new();
    for change in own_changes {
        // Only a plain file is brought back, and never a symlink or a submodule.
        if change.old.is_none_or(|old| old.is_file()) {
            edits.push(FileEdit::of(change).reversed());
        }
        if change.old.is_none()
            && let Some(last_change) =
                wiki.index.last_change_before(&change.path, commit.number + 1)?
            && let Some(earlier_name) = last_change.renamed_from
        {
            earlier_names.insert(change.path.as_str(), earlier_name);
        }
    }
    join_moves(
        &mut edits,
        |removal| earlier_names.get(removal.from).cloned(),
        |addition| Some(addition.to.to_owned()),
    );
    join_identical_files(&mut edits);
    Ok(edits)
}

/// Stages one edit, or returns why its file is left as it is.
fn stage_edit(changes: &mut ChangeSet<'_>, edit: &FileEdit<'_>) -> Result<Option<&'static str>> {
    let paths = changes.current_paths(edit)?;
    if let Some(why) = why_the_rules_forbid(changes, edit, &paths)? {
        return Ok(Some(why));
    }
    if let Some(obstacle) = changes.apply(edit)? {
        return Ok(Some(obstacle.why));
    }
    if paths.source != paths.target {
        changes.note_move(&paths.source, &paths.target);
    }
    Ok(None)
}

/// Returns why the wiki's rules keep an edit from being made, if they do.
fn why_the_rules_forbid(
    changes: &ChangeSet<'_>,
    edit: &FileEdit<'_>,
    paths: &CurrentPaths,
) -> Result<Option<&'static str>> {
    let CurrentPaths { source, target } = paths;
    let Some(blob) = edit.new else { return Ok(None) };
    if changes.wiki.would_expose(edit.to, blob, target)? {
        return Ok(Some("its earlier text was protected, and would not be now"));
    }
    if !changes.rules_left(source, target).is_empty() {
        return Ok(Some("it would be moved out from under its rule"));
    }
    if edit.old.is_none() && changes.late_at(target, None)?.is_some() {
        return Ok(Some("the pages that it was with have been renamed since"));
    }
    Ok(None)
}

/// Returns the lines of the commit's message that name what was not undone. All who are shown the
/// commit read them, so a name is there only if each of those people may know it.
fn describe_files_left(
    wiki: &WikiReader<'_>,
    changed_files: &[Change],
    not_undone: &NotUndone,
) -> Result<String> {
    if not_undone.is_empty() {
        return Ok(String::new());
    }
    // A token or a consent for one folder is shown the commit if that changes a file in its folder.
    let contains = |folder: &ExactFolder, file: &str| folder.coverage(file, false) == Coverage::All;
    let wiki_id = wiki.permit.wiki().id;
    let mut folders_shown_the_commit = Vec::new();
    for grant in wiki.outside.read(move |db| db.folder_grants(wiki_id))? {
        let folder = exact_folder(&grant.folder, wiki.style.retain_case);
        if changed_files.iter().any(|file| contains(&folder, &file.path)) {
            folders_shown_the_commit.push(folder);
        }
    }

    let mut lines = Vec::new();
    for (file, why) in not_undone {
        let Some(name) = wiki.policy.all_readers().visible_name(file) else { continue };
        if !folders_shown_the_commit.iter().all(|folder| contains(folder, file)) {
            continue;
        }
        let name = name.to_string();
        let short_name = &name[..name.floor_char_boundary(MAX_FILE_NAME_BYTES)];
        lines.push(format!("\nNot undone: {short_name}: {why}"));
        if lines.len() == MAX_FILES_NAMED {
            break;
        }
    }
    Ok(lines.concat())
}
