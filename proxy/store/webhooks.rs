//! Webhooks, and the queue of what each is to be sent.

use serde_json::{Value, json};

use super::sql::{Row, params};
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};
use crate::base::secret::{hex, random};
use crate::base::vault::Sealed;

/// How many deliveries may wait for one webhook. Past that, the oldest go.
const MAX_WAITING: u32 = 1000;
/// How many finished deliveries a webhook keeps. Past that, the oldest go.
const MAX_FINISHED: u32 = 20;

#[derive(Clone)]
pub struct Webhook {
    pub id: i64,
    pub user: UserId,
    /// The origin of the address, which is all of it that is shown.
    pub origin: String,
    /// The whole address and the secret, encrypted.
    pub target: Sealed,
    /// The last commit for which deliveries have been queued.
    pub last_reported_commit: Option<String>,
    /// Whether the receiver has answered 410. Nothing is queued for it then.
    pub is_gone: bool,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

pub struct Delivery {
    pub id: i64,
    pub message_id: String,
    pub kind: String,
    /// What is to be sent. It is `None` once the delivery has succeeded or been given up.
    pub body: Option<String>,
    pub tries: u32,
    /// What came of the last try.
    pub result: Option<String>,
    pub succeeded: bool,
    pub next_try_at: Time,
    pub created_at: Time,
}

impl Db<'_> {
    pub fn webhooks(&self, wiki: WikiId) -> Result<Vec<Webhook>> {
        self.sql.all("SELECT * FROM webhooks WHERE wiki_id = ? ORDER BY id", [wiki], |row| {
            Ok(Webhook {
                id: row.get("id")?,
                user: row.get("user_id")?,
                origin: row.get("origin")?,
                target: Sealed(row.get("target")?),
                last_reported_commit: row.get("told_of")?,
                is_gone: row.get("is_gone")?,
                is_held: row.get("held")?,
            })
        })
    }

    /// Returns the new webhook's id. `hook.id` is ignored.
    pub fn insert_webhook(&self, wiki: WikiId, hook: &Webhook, now: Time) -> Result<i64> {
        let values =
            params![wiki, hook.user, hook.origin, hook.target.0, hook.last_reported_commit, now];
        let sql = "INSERT INTO webhooks (wiki_id, user_id, origin, target, told_of, created_at)
                   VALUES (?, ?, ?, ?, ?, ?)";
        self.sql.insert(sql, values)
    }

    pub fn update_webhook(&self, hook: &Webhook) -> Result<()> {
        let sql = "UPDATE webhooks SET told_of = ?, is_gone = ? WHERE id = ?";
        self.sql.run(sql, params![hook.last_reported_commit, hook.is_gone, hook.id])?;
        Ok(())
    }

    pub fn delete_webhook(&self, id: i64) -> Result<()> {
        self.sql.run("DELETE FROM webhooks WHERE id = ?", [id])?;
        Ok(())
    }

    /// Queues a delivery, unless the webhook is gone or has been deleted.
    pub fn queue_event(&self, hook: i64, kind: &str, data: &Value, now: Time) -> Result<()> {
        let message_id = format!("msg_{}", hex(&random::<12>()));
        let body = json!({ "type": kind, "timestamp": now, "data": data });
        let sql = "INSERT INTO deliveries
                       (webhook_id, message_id, kind, body, next_try_at, created_at)
                   SELECT id, ?2, ?3, ?4, ?5, ?5 FROM webhooks WHERE id = ?1 AND NOT is_gone";
        self.sql.run(sql, params![hook, message_id, kind, body.to_string(), now])?;
        // The second parameter chooses between the waiting deliveries and the finished ones.
        let drop_oldest = "DELETE FROM deliveries WHERE id IN
                               (SELECT id FROM deliveries
                                WHERE webhook_id = ? AND (body IS NULL) = ?
                                ORDER BY id DESC LIMIT 1000000000 OFFSET ?)";
        self.sql.run(drop_oldest, params![hook, false, MAX_WAITING])?;
        self.sql.run(drop_oldest, params![hook, true, MAX_FINISHED])?;
        Ok(())
    }

    /// Returns a webhook's latest deliveries, newest first.
    pub fn latest_deliveries(&self, hook: i64) -> Result<Vec<Delivery>> {
        self.deliveries(hook, "ORDER BY id DESC LIMIT 20")
    }

    /// Returns the delivery that has waited longest.
    pub fn next_delivery(&self, hook: i64) -> Result<Option<Delivery>> {
        Ok(self.deliveries(hook, "AND body IS NOT NULL ORDER BY id LIMIT 1")?.pop())
    }

    fn deliveries(&self, hook: i64, which: &str) -> Result<Vec<Delivery>> {
        let sql = format!("SELECT * FROM deliveries WHERE webhook_id = ? {which}");
        self.sql.all(&sql, [hook], read_delivery)
    }

    pub fn update_delivery(&self, delivery: &Delivery) -> Result<()> {
        let Delivery { id, body, tries, result, succeeded, next_try_at, .. } = delivery;
        let sql = "UPDATE deliveries SET (body, tries, result, succeeded, next_try_at)
                       = (?, ?, ?, ?, ?)
                   WHERE id = ?";
        self.sql.run(sql, params![body, tries, result, succeeded, next_try_at, id])?;
        Ok(())
    }

    /// Makes all of a webhook's deliveries due at `now`.
    pub fn hasten_deliveries(&self, hook: i64, now: Time) -> Result<()> {
        let sql = "UPDATE deliveries SET next_try_at = ? WHERE webhook_id = ?";
        self.sql.run(sql, params![now, hook])?;
        Ok(())
    }
}

fn read_delivery(row: &Row<'_>) -> rusqlite::Result<Delivery> {
    Ok(Delivery {
        id: row.get("id")?,
        message_id: row.get("message_id")?,
        kind: row.get("kind")?,
        body: row.get("body")?,
        tries: row.get("tries")?,
        result: row.get("result")?,
        succeeded: row.get("succeeded")?,
        next_try_at: row.get("next_try_at")?,
        created_at: row.get("created_at")?,
    })
}
