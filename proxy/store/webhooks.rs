//! Webhooks, and the queue of what each is to be sent.

use super::sql::params;
use serde_json::{Value, json};

use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::names::{UserId, WikiId};
use crate::base::secret::{hex, random};
use crate::base::vault::Sealed;

/// For each webhook. Past these, the oldest go.
const MOST_WAITING: u32 = 1000;
const MOST_FINISHED: u32 = 20;

#[derive(Clone)]
pub struct Webhook {
    pub id: i64,
    pub user: UserId,
    pub origin: String,
    pub target: Sealed,
    pub told_of: Option<String>,
    pub is_gone: bool,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
}

pub struct Delivery {
    pub id: i64,
    pub message_id: String,
    pub kind: String,
    /// `None` once it is delivered or given up.
    pub body: Option<String>,
    pub tries: u32,
    pub result: Option<String>,
    pub succeeded: bool,
    pub next_try_at: Time,
    pub created_at: Time,
}

impl Db<'_> {
    pub fn webhooks(&self, wiki: WikiId) -> Result<Vec<Webhook>> {
        self.0.all("SELECT * FROM webhooks WHERE wiki_id = ? ORDER BY id", [wiki], |row| {
            Ok(Webhook {
                id: row.get("id")?,
                user: row.get("user_id")?,
                origin: row.get("origin")?,
                target: Sealed(row.get("target")?),
                told_of: row.get("told_of")?,
                is_gone: row.get("is_gone")?,
                is_held: row.get("held")?,
            })
        })
    }

    pub fn insert_webhook(&self, wiki: WikiId, hook: &Webhook, now: Time) -> Result<i64> {
        let values = params![wiki, hook.user, hook.origin, hook.target.0, hook.told_of, now];
        let sql = "INSERT INTO webhooks (wiki_id, user_id, origin, target, told_of, created_at)
                   VALUES (?, ?, ?, ?, ?, ?)";
        self.0.insert(sql, values)
    }

    pub fn update_webhook(&self, hook: &Webhook) -> Result<()> {
        self.0
            .run(
                "UPDATE webhooks SET told_of = ?, is_gone = ? WHERE id = ?",
                params![hook.told_of, hook.is_gone, hook.id],
            )
            .map(drop)
    }

    pub fn delete_webhook(&self, id: i64) -> Result<()> {
        self.0.run("DELETE FROM webhooks WHERE id = ?", [id]).map(drop)
    }

    pub fn queue_event(&self, hook: i64, kind: &str, data: &Value, now: Time) -> Result<()> {
        let (id, body) = (
            format!("msg_{}", hex(&random::<12>())),
            json!({ "type": kind, "timestamp": now, "data": data }),
        );
        let sql =
            "INSERT INTO deliveries (webhook_id, message_id, kind, body, next_try_at, created_at)
                   SELECT id, ?2, ?3, ?4, ?5, ?5 FROM webhooks WHERE id = ?1 AND NOT is_gone";
        self.0.run(sql, params![hook, id, kind, body.to_string(), now])?;
        let sql = "DELETE FROM deliveries WHERE id IN (SELECT id FROM deliveries
                   WHERE webhook_id = ? AND (body IS NULL) = ? ORDER BY id DESC LIMIT 1000000000 OFFSET ?)";
        self.0.run(sql, params![hook, false, MOST_WAITING])?;
        self.0.run(sql, params![hook, true, MOST_FINISHED]).map(drop)
    }

    /// The latest; or with `is_next`, the one that has waited longest.
    pub fn deliveries(&self, hook: i64, is_next: bool) -> Result<Vec<Delivery>> {
        let which = if is_next {
            "AND body IS NOT NULL ORDER BY id LIMIT 1"
        } else {
            "ORDER BY id DESC LIMIT 20"
        };
        self.0.all(
            &format!("SELECT * FROM deliveries WHERE webhook_id = ? {which}"),
            [hook],
            |row| {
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
            },
        )
    }

    pub fn update_delivery(&self, delivery: &Delivery) -> Result<()> {
        let Delivery { id, body, tries, result, succeeded, next_try_at, .. } = delivery;
        let sql = "UPDATE deliveries SET (body, tries, result, succeeded, next_try_at) = (?, ?, ?, ?, ?) WHERE id = ?";
        self.0.run(sql, params![body, tries, result, succeeded, next_try_at, id]).map(drop)
    }

    pub fn hasten_deliveries(&self, hook: i64, now: Time) -> Result<()> {
        self.0
            .run("UPDATE deliveries SET next_try_at = ? WHERE webhook_id = ?", params![now, hook])
            .map(drop)
    }
}
