//! Single-use, short-lived secrets that stand for some state. They outlast a restart.

use std::time::Duration;

use super::sql::params;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::columns::Json;
use super::{Db, Result};
use crate::base::clock::Time;
use crate::base::secret::{Digest, Secret};

/// Anyone can begin a sign-in. Past this many tickets, the oldest give way.
const MAX_TICKETS: i64 = 50_000;

pub trait Ticket: Serialize + DeserializeOwned {
    /// Keeps a ticket of one kind from being redeemed as another.
    const KIND: &str;
    const LIFETIME: Duration;
}

impl Db<'_> {
    pub fn issue_ticket<T: Ticket>(&self, ticket: &T, now: Time) -> Result<Secret> {
        let secret = Secret::generate();
        self.put_ticket(secret.digest(), ticket, now).map(|()| secret)
    }

    pub fn put_ticket<T: Ticket>(&self, secret: Digest, ticket: &T, now: Time) -> Result<()> {
        self.sweep_tickets(now)?;
        let sql = "DELETE FROM tickets WHERE rowid <= (SELECT max(rowid) FROM tickets) - ?";
        self.0.run(sql, [MAX_TICKETS])?;
        let sql =
            "INSERT INTO tickets (secret_hash, kind, payload, expires_at) VALUES (?, ?, ?, ?)";
        self.0.run(sql, params![secret, T::KIND, Json(ticket), now + T::LIFETIME]).map(drop)
    }

    /// For a value that may be seen once in the ticket's lifetime. False if it has been.
    pub fn put_ticket_once<T: Ticket>(&self, value: Digest, ticket: &T, now: Time) -> Result<bool> {
        let is_new = self.redeem_ticket::<T>(value, now)?.is_none();
        self.put_ticket(value, ticket, now).map(|()| is_new)
    }

    pub(super) fn sweep_tickets(&self, now: Time) -> Result<()> {
        self.0.run("DELETE FROM tickets WHERE expires_at <= ?", [now]).map(drop)
    }

    pub fn redeem_ticket<T: Ticket>(&self, secret: Digest, now: Time) -> Result<Option<T>> {
        let sql = "DELETE FROM tickets WHERE secret_hash = ? AND kind = ? AND expires_at > ?
                   RETURNING payload";
        let found = self.0.one(sql, params![secret, T::KIND, now], |row| row.get(0))?;
        Ok(found.map(|Json(ticket)| ticket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::MINUTE;
    use crate::store::Store;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Sample<const OTHER: bool>(u8);

    impl<const OTHER: bool> Ticket for Sample<OTHER> {
        const KIND: &str = if OTHER { "other" } else { "sample" };
        const LIFETIME: Duration = MINUTE;
    }

    #[test]
    fn a_ticket_is_good_once_in_time_and_as_its_own_kind() {
        let (_dir, store) = Store::temporary();
        let check = |db: &Db<'_>| -> Result<()> {
            let secret = db.issue_ticket(&Sample::<false>(7), Time(0))?.digest();
            assert_eq!(db.redeem_ticket::<Sample<true>>(secret, Time(1))?, None);
            assert_eq!(db.redeem_ticket::<Sample<false>>(secret, Time(60))?, None);
            assert_eq!(db.redeem_ticket(secret, Time(59))?, Some(Sample::<false>(7)));
            assert_eq!(db.redeem_ticket::<Sample<false>>(secret, Time(59))?, None);
            Ok(())
        };
        store.write_blocking(check).unwrap();
    }
}
