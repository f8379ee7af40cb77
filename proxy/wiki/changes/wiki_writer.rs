//! What a job that writes is given. Only this type can commit, so a job that reads cannot.

use std::ops::Deref;

use super::Outcome;
use super::acceptance::LockedRepository;
use super::candidate::{Before, Candidate};
use super::change_set::ChangeSet;
use super::previews::Preview;
use super::staged_commit::{StagedCommit, clean_message};
use crate::wiki::Result;
use crate::wiki::reading::WikiReader;

/// A reader that also holds the write lock.
pub struct WikiWriter<'a> {
    pub(super) reader: WikiReader<'a>,
    pub(super) locked: &'a LockedRepository,
}

impl WikiWriter<'_> {
    /// Makes one commit of `changes`, or a proposal if the writer is a contributor. The message is
    /// the caller's, or `usual_message` if they gave none.
    pub fn commit(
        &self,
        changes: ChangeSet<'_>,
        message: Option<&str>,
        usual_message: &str,
    ) -> Result<Outcome> {
        let message = clean_message(message, usual_message)?;
        let commit = StagedCommit::new(changes, message)?;
        if commit.changes().is_empty() {
            return Ok(Outcome::Unchanged);
        }
        self.accept(commit)
    }

    /// Judges `changes` and returns what they would do. Nothing is made.
    pub fn rehearse(&self, changes: ChangeSet<'_>) -> Result<Preview> {
        let preview = changes.preview()?;
        let commit = StagedCommit::new(changes, String::new())?;
        self.locked.judge_without_committing(&self.before()?, &commit)?;
        Ok(preview)
    }

    pub(super) fn accept(&self, candidate: impl Candidate) -> Result<Outcome> {
        self.locked.accept(&self.before()?, candidate)
    }

    /// Returns a warning for each name that this job's commit has put under a rule. The writer may
    /// not expect that, since the commit's moves may have been guessed.
    pub fn warnings_of_names_gained(&self) -> Result<Vec<String>> {
        let wiki = self.permit.wiki();
        let rules_before = &wiki.policy.rules;
        if rules_before.is_empty() {
            return Ok(Vec::new());
        }
        let id = wiki.id;
        let mut warnings = Vec::new();
        for rule in self.outside.read(move |db| db.rules(id))? {
            let Some(old) = rules_before.iter().find(|old| old.id() == rule.id()) else { continue };
            let gained = rule.names.covered.iter().filter(|name| !old.names.covered.contains(name));
            for name in gained.filter_map(|name| self.permit.visible_name(name.as_str())) {
                warnings.push(format!(
                    "{name} is protected now, since protected text was moved there."
                ));
            }
        }
        Ok(warnings)
    }

    fn before(&self) -> Result<Before<'_>> {
        let has_a_quota = self.locked.writer.has_a_quota();
        let content = if has_a_quota { Some(self.content_under_quota()?) } else { None };
        Ok(Before { objects: &self.objects, head: self.head, content })
    }
}

impl<'a> Deref for WikiWriter<'a> {
    type Target = WikiReader<'a>;

    fn deref(&self) -> &WikiReader<'a> {
        &self.reader
    }
}
