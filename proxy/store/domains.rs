//! Custom domains. Any wiki may claim a name; one at a time has proved it.

use super::sql::params;
use super::{Db, Result, Wiki};
use crate::base::names::{CustomAddress, WikiId};

pub struct CustomDomain {
    pub name: CustomAddress,
    pub proof: String,
    pub verified: bool,
}

impl Db<'_> {
    pub fn domains(&self, wiki: WikiId) -> Result<Vec<CustomDomain>> {
        self.0.all(
            "SELECT name, proof, verified FROM domains WHERE wiki_id = ? ORDER BY name",
            [wiki],
            |row| Ok(CustomDomain { name: row.get(0)?, proof: row.get(1)?, verified: row.get(2)? }),
        )
    }

    /// Those that are served on this host. In ASCII, `0` comes after `/`.
    pub fn wikis_at(&self, host: &str) -> Result<Vec<(CustomAddress, Wiki)>> {
        let sql =
            "SELECT name, wiki_id FROM domains WHERE verified AND name >= ?1 AND name < ?1 || '0'";
        let all: Vec<(CustomAddress, WikiId)> = self.0.all(sql, [host], |row| row.pair())?;
        let here = all.into_iter().filter(|(name, _)| name.host() == host);
        here.filter_map(|(name, id)| {
            self.wiki_with_id(id).map(|wiki| Some((name, wiki?))).transpose()
        })
        .collect()
    }

    /// An earlier claim stands.
    pub fn claim_domain(&self, wiki: WikiId, name: &CustomAddress, proof: &str) -> Result<()> {
        let sql = "INSERT INTO domains VALUES (?, ?, ?, FALSE) ON CONFLICT DO NOTHING";
        self.0.run(sql, params![wiki, name, proof]).map(drop)
    }

    pub fn verify_domain(&self, wiki: WikiId, name: &CustomAddress) -> Result<()> {
        let sql = "UPDATE domains SET verified = TRUE WHERE wiki_id = ? AND name = ?";
        self.0.run(sql, params![wiki, name]).map(drop)
    }

    pub fn delete_domain(&self, wiki: WikiId, name: &CustomAddress) -> Result<bool> {
        let sql = "DELETE FROM domains WHERE wiki_id = ? AND name = ?";
        Ok(self.0.run(sql, params![wiki, name])? > 0)
    }
}
