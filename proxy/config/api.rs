//! The `[api]` and `[scim]` tables: the keys that the operator chooses for other programs.

use super::section::Section;
use crate::base::secret::Secret;

const MIN_KEY_BYTES: usize = 16;

pub struct Api {
    /// The internal API key, and the one before it.
    pub keys: Vec<Secret>,
}

impl Api {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        let current = read_key(&mut section, "key");
        let previous = read_key(&mut section, "previous_key");
        Self { keys: [current, previous].into_iter().flatten().collect() }
    }
}

pub(super) fn read_scim_key(mut section: Section<'_>, api: &Api) -> Option<Secret> {
    let key = read_key(&mut section, "key")?;
    if api.keys.iter().any(|api_key| api_key.matches(key.expose())) {
        section.problem("key", "is the internal API key, which opens every wiki; make another");
    }
    Some(key)
}

fn read_key(section: &mut Section<'_>, name: &str) -> Option<Secret> {
    let key = section.secret(name)?;
    let is_printable = key.expose().bytes().all(|byte| byte.is_ascii_graphic());
    if key.expose().len() < MIN_KEY_BYTES || !is_printable {
        section
            .problem(name, "must be 16 or more ASCII characters; `openssl rand -hex 32` makes one");
    }
    Some(key)
}
