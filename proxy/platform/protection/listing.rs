//! A wiki's rules, as its owners are shown them.

use schemars::JsonSchema;
use serde::Serialize;

use super::Allowed;
use super::names::has_a_rule_at;
use crate::platform::{Result, subjects};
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

    /// Returns the `list` called `readers` or `writers`, as it is typed into a form.
    pub fn typed(&self, list: &str) -> String {
        let allowed = if list == "readers" { &self.readers } else { &self.writers };
        match allowed {
            None => String::new(),
            Some(names) if names.is_empty() => Self::NOBODY_ELSE.into(),
            Some(names) => names.join(", "),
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
        let readers = typed_names(db, &rule.readers)?;
        let writers = typed_names(db, &rule.writers)?;
        let words = in_words(db, &rule.readers, &rule.writers)?;
        protections.extend(rule.names.covered.iter().map(|subtree| Protection {
            path: subtree.to_string(),
            readers: readers.clone(),
            writers: writers.clone(),
            rule: words.clone(),
            moved_to: rule.moved_to(subtree).map(ToString::to_string),
        }));
        if rule.limits_reading() {
            freed.extend(rule.names.freed.iter().map(|name| &name.subtree));
        }
    }
    protections.sort_by_key(|protection| protection.path.to_lowercase());
    freed.retain(|subtree| !has_a_rule_at(wiki, subtree));
    freed.sort_by_key(|subtree| subtree.as_str().to_lowercase());
    freed.dedup();
    let freed = freed.into_iter().map(|subtree| Freed { path: subtree.to_string() }).collect();
    Ok(Protections { protections, freed })
}

/// Says who may read and who may change what a rule with these lists covers.
pub fn in_words(db: &Db<'_>, readers: &Allowed, writers: &Allowed) -> Result<String> {
    let mut parts = Vec::new();
    if let Some(names) = typed_names(db, readers)? {
        parts.push(only_these_may("read", &names));
    }
    if let Some(names) = typed_names(db, writers)? {
        parts.push(only_these_may("change", &names));
    }
    Ok(parts.join("; "))
}

fn only_these_may(verb: &str, names: &[String]) -> String {
    if names.is_empty() {
        format!("only owners may {verb} it")
    } else {
        format!("only owners and {} may {verb} it", names.join(", "))
    }
}

fn typed_names(db: &Db<'_>, list: &Allowed) -> Result<Option<Vec<String>>> {
    let Some(list) = list else { return Ok(None) };
    let names: Result<_> = list.iter().map(|subject| subjects::typed_name(db, subject)).collect();
    Ok(Some(names?))
}
