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
use crate::wiki::Served;
use crate::wiki::changes::GatewayWrite;

/// Writes that come within this of the first share its notice.
const GATHERING: Duration = Duration::from_millis(200);

impl Supervisor {
    /// A notice that is lost only delays the news: a worker looks for itself before each request.
    pub async fn tell_plugins(self, mut writes: Receiver<GatewayWrite>) {
        // For each wiki that is being told: whether it has been written to since that began.
        let told: Arc<Mutex<HashMap<WikiId, bool>>> = Arc::default();
        loop {
            let write = match writes.recv().await {
                Ok(write) => write,
                Err(RecvError::Lagged(_)) => continue,
                Err(RecvError::Closed) => return,
            };
            if told.lock().insert(write.wiki.id, true).is_some() {
                continue;
            }
            let (supervisor, told, id) = (self.clone(), told.clone(), write.wiki.id);
            tokio::spawn(async move {
                loop {
                    tokio::time::sleep(GATHERING).await;
                    told.lock().insert(id, false);
                    if let Err(error) = supervisor.notify(&write).await {
                        tracing::warn!(wiki = %write.wiki.slug, %error, "plugins were not told of a change");
                    }
                    let mut told = told.lock();
                    if told.get(&id) != Some(&true) {
                        told.remove(&id);
                        return;
                    }
                }
            });
        }
    }

    async fn notify(&self, GatewayWrite { wiki, from }: &GatewayWrite) -> anyhow::Result<()> {
        let from = from.map(|commit| commit.to_string()).unwrap_or_default();
        let (head, ()) = http::Request::get("/")
            .header("x-ottergate-changed-since", from)
            .body(())?
            .into_parts();
        let wiki = Served::whole(wiki.clone(), &self.0.data_dir);
        let turn = self.turn(&wiki, None, Ipv4Addr::UNSPECIFIED.into()).await?;
        self.read(turn, Job { wiki, head, body: Default::default() }).await?;
        Ok(())
    }
}
