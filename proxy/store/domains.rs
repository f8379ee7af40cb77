//! Custom domains. Any wiki may claim a name; one at a time has proved it.

use rusqlite::params;

use super::{Db, Queries, Result, Wiki};
use crate::base::names::{Domain, WikiId};

pub struct CustomDomain {
    pub name: Domain,
    pub proof: String,
    pub verified: bool,
}

impl Db<'_> {
    pub fn domains(&self, wiki: WikiId) -> Result<Vec<CustomDomain>> {
        self.0.all("SELECT name, proof, verified FROM domains WHERE wiki_id = ?", [wiki], |row| {
            Ok(CustomDomain { name: row.get(0)?, proof: row.get(1)?, verified: row.get(2)? })
        })
    }

    pub fn wiki_of_domain(&self, name: &str) -> Result<Option<Wiki>> {
        let sql = "SELECT wiki_id FROM domains WHERE name = ? AND verified";
        self.0.one(sql, [name], |row| row.get(0))?.map_or(Ok(None), |id| self.wiki_with_id(id))
    }

    /// An earlier claim stands.
    pub fn claim_domain(&self, wiki: WikiId, name: &Domain, proof: &str) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO domains VALUES (?, ?, ?, 0)";
        self.0.run(sql, params![wiki, name, proof]).map(drop)
    }

    pub fn verify_domain(&self, wiki: WikiId, name: &Domain) -> Result<()> {
        let sql = "UPDATE domains SET verified = 1 WHERE wiki_id = ? AND name = ?";
        self.0.run(sql, params![wiki, name]).map(drop)
    }

    pub fn delete_domain(&self, wiki: WikiId, name: &Domain) -> Result<bool> {
        let sql = "DELETE FROM domains WHERE wiki_id = ? AND name = ?";
        Ok(self.0.run(sql, params![wiki, name])? > 0)
    }
}
