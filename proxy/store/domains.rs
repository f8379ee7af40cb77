//! Custom domains. Any wiki may claim a name; one at a time has proved it.

use super::sql::params;
use super::{Db, Result, Wiki};
use crate::base::names::{CustomAddress, WikiId};

pub struct CustomDomain {
    pub name: CustomAddress,
    /// What the domain's TXT record must say.
    pub proof: String,
    pub verified: bool,
}

impl Db<'_> {
    pub fn domains(&self, wiki: WikiId) -> Result<Vec<CustomDomain>> {
        let sql = "SELECT name, proof, verified FROM domains WHERE wiki_id = ? ORDER BY name";
        self.sql.all(sql, [wiki], |row| {
            Ok(CustomDomain { name: row.get(0)?, proof: row.get(1)?, verified: row.get(2)? })
        })
    }

    /// Returns the wikis that are served on `host`, each with its verified address there.
    pub fn wikis_at(&self, host: &str) -> Result<Vec<(CustomAddress, Wiki)>> {
        // In ASCII, `0` comes right after `/`, so the range has the host and every path on it. It
        // also has longer hosts, such as `{host}.org`.
        let sql =
            "SELECT name, wiki_id FROM domains WHERE verified AND name >= ?1 AND name < ?1 || '0'";
        let candidates: Vec<(CustomAddress, WikiId)> =
            self.sql.all(sql, [host], |row| row.pair())?;
        let mut wikis = Vec::new();
        for (address, id) in candidates {
            if address.host() == host
                && let Some(wiki) = self.wiki_with_id(id)?
            {
                wikis.push((address, wiki));
            }
        }
        Ok(wikis)
    }

    /// Notes a wiki's claim to a domain. If the wiki has claimed it before, the earlier proof
    /// stands.
    pub fn claim_domain(&self, wiki: WikiId, name: &CustomAddress, proof: &str) -> Result<()> {
        let sql = "INSERT INTO domains VALUES (?, ?, ?, FALSE) ON CONFLICT DO NOTHING";
        self.sql.run(sql, params![wiki, name, proof])?;
        Ok(())
    }

    pub fn verify_domain(&self, wiki: WikiId, name: &CustomAddress) -> Result<()> {
        let sql = "UPDATE domains SET verified = TRUE WHERE wiki_id = ? AND name = ?";
        self.sql.run(sql, params![wiki, name])?;
        Ok(())
    }

    /// Returns whether the wiki had claimed the domain.
    pub fn delete_domain(&self, wiki: WikiId, name: &CustomAddress) -> Result<bool> {
        let sql = "DELETE FROM domains WHERE wiki_id = ? AND name = ?";
        Ok(self.sql.run(sql, params![wiki, name])? > 0)
    }
}
