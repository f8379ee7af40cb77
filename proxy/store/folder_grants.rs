//! Tokens and consents that are for one folder.

use serde::{Deserialize, Serialize};

use super::columns::Json;
use super::sql::params;
use super::{Db, Result};
use crate::access::Subtree;
use crate::base::names::{UserId, WikiId};

/// The id of a token or of a consent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum GrantHolder {
    Token(String),
    Consent(String),
}

/// A token or a consent, with the folder that it is limited to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderGrant {
    pub holder: GrantHolder,
    pub user: UserId,
    pub folder: Subtree,
    /// The names that the folder had before it was renamed.
    pub former: Vec<FormerFolder>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormerFolder {
    pub name: Subtree,
    /// The commit that gave the folder another name.
    pub left_at: String,
}

impl Db<'_> {
    pub fn folder_grants(&self, wiki: WikiId) -> Result<Vec<FolderGrant>> {
        let sql = "SELECT 'token', id, user_id, folder, former_folders FROM tokens
                   WHERE wiki_id = ?1 AND folder IS NOT NULL
                   UNION ALL SELECT 'consent', id, user_id, folder, former_folders FROM consents
                   WHERE wiki_id = ?1 AND folder IS NOT NULL ORDER BY 1, 2";
        self.sql.all(sql, [wiki], |row| {
            let holder = match row.get::<_, String>(0)?.as_str() {
                "token" => GrantHolder::Token(row.get(1)?),
                _ => GrantHolder::Consent(row.get(1)?),
            };
            let former = row.get::<_, Json<_>>(4)?.0;
            Ok(FolderGrant { holder, user: row.get(2)?, folder: row.get(3)?, former })
        })
    }

    pub fn move_folder_grant(&self, grant: &FolderGrant) -> Result<()> {
        let (table, id) = match &grant.holder {
            GrantHolder::Token(id) => ("tokens", id),
            GrantHolder::Consent(id) => ("consents", id),
        };
        let sql = format!("UPDATE {table} SET folder = ?, former_folders = ? WHERE id = ?");
        self.sql.run(&sql, params![grant.folder, Json(&grant.former), id])?;
        Ok(())
    }
}
