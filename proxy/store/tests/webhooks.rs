//! The queue of each webhook's deliveries.

use anyhow::Result;
use serde_json::json;

use super::engines::in_each_database;
use super::samples::{NOW, add_user, add_wiki};
use crate::base::vault::Sealed;
use crate::store::{Db, Delivery, Webhook};

fn add_webhook(db: &Db<'_>) -> Result<Webhook> {
    let mut hook = Webhook {
        id: 0,
        user: add_user(db, "ann")?,
        origin: "https://example.com".into(),
        target: Sealed("sealed".into()),
        last_reported_commit: None,
        is_gone: false,
        is_held: false,
    };
    hook.id = db.insert_webhook(add_wiki(db, "notes")?, &hook, NOW)?;
    Ok(hook)
}

#[test]
fn deliveries_go_out_in_order_and_one_that_failed_stays_first() {
    in_each_database(|db| {
        let hook = add_webhook(db)?;
        for kind in ["first", "second"] {
            db.queue_event(hook.id, kind, &json!({}), NOW)?;
        }

        let first = db.next_delivery(hook.id)?.unwrap();
        db.update_delivery(&Delivery { tries: 1, result: Some("500".into()), ..first })?;
        let retry = db.next_delivery(hook.id)?.unwrap();
        assert_eq!(retry.kind, "first");
        assert_eq!(retry.tries, 1);

        db.update_delivery(&Delivery { body: None, succeeded: true, ..retry })?;
        assert_eq!(db.next_delivery(hook.id)?.unwrap().kind, "second");
        let latest = db.latest_deliveries(hook.id)?;
        assert_eq!(
            latest.iter().map(|delivery| delivery.succeeded).collect::<Vec<_>>(),
            [false, true]
        );
        Ok(())
    });
}

#[test]
fn a_webhook_keeps_20_finished_deliveries_beside_those_that_wait() {
    in_each_database(|db| {
        let hook = add_webhook(db)?;
        for _ in 0..25 {
            db.queue_event(hook.id, "finished", &json!({}), NOW)?;
            db.update_delivery(&Delivery { body: None, ..db.next_delivery(hook.id)?.unwrap() })?;
        }
        for _ in 0..25 {
            db.queue_event(hook.id, "waiting", &json!({}), NOW)?;
        }

        let sql = "SELECT count(*) FROM deliveries WHERE kind = ?";
        assert_eq!(db.sql.one(sql, ["finished"], |row| row.get(0))?, Some(20));
        assert_eq!(db.sql.one(sql, ["waiting"], |row| row.get(0))?, Some(25));
        Ok(())
    });
}

#[test]
fn nothing_is_queued_for_a_webhook_that_is_gone_or_deleted() {
    in_each_database(|db| {
        let hook = Webhook { is_gone: true, ..add_webhook(db)? };
        db.update_webhook(&hook)?;
        db.queue_event(hook.id, "ping", &json!({}), NOW)?;
        assert!(db.next_delivery(hook.id)?.is_none());

        db.delete_webhook(hook.id)?;
        db.queue_event(hook.id, "ping", &json!({}), NOW)?;
        assert!(db.next_delivery(hook.id)?.is_none());
        Ok(())
    });
}
