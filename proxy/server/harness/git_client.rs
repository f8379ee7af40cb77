//! A git client that speaks the smart protocol to a test's gateway, and starts no program.
//!
//! It has objects and no branches. The test holds the ids of the commits that it cares about, so
//! one client can stand for a stale clone and a fresh one at once.

use std::collections::BTreeSet;
use std::io::Write;

use git2::{Buf, MergeOptions, Oid, Repository, Signature, Sort};
use tempfile::TempDir;

use super::files::edited_tree;
use super::{Answer, Call, Edit, FileReader, Files, TestGateway, wiki_url};
use crate::base::clock::Time;

const FLUSH: &str = "0000";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MergeStrategy {
    Usual,
    /// As `git merge -s ours`, which keeps nothing of the other side's changes.
    Ours,
}

pub struct GitClient {
    repo: Repository,
    reader: FileReader,
    url: String,
    token: String,
    /// The commit that the last fetch brought.
    last_fetched: Option<Oid>,
    _folder: TempDir,
}

impl GitClient {
    /// The token must be one that may push.
    pub fn new(gateway: &TestGateway, slug: &str, token: &str) -> Self {
        let folder = tempfile::tempdir_in(gateway.folder.path()).unwrap();
        Self {
            repo: Repository::init_bare(folder.path()).unwrap(),
            reader: FileReader::default(),
            url: format!("{}/.git", wiki_url(slug)),
            token: token.into(),
            last_fetched: None,
            _folder: folder,
        }
    }

    /// Returns the wiki's last commit, or the answer that refused it.
    pub fn fetch(&mut self, gateway: &TestGateway) -> Result<Oid, Box<Answer>> {
        // The changelog names the last commit, and unlike git's list of refs it starts no program.
        let changelog = self.url.replace("/.git", "/api/v1/changelog?limit=1");
        let answer = gateway.send(&Call::get(&changelog).bearer(&self.token));
        let tip = answer.json()["entries"][0]["revision"].as_str().and_then(|id| id.parse().ok());
        let tip: Oid = tip.ok_or(answer)?;
        if self.repo.find_commit(tip).is_err() {
            let want = packet(&format!("want {tip} ofs-delta\n"));
            let have = self.last_fetched.map(|id| packet(&format!("have {id}\n")));
            let request = [want, FLUSH.into(), have.unwrap_or_default(), packet("done\n")].concat();
            let answer = self.call(gateway, "git-upload-pack", request.into());
            self.store_pack(answer)?;
        }
        self.last_fetched = Some(tip);
        Ok(tip)
    }

    /// Clones every ref with no credential, and returns the content of all objects as one text.
    pub fn public_objects(gateway: &TestGateway, slug: &str) -> String {
        let client = Self::new(gateway, slug, "");
        let list_refs = Call::get(&format!("{}/info/refs?service=git-upload-pack", client.url));
        let refs = gateway.send(&list_refs);
        refs.expect_status(200);
        let mut request = String::new();
        for tip in advertised_ids(&refs.text()) {
            request += &packet(&format!("want {tip}\n"));
        }
        request += FLUSH;
        request += &packet("done\n");
        let clone = Call::post(&format!("{}/git-upload-pack", client.url))
            .body("application/x-git-upload-pack-request", request);
        client.store_pack(gateway.send(&clone)).unwrap();

        let objects = client.repo.odb().unwrap();
        let mut text = String::new();
        let add_object = |id: &Oid| {
            text += &String::from_utf8_lossy(objects.read(*id).unwrap().data());
            true
        };
        objects.foreach(add_object).unwrap();
        text
    }

    /// Asks to move the wiki from `remote` to `local`. `was_pushed` reads the answer.
    pub fn push(&self, gateway: &TestGateway, remote: Oid, local: Oid) -> Answer {
        let mut commits = self.repo.revwalk().unwrap();
        commits.push(local).unwrap();
        commits.hide(remote).unwrap();
        let mut builder = self.repo.packbuilder().unwrap();
        builder.insert_walk(&mut commits).unwrap();
        let mut pack = Buf::new();
        builder.write_buf(&mut pack).unwrap();
        let command = packet(&format!("{remote} {local} refs/heads/main\0report-status\n"));
        let request = [command.as_bytes(), FLUSH.as_bytes(), &pack].concat();
        self.call(gateway, "git-receive-pack", request)
    }

    pub fn was_pushed(answer: &Answer) -> bool {
        answer.text().contains("ok refs/heads/main")
    }

    pub fn files_at(&mut self, commit: Oid) -> Files {
        self.reader.files_at(&self.repo, commit)
    }

    /// Returns `None` if the edits would give a file and a folder the same name.
    pub fn commit(&self, parent: Oid, edits: &[Edit], author: &str, now: Time) -> Option<Oid> {
        let tree = edited_tree(&self.repo, parent, edits)?;
        Some(self.write_commit(tree, &[parent], author, now))
    }

    /// Returns `None` if the two sides clash, or have no commit in common.
    pub fn merge(
        &self,
        ours: Oid,
        theirs: Oid,
        strategy: MergeStrategy,
        author: &str,
        now: Time,
    ) -> Option<Oid> {
        let base = self.repo.merge_base(ours, theirs).ok()?;
        if base == theirs {
            return Some(ours);
        }
        let our_commit = self.repo.find_commit(ours).unwrap();
        let tree = match strategy {
            MergeStrategy::Ours => our_commit.tree_id(),
            MergeStrategy::Usual if base == ours => return Some(theirs),
            MergeStrategy::Usual => {
                // Only exact renames are followed. libgit2 guesses the others from hashes of the
                // text, so a test's outcome would hang on its exact words.
                let mut options = MergeOptions::new();
                options.find_renames(true).rename_threshold(100);
                let their_commit = self.repo.find_commit(theirs).unwrap();
                let merged = self.repo.merge_commits(&our_commit, &their_commit, Some(&options));
                merged.ok()?.write_tree_to(&self.repo).ok()?
            }
        };
        Some(self.write_commit(tree, &[ours, theirs], author, now))
    }

    pub fn is_ancestor(&self, ancestor: Oid, commit: Oid) -> bool {
        self.repo.merge_base(ancestor, commit).is_ok_and(|base| base == ancestor)
    }

    /// Returns `tip` and all its ancestors, the newest first.
    pub fn history(&self, tip: Oid) -> Vec<Oid> {
        let mut commits = self.repo.revwalk().unwrap();
        commits.set_sorting(Sort::TOPOLOGICAL | Sort::TIME).unwrap();
        commits.push(tip).unwrap();
        commits.map(Result::unwrap).collect()
    }

    pub fn time_of(&self, commit: Oid) -> Time {
        Time(self.repo.find_commit(commit).unwrap().time().seconds())
    }

    pub fn message_of(&self, commit: Oid) -> String {
        String::from_utf8_lossy(self.repo.find_commit(commit).unwrap().message_bytes()).into()
    }

    /// Gives the answer back if it has no pack.
    fn store_pack(&self, answer: Answer) -> Result<(), Box<Answer>> {
        let Some(start) = memchr::memmem::find(&answer.body, b"PACK") else {
            return Err(answer.into());
        };
        let objects = self.repo.odb().unwrap();
        let mut writer = objects.packwriter().unwrap();
        writer.write_all(&answer.body[start..]).unwrap();
        writer.commit().unwrap();
        Ok(())
    }

    fn write_commit(&self, tree: Oid, parents: &[Oid], author: &str, now: Time) -> Oid {
        let signature = Signature::new(author, author, &git2::Time::new(now.0, 0)).unwrap();
        let tree = self.repo.find_tree(tree).unwrap();
        let parents: Vec<_> =
            parents.iter().map(|id| self.repo.find_commit(*id).unwrap()).collect();
        let parents: Vec<_> = parents.iter().collect();
        let message = if parents.len() > 1 { "Merge\n" } else { "Edit\n" };
        self.repo.commit(None, &signature, &signature, message, &tree, &parents).unwrap()
    }

    fn call(&self, gateway: &TestGateway, service: &str, request: Vec<u8>) -> Answer {
        let call = Call::post(&format!("{}/{service}", self.url)).bearer(&self.token);
        gateway.send(&call.body(&format!("application/x-{service}-request"), request))
    }
}

/// Returns the ids that the refs in git's advertisement point to.
fn advertised_ids(mut advertisement: &str) -> BTreeSet<&str> {
    let mut ids = BTreeSet::new();
    while !advertisement.is_empty() {
        // A packet's length counts its own four digits, except that a flush's is zero.
        let length = usize::from_str_radix(&advertisement[..4], 16).unwrap().max(FLUSH.len());
        if let Some((id, _name)) = advertisement[4..length].split_once(' ')
            && id != "#"
        {
            ids.insert(id);
        }
        advertisement = &advertisement[length..];
    }
    ids
}

fn packet(line: &str) -> String {
    format!("{:04x}{line}", line.len() + 4)
}
