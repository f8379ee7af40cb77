//! git in both worlds at once. The same commit has an id of its own in each.

use git2::Oid;

use super::cast::Actor;
use super::names::{in_world, is_secret};
use super::oracles::{Checked, Oracle, require};
use super::wikis::Wikis;
use crate::server::harness::{Edit, File, Files, GitClient, MergeStrategy};

/// One commit's ids, by world.
pub type Commit = [Oid; 2];

impl Wikis<'_> {
    /// Returns the last commit that the actor is shown, or `None` if their token has ended.
    pub fn fetch(&mut self, actor: Actor) -> Checked<Option<Commit>> {
        let fetched = [0, 1].map(|world| {
            let gateway = &self.worlds.gateways[world];
            let belongings = &mut self.belongings[world];
            let new = || GitClient::new(gateway, &self.slug, &belongings.tokens[&actor].text);
            belongings.git_clients.entry(actor).or_insert_with(new).fetch(gateway)
        });
        self.has_crashed = false;
        match fetched {
            [Ok(first), Ok(second)] => {
                require(first == second || !actor.is_outside(), Oracle::SameHistory, || {
                    self.first_difference(actor, [first, second])
                })?;
                Ok(Some([first, second]))
            }
            [Err(first), Err(second)] => {
                let what = format!("{actor:?}: git fetch");
                self.compare_answers(actor, &what, &[*first, *second])?;
                Ok(None)
            }
            other => Oracle::WorldsStayAlike.fail(format!("{actor:?}: git fetch gave {other:?}")),
        }
    }

    /// Returns the files of a commit in the first world.
    pub fn files_at(&mut self, actor: Actor, commit: Commit) -> Files {
        self.belongings[0].git_clients.get_mut(&actor).unwrap().files_at(commit[0])
    }

    /// Returns `tip` and its ancestors, the newest first.
    pub fn history(&self, actor: Actor, tip: Commit) -> Vec<Commit> {
        let [first, second] = [0, 1].map(|world| self.client(world, actor).history(tip[world]));
        first.into_iter().zip(second).map(Commit::from).collect()
    }

    /// Returns `None` if the edits would give a file and a folder the same name.
    pub fn commit(&mut self, actor: Actor, parent: Commit, edits: &[Edit]) -> Option<Commit> {
        self.commit_as(actor, &actor.email(), parent, edits)
    }

    /// Commits in the clone of `actor`, and names the address `author` as the author.
    pub fn commit_as(
        &mut self,
        actor: Actor,
        author: &str,
        parent: Commit,
        edits: &[Edit],
    ) -> Option<Commit> {
        let [first, second] = [0, 1].map(|world| {
            let edits: Vec<Edit> = edits.iter().map(|edit| edit_in_world(world, edit)).collect();
            self.client(world, actor).commit(parent[world], &edits, author, self.now())
        });
        let commit = [first?, second?];
        self.tell_of_commit(actor, parent, commit, edits);
        Some(commit)
    }

    pub fn tell_of_commit(&mut self, actor: Actor, parent: Commit, commit: Commit, edits: &[Edit]) {
        let edits: Vec<String> = edits.iter().map(describe).collect();
        let edits = edits.join(", ");
        self.tell(format!("{actor:?}: git commit {:.7} on {:.7}: {edits}", commit[0], parent[0]));
    }

    /// Returns `None` if the two sides clash.
    pub fn merge(
        &mut self,
        actor: Actor,
        ours: Commit,
        theirs: Commit,
        strategy: MergeStrategy,
    ) -> Option<Commit> {
        let [first, second] = [0, 1].map(|world| {
            let client = self.client(world, actor);
            client.merge(ours[world], theirs[world], strategy, &actor.email(), self.now())
        });
        let merged = [first?, second?];
        if merged != ours && merged != theirs {
            self.tell(format!(
                "{actor:?}: git merge ({strategy:?}) of the wiki's {:.7} into {:.7} makes {:.7}",
                theirs[0], ours[0], merged[0]
            ));
        }
        Some(merged)
    }

    /// Returns whether the push was taken.
    pub fn push(&mut self, actor: Actor, remote: Commit, local: Commit) -> Checked<bool> {
        let answers = self.in_each_world(true, |sender, world| {
            sender.belongings.git_clients[&actor].push(sender.gateway, remote[world], local[world])
        });
        let what = format!("{actor:?}: git push {:.7}", local[0]);
        let report = answers[0].text();
        let verdict = report.lines().nth(1).and_then(|line| line.get(4..)).unwrap_or(&report);
        self.tell(format!("{what} -> {verdict}"));
        self.compare_answers(actor, &what, &answers)?;
        Ok(GitClient::was_pushed(&answers[0]))
    }

    pub fn client(&self, world: usize, actor: Actor) -> &GitClient {
        &self.belongings[world].git_clients[&actor]
    }

    /// Describes the oldest commit in which the actor's two histories differ.
    fn first_difference(&mut self, actor: Actor, tip: Commit) -> String {
        let history = self.history(actor, tip);
        let commit = history.into_iter().rfind(|commit| commit[0] != commit[1]).unwrap_or(tip);
        let mut files = self.files_at(actor, commit);
        files.retain(|path, file| is_secret(path) || is_secret(&file.text));
        let files: Vec<_> = files.iter().map(|(path, file)| (path, &file.text)).collect();
        let [first, second] =
            [0, 1].map(|world| self.client(world, actor).message_of(commit[world]));
        format!(
            "{actor:?} is shown a commit that differs\n  its secrets: {files:?}\n  \
             its message in the first world:  {first:?}\n  \
             its message in the second world: {second:?}"
        )
    }
}

fn edit_in_world(world: usize, edit: &Edit) -> Edit {
    let translate = |file: &File| File { text: in_world(world, &file.text).into(), ..*file };
    Edit { path: in_world(world, &edit.path), file: edit.file.as_ref().map(translate) }
}

fn describe(edit: &Edit) -> String {
    let Edit { path, file } = edit;
    match file {
        None => format!("remove {path}"),
        Some(file) if file.is_symlink => format!("symlink {path} to {}", file.text),
        Some(file) => format!("write {path} {:?}", file.text),
    }
}
