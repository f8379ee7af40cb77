//! Names a Microsoft account in a way that does not depend on the client that it signed in to.

use crate::store::Identity;

/// Microsoft's `sub` differs for each client, while an account's object id is the same everywhere.
pub fn identity_by_object_id(authority: &str, object_id: &str) -> Identity {
    Identity::new(format!("{authority}#oid"), &object_id.to_ascii_lowercase())
}
