//! Wakes a wiki after a write that no worker made, so that its plugins hear of it.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::{Job, Supervisor};
use crate::base::names::WikiId;
use crate::web::spool::Spool;
use crate::wiki::ServedRepository;
use crate::wiki::changes::GatewayWrite;

/// Writes that come within this time of the first share its notice.
const GATHER_PERIOD: Duration = Duration::from_millis(200);

/// The wikis for which a task is sending notices.
type Notifying = Mutex<HashMap<WikiId, Progress>>;

#[derive(PartialEq)]
enum Progress {
    /// The wiki has been written to since its last notice began.
    NeedsNotice,
    NoticeUnderWay,
}

impl Supervisor {
    /// Tells each wiki's plugins of `writes`. A notice that is lost only delays the news, since a
    /// worker looks for changes by itself before each request.
    pub async fn tell_plugins(self, mut writes: Receiver<GatewayWrite>) {
        let notifying = Arc::<Notifying>::default();
        loop {
            let write = match writes.recv().await {
                Ok(write) => write,
                Err(RecvError::Lagged(_)) => continue,
                Err(RecvError::Closed) => return,
            };
            let has_task = notifying.lock().insert(write.wiki.id, Progress::NeedsNotice).is_some();
            if !has_task {
                tokio::spawn(self.clone().notify_until_quiet(write, notifying.clone()));
            }
        }
    }

    /// Sends notices to one wiki until no write has come during the last of them.
    async fn notify_until_quiet(self, first_write: GatewayWrite, notifying: Arc<Notifying>) {
        let wiki = &first_write.wiki;
        loop {
            tokio::time::sleep(GATHER_PERIOD).await;
            notifying.lock().insert(wiki.id, Progress::NoticeUnderWay);
            if let Err(error) = self.notify(&first_write).await {
                tracing::warn!(wiki = %wiki.slug, %error, "plugins were not told of a change");
            }
            let mut notifying = notifying.lock();
            if notifying.get(&wiki.id) != Some(&Progress::NeedsNotice) {
                notifying.remove(&wiki.id);
                return;
            }
        }
    }

    async fn notify(&self, write: &GatewayWrite) -> anyhow::Result<()> {
        let since = write.from.map(|commit| commit.to_string()).unwrap_or_default();
        let request = http::Request::get("/").header("x-ottergate-changed-since", since).body(())?;
        let (head, ()) = request.into_parts();
        let wiki = ServedRepository::whole(write.wiki.clone(), &self.0.data_dir);
        let slot = self.wait_for_read_slot(&wiki, None, Ipv4Addr::UNSPECIFIED.into()).await?;
        self.read(slot, Job { wiki, head, body: Spool::default() }).await?;
        Ok(())
    }
}
