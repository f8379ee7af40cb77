//! OAuth clients that registered themselves.

use super::columns::Json;
use super::sql::params;
use super::{Db, Result};
use crate::base::clock::{Time, days};
use crate::base::names::DisplayName;
use crate::base::secret::Digest;

/// Anyone can register. Past this many clients that nobody has used, the oldest give way.
const MAX_UNUSED: u32 = 10_000;

#[derive(Clone)]
pub struct Client {
    pub id: String,
    pub name: DisplayName,
    pub redirect_uris: Vec<String>,
    /// The hash of the client's secret. A public client has none.
    pub secret: Option<Digest>,
    pub keys: Option<ClientKeys>,
    /// Whether a person has consented to it.
    pub is_used: bool,
}

/// What a client signs its assertions with.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct ClientKeys {
    pub jwks: Option<serde_json::Value>,
    pub jwks_uri: Option<url::Url>,
    /// Whether the client must sign. It need not if it may also be a public client.
    pub are_required: bool,
}

impl Db<'_> {
    pub fn client(&self, id: &str) -> Result<Option<Client>> {
        self.sql.one("SELECT * FROM oauth_clients WHERE id = ?", [id], |row| {
            Ok(Client {
                id: row.get("id")?,
                name: row.get("name")?,
                redirect_uris: row.get::<_, Json<_>>("redirect_uris")?.0,
                secret: row.get("secret_hash")?,
                keys: row.get::<_, Option<Json<_>>>("keys")?.map(|Json(keys)| keys),
                is_used: row.get("used")?,
            })
        })
    }

    /// Adds a client, in place of any that has its id.
    pub fn insert_client(&self, client: &Client, now: Time) -> Result<()> {
        let sql = "DELETE FROM oauth_clients WHERE rowid IN
                       (SELECT rowid FROM oauth_clients WHERE NOT used
                        ORDER BY created_at DESC LIMIT 1000000000 OFFSET ?)";
        self.sql.run(sql, [MAX_UNUSED])?;
        let Client { id, name, redirect_uris, secret, keys, is_used } = client;
        self.delete_client(id)?;
        let sql = "INSERT INTO oauth_clients VALUES (?, ?, ?, ?, ?, ?, ?)";
        let keys = keys.as_ref().map(Json);
        self.sql.run(sql, params![id, name, Json(redirect_uris), secret, is_used, now, keys])?;
        Ok(())
    }

    pub fn delete_client(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM oauth_clients WHERE id = ?", [id])?;
        Ok(())
    }

    /// Notes that a person has consented to the client, which is then kept for good.
    pub fn mark_client_used(&self, id: &str) -> Result<()> {
        self.sql.run("UPDATE oauth_clients SET used = TRUE WHERE id = ? AND NOT used", [id])?;
        Ok(())
    }

    pub fn sweep_clients(&self, now: Time) -> Result<()> {
        let sql = "DELETE FROM oauth_clients WHERE NOT used AND created_at < ?";
        self.sql.run(sql, [now - days(30)])?;
        Ok(())
    }
}
