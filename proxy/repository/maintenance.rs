//! Keeps repositories fast, which Otterwiki never does.
//!
//! It packs loose objects, and writes git's graph of commits with a filter of the paths that each
//! changed. Every page view asks git for the page's last commit, and the filter spares it from
//! opening the trees of all the others.

use std::fs;
use std::io::Write;
use std::sync::Arc;

use anyhow::Result;

use super::{Folder, Git, Locks, Objects, git};
use crate::base::erased::spawn_blocking;

/// A history of this many commits or fewer gains nothing.
const SHORT_HISTORY: usize = 250;
/// Loose objects are spread evenly over 256 folders, so only this one is counted.
const SAMPLED_FOLDER: &str = "17";
const MAX_LOOSE_IN_SAMPLE: usize = 3;
const MAX_PACK_FILES: usize = 60;

pub struct Maintenance {
    pub locks: Arc<Locks>,
    pub git: Git,
}

#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Nothing,
    Graph,
    PackingAndGraph,
}

impl Maintenance {
    /// Maintains each repository when it is due, one at a time.
    pub async fn run(self) {
        loop {
            let folder = self.locks.maintenance.next_due().await;
            if let Err(error) = self.maintain(&folder).await {
                let error = format!("{error:#}");
                tracing::warn!(folder = %folder.path().display(), error, "maintenance failed");
            }
        }
    }

    async fn maintain(&self, folder: &Folder) -> Result<()> {
        let needs = in_sandbox(folder, inspect).await?;
        if needs == Needs::Nothing {
            return Ok(());
        }
        let needs_packing = needs == Needs::PackingAndGraph;
        if needs_packing {
            self.repack(folder, &[]).await?;
            // Removing what has been packed takes folders away from under a writer.
            let _guard = self.locks.write(folder).await?;
            self.repack(folder, &["-d", "--geometric=2"]).await?;
        }
        let git = self.git.clone();
        in_sandbox(folder, move |folder| write_graph(&git, folder)).await?;
        tracing::debug!(wiki = folder.wiki_id().0, needs_packing, "kept a repository in order");
        Ok(())
    }

    async fn repack(&self, folder: &Folder, options: &[&str]) -> Result<()> {
        let mut command = self.git.command(&folder.repo());
        command.args(["-c", "pack.threads=1", "-c", "pack.windowMemory=64m"]);
        command.args(["repack", "-q", "-n", "-l"]).args(options);
        spawn_blocking(move || git::output(&mut command, "repack")).await??;
        Ok(())
    }
}

async fn in_sandbox<T: Send + 'static>(
    folder: &Folder,
    job: impl FnOnce(&Folder) -> Result<T> + Send + 'static,
) -> Result<T> {
    let folder = folder.clone();
    spawn_blocking(move || folder.sandbox().run(|| job(&folder))).await?
}

fn inspect(folder: &Folder) -> Result<Needs> {
    if !folder.has_own_id() {
        return Ok(Needs::Nothing);
    }
    let objects = Objects::open(&folder.repo())?;
    let object_store = folder.repo().join(".git/objects");
    let count_files = |name| fs::read_dir(object_store.join(name)).map_or(0, Iterator::count);
    let has_many_loose = count_files(SAMPLED_FOLDER) > MAX_LOOSE_IN_SAMPLE;
    let has_many_packs = count_files("pack") > MAX_PACK_FILES;
    let mut history = objects.repo.revwalk()?;
    let is_long = history.push_head().is_ok() && history.nth(SHORT_HISTORY).is_some();
    // Only this task writes the graph, so a lock on it was left by a git that was killed.
    let _ = fs::remove_file(object_store.join("info/commit-graph.lock"));
    if has_many_packs || (is_long && has_many_loose) {
        Ok(Needs::PackingAndGraph)
    } else if is_long {
        Ok(Needs::Graph)
    } else {
        Ok(Needs::Nothing)
    }
}

/// The graph holds only the accepted commits, since a worker's may yet be removed.
fn write_graph(git: &Git, folder: &Folder) -> Result<()> {
    let head = Objects::open(&folder.repo())?.head()?;
    let (commits, mut writer) = std::io::pipe()?;
    if let Some(head) = head {
        writeln!(writer, "{head}")?;
    }
    drop(writer);
    let mut command = git.command(&folder.repo());
    command.args(["commit-graph", "write", "--stdin-commits", "--changed-paths", "--no-progress"]);
    git::output(command.stdin(commits), "commit-graph")?;
    Ok(())
}
