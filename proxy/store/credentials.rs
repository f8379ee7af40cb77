//! Credentials: all that goes on acting for a user while they are signed out, whatever its table.
//! They are found and ended here, and held after a restore.

use std::collections::HashSet;

use super::sql::params;
use super::{Db, Result, User};
use crate::access::Team;
use crate::base::names::{Email, Slug, UserId, WikiId, word_enum};

word_enum!(CredentialKind, "a kind of credential", {
    Token = "token",
    Client = "client",
    ManagementToken = "management-token",
    ShareLink = "share-link",
    Webhook = "webhook",
    Mirror = "mirror",
});

/// A credential that a restore brought back, and that its owner has yet to confirm.
pub struct HeldCredential {
    pub kind: CredentialKind,
    pub id: String,
    /// Its owner. A share link that was made on the command line has none.
    pub user: Option<UserId>,
    pub wiki: Option<Slug>,
    /// What its owner knows it by: its name, its page or its address.
    pub name: Option<String>,
}

/// Where one kind of credential is kept. The other fields are SQL expressions.
struct Table {
    name: &'static str,
    id: &'static str,
    wiki: &'static str,
    title: &'static str,
}

impl CredentialKind {
    fn table(self) -> Table {
        let usual = |name, title| Table { name, id: "id", wiki: "wiki_id", title };
        match self {
            Self::Token => usual("tokens", "name"),
            Self::Client => usual("consents", "client_name"),
            Self::ManagementToken => Table { wiki: "NULL", ..usual("management_tokens", "name") },
            Self::ShareLink => usual("shares", "page"),
            Self::Webhook => Table { id: "CAST(id AS TEXT)", ..usual("webhooks", "origin") },
            Self::Mirror => Table { id: "CAST(wiki_id AS TEXT)", ..usual("mirrors", "url") },
        }
    }
}

/// The tables of what a user has in one wiki, apart from a consent for several wikis. A mirror is
/// not among them, since another owner can take it over.
const PER_WIKI_TABLES: [&str; 5] = ["tokens", "consents", "shares", "webhooks", "watches"];

/// The tables of a user's tokens, in the widest sense.
const TOKEN_TABLES: [&str; 4] = ["tokens", "webhooks", "shares", "management_tokens"];

/// Returns a query for the `wiki_id` and `user_id` of all that users have in wikis, as far as it
/// meets `condition`.
fn wikis_and_users_where(condition: &str) -> String {
    let of_table = |table| format!("SELECT wiki_id, user_id FROM {table} WHERE {condition}");
    format!(
        "{} UNION SELECT * FROM
             (SELECT picked.wiki_id, user_id FROM consented_wikis AS picked
              JOIN consents ON consents.id = consent_id) AS all_picked
         WHERE {condition}",
        PER_WIKI_TABLES.map(of_table).join(" UNION ")
    )
}

impl Db<'_> {
    pub fn holders_of_credentials_in(&self, wiki: WikiId) -> Result<Vec<UserId>> {
        let sql = wikis_and_users_where("wiki_id = ?1 AND user_id IS NOT NULL");
        self.sql.all(&sql, [wiki], |row| row.get(1))
    }

    pub fn wikis_with_credentials_of(&self, user: UserId) -> Result<Vec<WikiId>> {
        let sql = wikis_and_users_where("user_id = ?1 AND wiki_id IS NOT NULL");
        self.sql.all(&sql, [user], |row| row.get(0))
    }

    pub fn holders_of_management_tokens_in(&self, team: &Team) -> Result<Vec<UserId>> {
        let sql = "SELECT DISTINCT user_id FROM management_tokens JOIN team_members USING (user_id)
                   WHERE team = ?";
        self.sql.all(sql, [team], |row| row.get(0))
    }

    /// Ends all that `user` has in `wiki`. Returns how many things that was.
    pub fn delete_credentials_in(&self, wiki: WikiId, user: UserId) -> Result<usize> {
        let sql = "DELETE FROM consented_wikis
                   WHERE wiki_id = ? AND consent_id IN (SELECT id FROM consents WHERE user_id = ?)";
        let mut count = self.sql.run(sql, params![wiki, user])?;
        // A consent for several wikis ends once it has none left.
        let sql = "DELETE FROM consents WHERE user_id = ? AND wiki_id IS NULL
                   AND NOT EXISTS (SELECT 1 FROM consented_wikis WHERE consent_id = id)";
        self.sql.run(sql, [user])?;
        for table in PER_WIKI_TABLES {
            let sql = format!("DELETE FROM {table} WHERE wiki_id = ? AND user_id = ?");
            count += self.sql.run(&sql, params![wiki, user])?;
        }
        Ok(count)
    }

    /// Ends a user's wiki tokens, management tokens, share links and webhooks. Returns their
    /// number.
    pub fn delete_tokens_of(&self, user: UserId) -> Result<usize> {
        let mut count = 0;
        for table in TOKEN_TABLES {
            count += self.sql.run(&format!("DELETE FROM {table} WHERE user_id = ?"), [user])?;
        }
        Ok(count)
    }

    pub fn has_tokens(&self, user: UserId) -> Result<bool> {
        let of_table = |table| format!("SELECT 1 FROM {table} WHERE user_id = ?1");
        self.sql.exists(&TOKEN_TABLES.map(of_table).join(" UNION ALL "), [user])
    }

    /// Returns those of `users` who have something that shutting them out would end. `users` must
    /// be in the order of their ids.
    pub fn holders_of_credentials(&self, users: &[User]) -> Result<HashSet<UserId>> {
        let Some((first, last)) = users.first().zip(users.last()) else {
            return Ok(HashSet::new());
        };
        let has_a_row_in =
            |table| format!("EXISTS (SELECT 1 FROM {table} WHERE user_id = users.id)");
        let has_sign_ins = ["sessions", "consents"].map(has_a_row_in).join(" OR ");
        let has_tokens = TOKEN_TABLES.map(has_a_row_in).join(" OR ");
        let sql = format!(
            "SELECT id FROM users
             WHERE id BETWEEN ? AND ? AND ({has_sign_ins} OR (admitted AND ({has_tokens})))"
        );
        let mut holders: HashSet<_> = self.sql.all(&sql, [first.id, last.id], |row| row.get(0))?;
        let sql = "SELECT email FROM links WHERE ended IS NULL";
        let mailed: HashSet<Email> = self.sql.all(sql, [], |row| row.get(0))?;
        let has_a_link = |user: &&User| user.emails().any(|email| mailed.contains(email));
        holders.extend(users.iter().filter(has_a_link).map(|user| user.id));
        Ok(holders)
    }

    /// Ends what can simply be made again, and holds the rest. Returns how many are held.
    pub fn hold_all_credentials(&self) -> Result<usize> {
        for table in ["sessions", "tickets", "links"] {
            self.sql.run(&format!("DELETE FROM {table}"), [])?;
        }
        let mut count = 0;
        for kind in CredentialKind::ALL {
            count += self.sql.run(&format!("UPDATE {} SET held = TRUE", kind.table().name), [])?;
        }
        Ok(count)
    }

    /// Returns the held credentials of `user`, or everyone's if that is `None`.
    pub fn held_credentials(&self, user: Option<UserId>) -> Result<Vec<HeldCredential>> {
        let whose = if user.is_some() { "user_id = ?" } else { "CAST(? AS BIGINT) IS NULL" };
        let mut held = Vec::new();
        for &kind in CredentialKind::ALL {
            let Table { name, id, wiki, title } = kind.table();
            let sql = format!(
                "SELECT {id}, user_id, (SELECT slug FROM wikis WHERE wikis.id = {wiki}), {title}
                 FROM {name} WHERE held AND {whose} ORDER BY 3, 1"
            );
            self.sql.for_each(&sql, [user], |row| {
                held.push(HeldCredential {
                    kind,
                    id: row.get(0)?,
                    user: row.get(1)?,
                    wiki: row.get(2)?,
                    name: row.get(3)?,
                });
                Ok(())
            })?;
        }
        Ok(held)
    }

    pub fn confirm_credential(&self, held: &HeldCredential) -> Result<()> {
        let Table { name, id, .. } = held.kind.table();
        self.sql.run(&format!("UPDATE {name} SET held = FALSE WHERE {id} = ?"), [&held.id])?;
        Ok(())
    }

    pub fn delete_credential(&self, held: &HeldCredential) -> Result<()> {
        let Table { name, id, .. } = held.kind.table();
        self.sql.run(&format!("DELETE FROM {name} WHERE {id} = ?"), [&held.id])?;
        Ok(())
    }
}
