//! Keeps repositories fast, which Otterwiki never does.
//!
//! It packs loose objects, and writes git's graph of commits with a filter of the paths that each
//! changed. Every page view asks git for the page's last commit, and the filter spares it from
//! opening the trees of all the others.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::{Folder, Git, Locks, Objects};
use crate::base::erased::spawn_blocking;
use crate::base::names::RepositoryId;

const AFTER_A_WRITE: Duration = Duration::from_secs(10 * 60);
/// Late enough to keep out of the way of the first page.
const AFTER_WAKING: Duration = Duration::from_secs(3);
/// A shorter history gains nothing.
const FEWEST_COMMITS: usize = 250;
/// In one of the 256 folders of loose objects.
const MOST_LOOSE: usize = 3;
const MOST_PACK_FILES: usize = 60;

/// The wikis to look at, and when.
#[derive(Default)]
pub struct Maintenance(Mutex<HashMap<RepositoryId, (Instant, Folder)>>);

impl Maintenance {
    pub(super) fn after_a_write(&self, folder: &Folder) {
        self.0
            .lock()
            .entry(folder.id())
            .or_insert_with(|| (Instant::now() + AFTER_A_WRITE, folder.clone()));
    }

    pub fn after_waking(&self, folder: &Folder) {
        self.0.lock().insert(folder.id(), (Instant::now() + AFTER_WAKING, folder.clone()));
    }

    fn take_due(&self) -> Option<Folder> {
        let mut waiting = self.0.lock();
        let id = *waiting.iter().find(|(_, (due, _))| *due <= Instant::now())?.0;
        waiting.remove(&id).map(|(_, folder)| folder)
    }

    /// One wiki at a time, for as long as there are locks.
    pub async fn run(locks: Weak<Locks>, git: Git) {
        while let Some(locks) = locks.upgrade() {
            while let Some(folder) = locks.maintenance.take_due() {
                if let Err(error) = tend(&locks, &git, &folder).await {
                    tracing::warn!(folder = %folder.path().display(), error = format!("{error:#}"), "maintenance failed");
                }
            }
            drop(locks);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn tend(locks: &Arc<Locks>, git: &Git, folder: &Folder) -> Result<()> {
    let run = async |args: &'static [&'static str]| {
        let mut command = git.command(&folder.repo());
        command.args(["-c", "pack.threads=1", "-c", "pack.windowMemory=64m"]).args(args);
        spawn_blocking(move || super::git::output(&mut command, args[0]).map(drop)).await?
    };
    let inspected = folder.clone();
    let Some(needs_packing) =
        spawn_blocking(move || inspected.sandbox().run(|| inspect(&inspected))).await??
    else {
        return Ok(());
    };
    if needs_packing {
        run(&["repack", "-q", "-n", "-l"]).await?;
        // Removing what has been packed takes folders away from under a writer.
        let _guard = locks.write(folder).await?;
        run(&["repack", "-q", "-n", "-l", "-d", "--geometric=2"]).await?;
    }
    let (git, folder_now) = (git.clone(), folder.clone());
    spawn_blocking(move || folder_now.sandbox().run(|| write_graph(&git, &folder_now))).await??;
    tracing::debug!(wiki = folder.wiki_id().0, needs_packing, "kept a repository in order");
    Ok(())
}

/// Of the accepted commits alone: a worker's may yet be removed.
fn write_graph(git: &Git, folder: &Folder) -> Result<()> {
    let head = Objects::open(&folder.repo())?.head()?;
    let (commits, mut writer) = std::io::pipe()?;
    head.map(|head| writeln!(writer, "{head}")).transpose()?;
    drop(writer);
    let mut command = git.command(&folder.repo());
    command.args(["commit-graph", "write", "--stdin-commits", "--changed-paths", "--no-progress"]);
    super::git::output(command.stdin(commits), "commit-graph").map(drop)
}

/// `None` if there is nothing to do; or else whether the objects need packing too.
fn inspect(folder: &Folder) -> Result<Option<bool>> {
    if !folder.is_ours() {
        return Ok(None);
    }
    let (objects, store) = (Objects::open(&folder.repo())?, folder.repo().join(".git/objects"));
    let count = |name| fs::read_dir(store.join(name)).map_or(0, Iterator::count);
    let needs_packing = count("17") > MOST_LOOSE || count("pack") > MOST_PACK_FILES;
    let mut history = objects.repo.revwalk()?;
    let is_long = history.push_head().is_ok() && history.nth(FEWEST_COMMITS).is_some();
    // Left by a git that was killed. Only this task writes the graph.
    let _ = fs::remove_file(store.join("info/commit-graph.lock"));
    Ok((is_long || count("pack") > MOST_PACK_FILES).then_some(needs_packing))
}
