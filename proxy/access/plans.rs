//! Plans, which set quotas and switch features off, and the refusals for going past them.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::Serialize;

use crate::base::names::word_enum;

word_enum!(Feature, "a feature", {
    RestApi = "rest_api",
    SemanticSearch = "semantic_search",
    CustomDomain = "custom_domain",
    GitPush = "git_push",
    GitMirror = "git_mirror",
});

impl Feature {
    /// Returns the feature's name as a label.
    pub fn title(self) -> &'static str {
        match self {
            Self::RestApi => "REST API",
            Self::SemanticSearch => "Semantic search",
            Self::CustomDomain => "Custom domains",
            Self::GitPush => "Git push",
            Self::GitMirror => "Git mirror",
        }
    }

    /// Returns the feature's name as it stands in the middle of a sentence.
    pub fn in_words(self) -> &'static str {
        match self {
            Self::RestApi => "the REST API",
            Self::SemanticSearch => "semantic search",
            Self::CustomDomain => "custom domains",
            Self::GitPush => "git push",
            Self::GitMirror => "a git mirror",
        }
    }
}

/// A limit that is null is no limit.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Plan {
    pub name: String,
    pub wikis: Option<u64>,
    pub pages: Option<u64>,
    pub collaborators: Option<u64>,
    /// For all of a wiki's attachments.
    pub attachments_bytes: Option<u64>,
    /// For one attachment.
    pub attachment_bytes: Option<u64>,
    /// For a wiki's whole folder, history included.
    pub disk_bytes: Option<u64>,
    pub features: Vec<Feature>,
    /// Where to get a larger plan.
    pub upgrade_url: Option<String>,
}

/// The plans of the config.
pub struct Plans {
    pub named: BTreeMap<String, Plan>,
    pub default: Plan,
}

impl Plans {
    /// Returns the plan called `name`. Returns the default plan if there is no name, or if that
    /// plan has been taken out of the config.
    pub fn get(&self, name: Option<&str>) -> &Plan {
        name.and_then(|name| self.named.get(name)).unwrap_or(&self.default)
    }
}

/// What a wiki holds.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
pub struct Content {
    pub pages: u64,
    pub attachments_bytes: u64,
    pub disk_bytes: u64,
}

/// A plan does not allow what was asked for.
#[derive(Clone, Debug, thiserror::Error)]
pub struct QuotaExceeded {
    /// A sentence that names the limit, without its full stop.
    pub limit: String,
    /// A sentence that says what to do next.
    pub hint: String,
    pub upgrade_url: Option<String>,
}

impl fmt::Display for QuotaExceeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}", self.limit, self.hint)
    }
}

/// Returns `limit` if going from `before` to `after` is growth past it. What is already over a
/// limit may stay, and may shrink, so a downgrade removes nothing.
fn exceeded_limit(limit: Option<u64>, before: u64, after: u64) -> Option<u64> {
    limit.filter(|limit| after > *limit && after > before)
}

impl Plan {
    pub fn unlimited() -> Self {
        Self {
            name: "unlimited".into(),
            wikis: None,
            pages: None,
            collaborators: None,
            attachments_bytes: None,
            attachment_bytes: None,
            disk_bytes: None,
            features: Feature::ALL.to_vec(),
            upgrade_url: None,
        }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    /// Whether the plan has a quota on what a wiki holds, so that writes must be measured.
    pub fn limits_content(&self) -> bool {
        self.pages.is_some()
            || self.attachments_bytes.is_some()
            || self.attachment_bytes.is_some()
            || self.disk_bytes.is_some()
    }

    pub fn require(&self, feature: Feature) -> Result<(), QuotaExceeded> {
        if self.has(feature) {
            return Ok(());
        }
        let limit = format!("does not include {}", feature.in_words());
        Err(self.refusal(&limit, "The wiki's owner can"))
    }

    /// Checks that a user who holds `held` wikis may have one more.
    pub fn check_wikis(&self, held: u64) -> Result<(), QuotaExceeded> {
        if let Some(max) = exceeded_limit(self.wikis, held, held + 1) {
            let quota = format!("{} for each user", count(max, "wiki"));
            return Err(self.over_quota(&quota, "Delete one"));
        }
        Ok(())
    }

    pub fn check_collaborators(&self, before: u64, after: u64) -> Result<(), QuotaExceeded> {
        if let Some(max) = exceeded_limit(self.collaborators, before, after) {
            let quota = format!("{} in a wiki", count(max, "collaborator"));
            return Err(self.over_quota(&quota, "An owner can remove someone"));
        }
        Ok(())
    }

    /// Checks a change that takes a wiki's content from `before` to `after`.
    pub fn check_content(
        &self,
        before: Content,
        after: Content,
        largest_new_attachment: u64,
    ) -> Result<(), QuotaExceeded> {
        if let Some(max) = exceeded_limit(self.pages, before.pages, after.pages) {
            let quota = format!("{} in a wiki", count(max, "page"));
            return Err(self.over_quota(&quota, "Add to a page that exists, delete one"));
        }
        if let Some(max) = exceeded_limit(self.attachment_bytes, 0, largest_new_attachment) {
            let quota = format!("{} for one attachment", format_size(max));
            return Err(self.over_quota(&quota, "Make it smaller"));
        }
        if let Some(max) = exceeded_limit(
            self.attachments_bytes,
            before.attachments_bytes,
            after.attachments_bytes,
        ) {
            let quota = format!("{} of attachments in a wiki", format_size(max));
            return Err(self.over_quota(&quota, "Delete some"));
        }
        if let Some(max) = exceeded_limit(self.disk_bytes, before.disk_bytes, after.disk_bytes) {
            let quota = format!("{} of disk for a wiki, history included", format_size(max));
            return Err(self.over_quota(&quota, "Delete some attachments"));
        }
        Ok(())
    }

    /// Makes the refusal "The … plan allows `quota`. `remedy`, or get a larger plan…".
    fn over_quota(&self, quota: &str, remedy: &str) -> QuotaExceeded {
        self.refusal(&format!("allows {quota}"), &format!("{remedy}, or"))
    }

    /// Makes the refusal "The … plan `limit`. `opening` get a larger plan…". The upgrade link is
    /// in the text too, since git and agents get nothing but the text.
    fn refusal(&self, limit: &str, opening: &str) -> QuotaExceeded {
        QuotaExceeded {
            limit: format!("The {} plan {limit}", self.name),
            hint: match &self.upgrade_url {
                Some(url) => format!("{opening} get a larger plan at {url}"),
                None => format!("{opening} ask the operator for a larger plan."),
            },
            upgrade_url: self.upgrade_url.clone(),
        }
    }
}

/// Writes a number with its noun, like `1 page` or `2 pages`.
fn count(number: u64, noun: &str) -> String {
    let plural_ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{plural_ending}")
}

/// Writes a size for people to read, with at most one decimal, like `1.5 MiB`.
pub fn format_size(bytes: u64) -> String {
    for (unit, unit_bytes) in [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)] {
        if bytes >= unit_bytes {
            let tenths = (bytes as f64 / unit_bytes as f64 * 10.0).round();
            return format!("{} {unit}", tenths / 10.0);
        }
    }
    count(bytes, "byte")
}
