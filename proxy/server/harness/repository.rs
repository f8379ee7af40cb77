//! Seeds and inspects a test wiki's repository, as an operator would with git on the server. It
//! works only on one machine.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use git2::Repository;

use super::{Edit, GitClient, TestWiki, is_shared};
use crate::access::Role;
use crate::repository::{Folder, Git};

impl TestWiki {
    /// The wiki's working tree.
    pub fn repo(&self) -> PathBuf {
        assert!(!is_shared(), "among several gateways, no folder holds the wiki");
        let wiki = self.gateway.wiki(&self.slug);
        Folder::of(&self.gateway.running().config.data_dir, &wiki.slug, wiki.id).repo()
    }

    /// The id of the last commit.
    pub fn head(&self) -> String {
        Repository::open(self.repo()).unwrap().refname_to_id("HEAD").unwrap().to_string()
    }

    pub fn read_file(&self, path: &str) -> String {
        fs::read_to_string(self.repo().join(path)).unwrap()
    }

    /// Writes a file into the working tree, and does not commit it.
    pub fn write_file(&self, path: &str, content: impl AsRef<[u8]>) {
        let file = self.repo().join(path);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, content).unwrap();
    }

    /// Commits one file straight into the repository, with whatever else the working tree holds.
    pub fn commit_file(&self, path: &str, content: impl AsRef<[u8]>) {
        self.write_file(path, content);
        self.commit_all("By the operator");
    }

    pub fn commit_all(&self, message: &str) {
        self.git(&["add", "--all"]);
        self.git(&["commit", "--message", message]);
    }

    /// Pushes one commit on top of the wiki's last. The push must be accepted.
    #[track_caller]
    pub fn push(&self, email: &str, edits: &[Edit]) {
        let mut client = self.git_client(email);
        let remote = client.fetch(&self.gateway).unwrap();
        let local = client.commit(remote, edits, email, self.gateway.now()).unwrap();
        let answer = client.push(&self.gateway, remote, local);
        assert!(GitClient::was_pushed(&answer), "{}", answer.text());
    }

    pub fn git_client(&self, email: &str) -> GitClient {
        GitClient::new(&self.gateway, &self.slug, &self.token(email, Role::Editor))
    }

    /// Asserts that real git finds the working tree clean, and no fault in the objects.
    #[track_caller]
    pub fn assert_sound(&self) {
        assert_eq!(self.git(&["status", "--porcelain", "--ignored"]), "");
        self.git(&["fsck", "--strict"]);
    }

    /// Runs real git in the repository, and returns its output.
    #[track_caller]
    pub fn git(&self, args: &[&str]) -> String {
        let date = format!("{} +0000", self.gateway.now().0);
        let mut command = Command::new("git");
        command.env_clear().envs(Git::find().unwrap().environment()).current_dir(self.repo());
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "Operator");
            command.env(format!("GIT_{role}_EMAIL"), "operator@example.com");
            command.env(format!("GIT_{role}_DATE"), &date);
        }
        command.args(["-c", "gc.auto=0", "-c", "maintenance.auto=false"]).args(args);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().into()
    }
}
