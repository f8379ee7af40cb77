//! A wiki for the tests of protection, with people on each side of its rules.

use std::ops::Deref;

use serde_json::{Value, json};

use super::assertions::{JsonParts, assert_contains, assert_lacks};
use super::people::{CONTRIBUTOR, INSIDER, OUTSIDER, OWNER};
use super::{Answer, GitClient, TestWiki};
use crate::access::{Level, Role};

/// A word of hidden text.
pub const SECRET: &str = "marzipan";
/// The name of a hidden page.
pub const SECRET_NAME: &str = "juniper";
/// A page that has the `SECRET`.
pub const PAY: &str = "# Pay\n\nThe bonus is marzipan.\n";

/// Returns enough text for a page to be recognized after a move.
pub fn numbered_lines(word: &str, count: usize) -> String {
    (0..count).map(|number| format!("{word} {number}\n")).collect()
}

pub struct RuledWiki(TestWiki);

impl RuledWiki {
    /// Makes a wiki that has an `INSIDER`, an `OUTSIDER`, a `CONTRIBUTOR` and the page `Open`.
    /// `read` says who else may read it.
    pub fn create(read: Level) -> Self {
        let wiki = Self(TestWiki::with_only_an_owner(read));
        wiki.grant(OUTSIDER, Role::Editor);
        wiki.grant(INSIDER, Role::Editor);
        wiki.grant(CONTRIBUTOR, Role::Contributor);
        wiki.write(OWNER, "Open", "For everyone.\n");
        wiki
    }

    /// Lets only the insider, the contributor and the owner read a folder.
    pub fn hide(&self, folder: &str) {
        self.protect(folder, &[INSIDER, CONTRIBUTOR]);
    }

    /// Leaves no rule at this name.
    pub fn free(&self, name: &str) {
        if self.protected_names().contains(&name.to_lowercase()) {
            self.gateway.unprotect(&self.slug, name);
        }
    }

    /// Returns the names that have a rule, sorted and in lower case.
    pub fn protected_names(&self) -> Vec<String> {
        sorted_paths(&self.rules()["protections"])
    }

    /// Returns the pages that this person is shown, sorted and in lower case.
    pub fn pages(&self, email: &str) -> Vec<String> {
        sorted_paths(&self.api_in_person(email).read("/pages")["pages"])
    }

    #[track_caller]
    pub fn text(&self, email: &str, page: &str) -> String {
        self.api_in_person(email).read(&format!("/pages/{page}"))["content"].text().into()
    }

    /// Creates or replaces a page, in a commit of its own.
    #[track_caller]
    pub fn write(&self, email: &str, page: &str, text: &str) {
        let api = self.api_in_person(email);
        let path = format!("/pages/{page}");
        let current = api.get(&path).json();
        api.put(&path, json!({ "content": text, "revision": current["revision"] }))
            .expect_success();
    }

    #[track_caller]
    pub fn rename(&self, email: &str, old: &str, new: &str) {
        let path = format!("/pages/{old}/rename");
        self.api_in_person(email).post(&path, json!({ "new_path": new })).expect_success();
    }

    #[track_caller]
    pub fn delete(&self, email: &str, page: &str) {
        self.api_in_person(email).delete(&format!("/pages/{page}")).expect_success();
    }

    /// Asserts that `attempt` is refused, and changes neither the pages nor the rules.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, attempt: impl FnOnce() -> Answer) {
        let head = self.head();
        let rules = self.rules();
        attempt().expect_status(status);
        assert_eq!(self.head(), head);
        assert_eq!(self.rules(), rules);
    }

    /// Asserts that no text, name or message in the public's clone has a secret.
    #[track_caller]
    pub fn assert_secrets_kept(&self) {
        let published = GitClient::public_objects(&self.gateway, &self.slug);
        assert_contains(&published, "For everyone.");
        assert_lacks(published.to_lowercase(), SECRET);
        assert_lacks(published.to_lowercase(), SECRET_NAME);
    }

    fn rules(&self) -> Value {
        self.manager(OWNER).read("/protections")
    }
}

impl Deref for RuledWiki {
    type Target = TestWiki;

    fn deref(&self) -> &TestWiki {
        &self.0
    }
}

fn sorted_paths(rows: &Value) -> Vec<String> {
    let mut paths: Vec<String> = rows.each("path").into_iter().map(str::to_lowercase).collect();
    paths.sort();
    paths
}
