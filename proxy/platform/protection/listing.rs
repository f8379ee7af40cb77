//! A wiki's rules, as its owners are shown them.

use schemars::JsonSchema;
use serde::Serialize;

use super::{in_words, labels};
use crate::platform::Result;
use crate::store::{Db, Wiki};

#[derive(Serialize, JsonSchema)]
pub struct Protections {
    pub protections: Vec<Protection>,
    /// The names that are open now, while their earlier history stays hidden.
    pub freed: Vec<Freed>,
}

/// One of a rule's names.
#[derive(Serialize, JsonSchema)]
pub struct Protection {
    pub path: String,
    /// Who may read it, beside owners. Null if the rule leaves that to the grants.
    pub readers: Option<Vec<String>>,
    /// The same, for changing it.
    pub writers: Option<Vec<String>>,
    /// In words.
    pub rule: String,
    /// The name that its pages were renamed to. The rule holds at both.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_to: Option<String>,
}

impl Protection {
    /// What is typed for a list that leaves a right to owners alone.
    pub const NOBODY_ELSE: &str = "owners";

    /// Its `readers` or its `writers`, as they are typed into a form.
    pub fn typed(&self, list: &str) -> String {
        match if list == "readers" { &self.readers } else { &self.writers } {
            None => String::new(),
            Some(all) if all.is_empty() => Self::NOBODY_ELSE.into(),
            Some(all) => all.join(", "),
        }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Freed {
    pub path: String,
}

pub fn list(db: &Db<'_>, wiki: &Wiki) -> Result<Protections> {
    let mut protections = Vec::new();
    let mut freed = Vec::new();
    for rule in &wiki.policy.rules {
        let (readers, writers) = (labels(db, &rule.readers)?, labels(db, &rule.writers)?);
        let words = in_words(db, &rule.readers, &rule.writers)?;
        protections.extend(rule.names.held.iter().map(|area| Protection {
            path: area.to_string(),
            readers: readers.clone(),
            writers: writers.clone(),
            rule: words.clone(),
            moved_to: rule.moved_to(area).map(ToString::to_string),
        }));
        freed.extend(rule.names.freed.iter().filter(|_| rule.hides()).map(|name| &name.area));
    }
    protections.sort_by_key(|one| one.path.to_lowercase());
    freed.retain(|area| super::rules_at(wiki, area).next().is_none());
    freed.sort_by_key(|area| area.as_str().to_lowercase());
    freed.dedup();
    let freed = freed.into_iter().map(|area| Freed { path: area.to_string() }).collect();
    Ok(Protections { protections, freed })
}
