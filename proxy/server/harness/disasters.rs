//! Crashes, races, damage and restoring a backup, each at a moment that the test chooses.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::time::Duration;

use axum::body::Body;
use futures_util::{FutureExt, stream};
use git2::Repository;
use tokio::sync::oneshot;

use super::{Answer, Call, Edit, PendingAnswer, TestGateway};
use crate::base::clock::MINUTE;
use crate::base::simulation::Moment;
use crate::platform::transfer::backup;
use crate::repository::Folder;
use crate::store::Wiki;

impl TestGateway {
    /// Runs `job`, in which the first write that reaches `moment` stops there with an error. Also
    /// returns whether a write did reach it.
    pub fn crashing_at<T>(&self, moment: Moment, job: impl FnOnce() -> T) -> (T, bool) {
        self.simulation.arm_crash(moment);
        let outcome = job();
        (outcome, !self.simulation.disarm_crash())
    }

    /// Sends `write`, keeps it waiting for the wiki's lock while `meanwhile` runs, then lets it go.
    pub fn while_a_write_waits<T>(
        &self,
        slug: &str,
        write: &Call,
        meanwhile: impl FnOnce() -> T,
    ) -> (PendingAnswer, T) {
        let running = self.running();
        let lock = running.services.locks.of(self.wiki(slug).id.into());
        let _held = running.runtime.block_on(lock.read());
        let pending = self.send_in_background(write);
        // The lock is fair, so it lets no more readers in once a writer waits.
        while !pending.has_arrived() && lock.read().now_or_never().is_some() {
            std::thread::sleep(Duration::from_millis(1));
        }
        (pending, meanwhile())
    }

    /// Sends the head of `call`. Once the gateway waits for the body, this runs `meanwhile`, and
    /// then sends the body.
    pub fn while_a_body_arrives(&self, call: &Call, meanwhile: impl FnOnce()) -> Answer {
        let (tell_waiting, is_waiting) = oneshot::channel();
        let (send_body, body) = oneshot::channel::<Vec<u8>>();
        let late_body = stream::once(async move {
            tell_waiting.send(()).unwrap();
            body.await
        });
        let pending = self.start_answering(call.to_request().map(|_| Body::from_stream(late_body)));
        is_waiting.blocking_recv().expect("the gateway answered without reading the body");
        meanwhile();
        send_body.send(call.body.clone()).unwrap();
        pending.wait()
    }

    /// Writes a backup. `meanwhile` runs once the database has been copied, and before the wiki is.
    pub fn back_up(&self, slug: &str, meanwhile: impl FnOnce()) {
        let _entered = self.simulation.enter();
        let meanwhile = Cell::new(Some(meanwhile));
        let progress = |wiki: &Wiki, _, _| {
            if wiki.slug.as_str() == slug
                && let Some(meanwhile) = meanwhile.take()
            {
                meanwhile();
            }
        };
        let file = self.folder.path().join("backup");
        backup::write(&self.running().config.data_dir, &file, MINUTE, &progress).unwrap();
    }

    /// Stops, replaces all the data with the last backup, and starts. It works only on one
    /// machine.
    pub fn restore_backup(&mut self, credentials: backup::Credentials) {
        self.stop();
        let data_dir = self.config_on("first").data_dir;
        // Excerpts are still being removed in the background, so the folder is moved away first.
        let lost = tempfile::tempdir_in(self.folder.path()).unwrap();
        fs::rename(data_dir.path(), lost.path().join("data")).unwrap();
        let file = self.folder.path().join("backup");
        backup::restore(&data_dir, &file, credentials, MINUTE, &|_, _, _| {}).unwrap();
        fs::remove_file(file).unwrap();
        self.start_again();
    }

    /// Starts again as after a power cut: a worker had made `edits` in the working tree, and the
    /// commit that it began from is damaged. It works only on one machine.
    pub fn restart_on_a_damaged_base(&mut self, slug: &str, edits: &[Edit]) {
        let wiki = self.wiki(slug);
        let folder = Folder::of(&self.running().config.data_dir, &wiki.slug, wiki.id);
        self.stop();
        let repo = Repository::open(folder.repo()).unwrap();
        let head = repo.head().unwrap();
        let base = head.target().unwrap().to_string();
        let note = format!("{base} {}\n", head.name().unwrap());
        fs::write(folder.path().join("transaction"), note).unwrap();
        for edit in edits {
            edit_file(&folder.repo().join(&edit.path), edit);
        }
        let object = repo.path().join("objects").join(&base[..2]).join(&base[2..]);
        fs::remove_file(&object).unwrap();
        fs::write(&object, "").unwrap();
        self.start_again();
    }
}

fn edit_file(path: &Path, edit: &Edit) {
    match &edit.file {
        Some(file) => fs::write(path, file.text.as_bytes()).unwrap(),
        None => fs::remove_file(path).unwrap(),
    }
}
