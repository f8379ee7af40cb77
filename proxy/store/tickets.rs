//! Single-use, short-lived secrets that stand for some state. They outlast a restart.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::columns::Json;
use super::sql::params;
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::secret::{Digest, Secret};

/// Anyone can begin a sign-in. Past this many tickets, the oldest give way.
const MAX_TICKETS: i64 = 50_000;

pub trait Ticket: Serialize + DeserializeOwned {
    /// A name that keeps a ticket of one kind from being redeemed as another.
    const KIND: &str;
    const LIFETIME: Duration;
}

impl Db<'_> {
    /// Stores a ticket, and returns the new secret that redeems it.
    pub fn issue_ticket<T: Ticket>(&self, ticket: &T, now: Time) -> Result<Secret> {
        let secret = Secret::generate();
        self.put_ticket(secret.digest(), ticket, now)?;
        Ok(secret)
    }

    pub fn put_ticket<T: Ticket>(&self, secret: Digest, ticket: &T, now: Time) -> Result<()> {
        self.sweep_tickets(now)?;
        let sql = "DELETE FROM tickets WHERE rowid <= (SELECT max(rowid) FROM tickets) - ?";
        self.sql.run(sql, [MAX_TICKETS])?;
        let sql =
            "INSERT INTO tickets (secret_hash, kind, payload, expires_at) VALUES (?, ?, ?, ?)";
        self.sql.run(sql, params![secret, T::KIND, Json(ticket), now + T::LIFETIME])?;
        Ok(())
    }

    /// Notes a value that may be seen only once in the ticket's lifetime. Returns false if it has
    /// been seen already.
    pub fn put_ticket_once<T: Ticket>(&self, value: Digest, ticket: &T, now: Time) -> Result<bool> {
        let is_new = self.redeem_ticket::<T>(value, now)?.is_none();
        self.put_ticket(value, ticket, now)?;
        Ok(is_new)
    }

    pub(super) fn sweep_tickets(&self, now: Time) -> Result<()> {
        self.sql.run("DELETE FROM tickets WHERE expires_at <= ?", [now])?;
        Ok(())
    }

    /// Removes the ticket and returns it, unless it has expired or is of another kind.
    pub fn redeem_ticket<T: Ticket>(&self, secret: Digest, now: Time) -> Result<Option<T>> {
        let sql = "DELETE FROM tickets WHERE secret_hash = ? AND kind = ? AND expires_at > ?
                   RETURNING payload";
        let found = self.sql.one(sql, params![secret, T::KIND, now], |row| row.get(0))?;
        Ok(found.map(|Json(ticket)| ticket))
    }
}
