//! Uploads, downloads and merges the packs that hold a wiki's history in object storage.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use git2::Oid;

use crate::base::disk;
use crate::base::names::WikiId;
use crate::base::private_files::private_scratch;
use crate::repository::git::output;
use crate::repository::sandbox::Sandbox;
use crate::repository::{Folder, Git, Objects, tampering};
use crate::store::shared::{HeadMove, Pack, Shared};

/// A merged pack is unpacked only if it is less than this many times the replica's history.
const MAX_UNPACKED_RATIO: u64 = 8;

/// A merge leaves a wiki with no more packs than this.
const MAX_PACKS: usize = 8;
/// A downloaded pack that is smaller than this is unpacked, as it is not worth a file of its own.
const MIN_KEPT_PACK_BYTES: u64 = 32 << 10;
const MAX_DOWNLOADS_AT_A_TIME: usize = 32;

/// Uploads what `to` adds to `from`. Nothing refers to the pack until the database has recorded the
/// returned move.
pub fn upload(
    git: &Git,
    shared: &Shared,
    objects: &Objects,
    from: Option<Oid>,
    to: Oid,
    branch: String,
) -> Result<HeadMove> {
    tampering::disarm_config(&objects.path)?;
    let command = command_reading(git, objects);
    let revisions = match from {
        Some(from) => format!("{to}\n^{from}\n"),
        None => format!("{to}\n"),
    };
    let pack = pack_objects(command, "--revs", &revisions, objects.wiki_folder())?;
    let pack = shared.upload_pack(pack)?;
    Ok(HeadMove { from: from.map(|id| id.to_string()), to: to.to_string(), branch, pack })
}

/// Returns a git command that can read all of `objects` and its true history, and change nothing.
fn command_reading(git: &Git, objects: &Objects) -> Command {
    let mut sandbox = Sandbox::default().reading(objects.wiki_folder());
    if let Some(alternate) = &objects.alternate {
        sandbox = sandbox.reading(alternate);
    }
    let mut command = git.command_in(&sandbox, &objects.path);
    if let Some(alternate) = &objects.alternate {
        // The path is put in quotes, since git would split it at a colon.
        let quoted = serde_json::Value::from(alternate.to_string_lossy()).to_string();
        command.env("GIT_ALTERNATE_OBJECT_DIRECTORIES", quoted);
    }
    // A worker could have written grafts, a shallow file or a commit graph, to cut the history
    // short.
    command.env("GIT_GRAFT_FILE", "/dev/null/none");
    command.args(["--shallow-file", ""]);
    command.args(["-c", "core.commitGraph=false"]);
    command
}

/// Has git pack what `input` names, into a file with no name. `input_option` tells git whether
/// `input` lists revisions or packs.
fn pack_objects(
    mut command: Command,
    input_option: &str,
    input: &str,
    scratch: &Path,
) -> Result<File> {
    let mut input_file = tempfile::tempfile_in(scratch)?;
    let pack = tempfile::tempfile_in(scratch)?;
    input_file.write_all(input.as_bytes())?;
    input_file.rewind()?;
    command.args(["-c", "pack.threads=1", "-c", "pack.windowMemory=64m"]);
    command.args(["pack-objects", "-q", "--stdout", "--delta-base-offset", input_option]);
    command.stdin(input_file).stdout(pack.try_clone()?);
    output(&mut command, "pack-objects")?;
    Ok(pack)
}

/// Downloads the packs that come after the last one whose tip is in the replica's history.
pub(super) fn download_missing(
    git: &Git,
    shared: &Shared,
    folder: &Folder,
    objects: &Objects,
    packs: &[Pack],
) -> Result<()> {
    let local_head = objects.head()?;
    let is_present = |pack: &Pack| match (local_head, tip_of(pack)) {
        (Some(local_head), Some(tip)) => objects.has_ancestor(local_head, tip),
        _ => false,
    };
    let present_count = packs.iter().rposition(is_present).map_or(0, |last| last + 1);
    let (present, missing) = packs.split_at(present_count);

    // A merged pack can begin with commits that the replica has. If it were kept whole, those would
    // count twice against a plan. Unpacking is slow, though, so it is not done where they could be
    // only a small part of the pack.
    let first_overlaps = present.last().and_then(tip_of) != local_head;
    let is_worth_unpacking = |pack: &Pack| pack.bytes < MAX_UNPACKED_RATIO * folder.history_size();
    let overlapping_name = match missing.first() {
        Some(first) if first_overlaps && is_worth_unpacking(first) => Some(&first.name),
        _ => None,
    };

    disk::require_room(folder.path(), total_bytes(missing))?;
    let repo = folder.repo();
    for batch in missing.chunks(MAX_DOWNLOADS_AT_A_TIME) {
        for (pack, file) in batch.iter().zip(download(shared, batch, folder.path())?) {
            let failure = || format!("cannot read {}", pack.name);
            if pack.bytes < MIN_KEPT_PACK_BYTES || Some(&pack.name) == overlapping_name {
                git.unpack_objects(&repo, file).with_context(failure)?;
            } else {
                git.index_pack(&repo, file).with_context(failure)?;
            }
        }
    }
    Ok(())
}

/// Downloads packs into files with no name, in `scratch`.
fn download(shared: &Shared, packs: &[Pack], scratch: &Path) -> Result<Vec<File>> {
    let names: Vec<&str> = packs.iter().map(|pack| pack.name.as_str()).collect();
    Ok(shared.bucket()?.download(&names, scratch)?)
}

/// Merges a wiki's latest packs into one. It works on the packs themselves, and not on a replica,
/// which a worker or a bad disk could have changed.
pub fn merge_packs(git: &Git, shared: &Shared, wiki: WikiId, scratch: &Path) -> Result<()> {
    let Some(head) = shared.query_blocking(|db| db.head(wiki))? else { return Ok(()) };
    let packs = &head.packs[first_to_merge(&head.packs)..];
    if packs.len() < 2 {
        return Ok(());
    }
    disk::require_room(scratch, total_bytes(packs))?;
    let scratch = private_scratch(scratch, "merge-")?;
    let repo = scratch.path().join("repo");
    fs::create_dir(&repo)?;
    git.init(&repo)?;

    let mut file_names = String::new();
    for batch in packs.chunks(MAX_DOWNLOADS_AT_A_TIME) {
        for file in download(shared, batch, scratch.path())? {
            let printed = String::from_utf8(git.index_pack(&repo, file)?)?;
            let hash = printed.trim_start_matches("pack").trim();
            file_names += &format!("pack-{hash}.pack\n");
        }
    }
    let merged = pack_objects(git.command(&repo), "--stdin-packs", &file_names, scratch.path())?;
    let merged = shared.upload_pack(merged)?;
    if shared.transact_blocking(|db| db.replace_packs(wiki, packs, &merged))? {
        tracing::debug!(wiki = wiki.0, packs = packs.len(), "merged packs");
    }
    Ok(())
}

/// Returns the position from which packs are merged. The last pack that stays is over twice the
/// size of the new one, so a byte is seldom merged again.
fn first_to_merge(packs: &[Pack]) -> usize {
    let mut first = packs.len().saturating_sub(1).min(MAX_PACKS - 1);
    while first > 0 && packs[first - 1].bytes <= 2 * total_bytes(&packs[first..]) {
        first -= 1;
    }
    first
}

fn tip_of(pack: &Pack) -> Option<Oid> {
    pack.tip.parse().ok()
}

fn total_bytes(packs: &[Pack]) -> u64 {
    packs.iter().map(|pack| pack.bytes).sum()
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
            let mut packs = vec![pack(1 << 30)];
            let mut uploaded = 0;
            for batch in writes.chunks(16) {
                packs.extend(batch.iter().copied().map(pack));
                let merged = packs.drain(first_to_merge(&packs)..).map(|pack| pack.bytes).sum();
                packs.push(pack(merged));
                uploaded += merged;
                prop_assert!(packs.len() <= MAX_PACKS);
            }
            prop_assert!(uploaded <= 12 * writes.iter().sum::<u64>());
        }
    }
}
