//! The users and groups that a provider has sent by SCIM.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use super::columns::{Json, stored_as_text};
use super::sql::{Row, params};
use super::user_range::{ByUser, UserRange};
use super::{Db, Result};
use crate::access::Group;
use crate::base::clock::Time;
use crate::base::names::{UserId, word_enum};

word_enum!(ResourceKind, "a kind of resource", { User = "User", Group = "Group" });

stored_as_text!(ResourceKind);

#[derive(Clone)]
pub struct Resource {
    pub id: String,
    pub kind: ResourceKind,
    /// A user's `userName`, or a group's `displayName`.
    pub name: String,
    pub external_id: Option<String>,
    pub user: Option<UserId>,
    /// The resource's attributes, except for a group's members.
    pub attributes: Map<String, Value>,
    pub created_at: Time,
    pub changed_at: Time,
}

impl Resource {
    /// Returns the names by which grants know this resource, if it is a group. Entra's tokens name
    /// a group by its `externalId`.
    pub fn group_names(&self) -> Vec<Group> {
        let mut names = Vec::new();
        // A group's owner can rename it, and must not so pose as another group's id.
        if !is_a_uuid(self.name.trim()) {
            names.push(&self.name);
        }
        if let Some(external_id) = &self.external_id {
            names.push(external_id);
        }
        names.into_iter().filter_map(|name| name.parse().ok()).collect()
    }
}

fn is_a_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

impl Db<'_> {
    pub fn scim_resource(&self, kind: ResourceKind, id: &str) -> Result<Option<Resource>> {
        let sql = "SELECT * FROM scim_resources WHERE kind = ? AND id = ?";
        self.sql.one(sql, params![kind, id], read_resource)
    }

    /// Returns the resources whose id, name or external id is `text`. A name matches in any case.
    pub fn scim_resources_called(&self, kind: ResourceKind, text: &str) -> Result<Vec<Resource>> {
        // `kind || ''` keeps SQLite from going through the whole kind by its index.
        let sql = "SELECT * FROM scim_resources
                   WHERE (kind = ?1 AND folded_name = ?3)
                       OR (kind || '' = ?1 AND (id = ?2 OR external_id = ?2))";
        self.sql.all(sql, params![kind, text, text.to_lowercase()], read_resource)
    }

    /// Returns resources in the order in which they came, so that a new one does not shift a
    /// client's pages.
    pub fn scim_resources(
        &self,
        kind: ResourceKind,
        offset: u32,
        limit: u32,
    ) -> Result<Vec<Resource>> {
        let sql =
            "SELECT * FROM scim_resources WHERE kind || '' = ? ORDER BY rowid LIMIT ? OFFSET ?";
        self.sql.all(sql, params![kind, limit, offset], read_resource)
    }

    pub fn count_scim_resources(&self, kind: ResourceKind) -> Result<u32> {
        let sql = "SELECT count(*) FROM scim_resources WHERE kind = ?";
        Ok(self.sql.one(sql, [kind], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn put_scim_resource(&self, resource: &Resource) -> Result<()> {
        let Resource { id, kind, name, external_id, user, attributes, created_at, changed_at } =
            resource;
        let sql = "INSERT INTO scim_resources VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
                   ON CONFLICT (id) DO UPDATE
                   SET (name, folded_name, external_id, user_id, attributes, changed_at)
                       = (?3, ?4, ?5, ?6, ?7, ?9)";
        let folded = name.to_lowercase();
        let attributes = Json(attributes);
        let values =
            params![id, kind, name, folded, external_id, user, attributes, created_at, changed_at];
        self.sql.run(sql, values)?;
        Ok(())
    }

    pub fn delete_scim_resource(&self, id: &str) -> Result<()> {
        self.sql.run("DELETE FROM scim_resources WHERE id = ?", [id])?;
        Ok(())
    }

    pub fn scim_members(&self, group: &str) -> Result<BTreeSet<String>> {
        let sql = "SELECT member_id FROM scim_members WHERE group_id = ?";
        self.sql.all(sql, [group], |row| row.get(0))
    }

    pub fn insert_scim_member(&self, group: &str, member: &str) -> Result<()> {
        self.sql.run("INSERT INTO scim_members VALUES (?, ?)", [group, member])?;
        Ok(())
    }

    pub fn delete_scim_member(&self, group: &str, member: &str) -> Result<()> {
        let sql = "DELETE FROM scim_members WHERE group_id = ? AND member_id = ?";
        self.sql.run(sql, [group, member])?;
        Ok(())
    }

    /// Returns each user's groups. A group is given as the list of its names.
    pub(super) fn scim_groups_of(&self, users: UserRange) -> Result<ByUser<Vec<Group>>> {
        let sql = "SELECT theirs.*, member.user_id AS holder FROM scim_resources AS member
                   JOIN scim_members ON member_id = member.id
                   JOIN scim_resources AS theirs ON theirs.id = group_id
                   WHERE member.user_id BETWEEN ? AND ?";
        self.sql.all(sql, users, |row| Ok((row.get("holder")?, read_resource(row)?.group_names())))
    }
}

fn read_resource(row: &Row<'_>) -> rusqlite::Result<Resource> {
    Ok(Resource {
        id: row.get("id")?,
        kind: row.get("kind")?,
        name: row.get("name")?,
        external_id: row.get("external_id")?,
        user: row.get("user_id")?,
        attributes: row.get::<_, Json<_>>("attributes")?.0,
        created_at: row.get("created_at")?,
        changed_at: row.get("changed_at")?,
    })
}
