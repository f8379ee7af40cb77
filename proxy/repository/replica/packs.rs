//! Makes the packs that hold a wiki's history in object storage.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use git2::Oid;

use crate::base::disk;
use crate::base::names::WikiId;
use crate::base::private_files::private_scratch;
use crate::repository::git::output;
use crate::repository::{Git, Objects, tampering};
use crate::store::shared::{Pack, Shared, Step};

/// A merge leaves no more.
const MOST_PACKS: usize = 8;

/// Uploads what `to` adds to `from`. Nothing refers to it until the step is taken.
pub fn upload(
    git: &Git,
    shared: &Shared,
    objects: &Objects,
    (from, to): (Option<Oid>, Oid),
    branch: String,
) -> Result<Step> {
    tampering::disarm_config(&objects.path)?;
    let folder = objects.path.parent().unwrap_or(&objects.path);
    let sandbox = crate::repository::sandbox::Sandbox::default().reading(folder);
    let mut command = git.command_in(
        &objects.borrowed.iter().fold(sandbox, |all, one| all.reading(one)),
        &objects.path,
    );
    // In quotes, since a colon would part it.
    let quoted = |path: &Path| serde_json::Value::from(path.to_string_lossy()).to_string();
    command.envs(
        objects.borrowed.as_deref().map(|path| ("GIT_ALTERNATE_OBJECT_DIRECTORIES", quoted(path))),
    );
    // A worker could have written these, to cut the history short.
    command.env("GIT_GRAFT_FILE", "/dev/null/none").args([
        "--shallow-file",
        "",
        "-c",
        "core.commitGraph=false",
    ]);
    let wanted = format!("{to}\n{}", from.map_or(String::new(), |from| format!("^{from}\n")));
    let pack = shared.upload_pack(pack_of(command, "--revs", &wanted, folder)?)?;
    Ok(Step { from: from.map(|id| id.to_string()), to: to.to_string(), branch, pack })
}

fn pack_of(mut command: Command, kind: &str, wanted: &str, scratch: &Path) -> Result<File> {
    let (mut list, pack) = (tempfile::tempfile_in(scratch)?, tempfile::tempfile_in(scratch)?);
    list.write_all(wanted.as_bytes()).and_then(|()| list.rewind())?;
    command.args(["-c", "pack.threads=1", "-c", "pack.windowMemory=64m"]);
    command.args(["pack-objects", "-q", "--stdout", "--delta-base-offset", kind]);
    output(command.stdin(list).stdout(pack.try_clone()?), "pack-objects").map(|_| pack)
}

/// Merges a wiki's latest packs into one. It works on the packs themselves, and not on a replica,
/// which a worker or a bad disk could have changed.
pub fn merge_packs(git: &Git, shared: &Shared, wiki: WikiId, scratch: &Path) -> Result<()> {
    let packs = shared.ask_blocking(|db| db.head(wiki))?.map_or(Vec::new(), |head| head.packs);
    let packs = &packs[first_to_merge(&packs)..];
    if packs.len() < 2 {
        return Ok(());
    }
    disk::require_room(scratch, packs.iter().map(|pack| pack.bytes).sum())?;
    let scratch = private_scratch(scratch, "merge-")?;
    let (repo, mut wanted) = (scratch.path().join("repo"), String::new());
    fs::create_dir(&repo)?;
    git.init(&repo)?;
    for some in packs.chunks(super::DOWNLOADS_AT_A_TIME) {
        let names: Vec<&str> = some.iter().map(|pack| &*pack.name).collect();
        for file in shared.bucket()?.download(&names, scratch.path())? {
            let mut command = git.command(&repo);
            command.args(["-c", "core.fsync=none", "index-pack", "--stdin"]).stdin(file);
            let said = String::from_utf8(output(&mut command, "index-pack")?)?;
            wanted += &format!("pack-{}.pack\n", said.trim_start_matches("pack").trim());
        }
    }
    let merged = pack_of(git.command(&repo), "--stdin-packs", &wanted, scratch.path())?;
    let merged = shared.upload_pack(merged)?;
    if shared.change_blocking(|db| db.replace_packs(wiki, packs, &merged))? {
        tracing::debug!(wiki = wiki.0, packs = packs.len(), "merged packs");
    }
    Ok(())
}

/// The last pack that stays is over twice the size of the new one, so a byte is seldom merged again.
fn first_to_merge(packs: &[Pack]) -> usize {
    let mut first = packs.len().saturating_sub(1).min(MOST_PACKS - 1);
    while first > 0
        && packs[first - 1].bytes <= 2 * packs[first..].iter().map(|pack| pack.bytes).sum::<u64>()
    {
        first -= 1;
    }
    first
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn packs_stay_few_and_a_byte_is_seldom_uploaded_again(
            writes in prop::collection::vec(200..5000u64, 1000),
        ) {
            let pack = |bytes| Pack { name: String::new(), tip: String::new(), position: 0, bytes };
            let (mut packs, mut uploaded) = (vec![pack(1 << 30)], 0);
            for some in writes.chunks(16) {
                packs.extend(some.iter().copied().map(pack));
                let merged = packs.drain(first_to_merge(&packs)..).map(|one| one.bytes).sum();
                packs.push(pack(merged));
                uploaded += merged;
                prop_assert!(packs.len() <= MOST_PACKS);
            }
            prop_assert!(uploaded <= 12 * writes.iter().sum::<u64>());
        }
    }
}
