//! The `[plans.NAME]` tables, and `default_plan`.

use std::collections::BTreeMap;

use url::Url;

use super::section::Section;
use crate::access::plans::{Feature, Plan, Plans};

/// The keys that `read_plan` reads, beside one for each feature. A plan that exists only in the
/// environment is found by these.
const PLAN_KEYS: [&str; 7] = [
    "wikis",
    "pages",
    "collaborators",
    "attachments_mib",
    "attachment_mib",
    "disk_mib",
    "upgrade_url",
];

pub(super) fn read(root: &mut Section<'_>) -> Plans {
    let mut tables = root.section("plans");
    let feature_keys = Feature::ALL.iter().map(|feature| feature.as_str());
    let keys: Vec<&str> = feature_keys.chain(PLAN_KEYS).collect();
    let mut named = BTreeMap::new();
    for name in tables.names_of_tables(&keys) {
        let plan = read_plan(tables.section(&name), name.clone());
        named.insert(name, plan);
    }
    let default = root.parsed_with("default_plan", |name| match named.get(name) {
        Some(plan) => Ok(plan.clone()),
        None => Err(format!("there is no [plans.{name}]; add that table")),
    });
    Plans { named, default: default.unwrap_or_else(Plan::unlimited) }
}

fn read_plan(mut section: Section<'_>, name: String) -> Plan {
    let mut quota = |key| section.optional_number(key, 0..=1 << 40);
    let mib_to_bytes = |mib: u64| mib << 20;
    Plan {
        name,
        wikis: quota("wikis"),
        pages: quota("pages"),
        collaborators: quota("collaborators"),
        attachments_bytes: quota("attachments_mib").map(mib_to_bytes),
        attachment_bytes: quota("attachment_mib").map(mib_to_bytes),
        disk_bytes: quota("disk_mib").map(mib_to_bytes),
        features: read_features(&mut section),
        upgrade_url: section.parsed_with("upgrade_url", upgrade_url),
    }
}

/// Returns the features that the plan does not switch off.
fn read_features(section: &mut Section<'_>) -> Vec<Feature> {
    let mut features = Vec::new();
    for &feature in Feature::ALL {
        if section.flag(feature.as_str(), true) {
            features.push(feature);
        }
    }
    features
}

fn upgrade_url(text: &str) -> Result<String, &'static str> {
    match text.parse::<Url>() {
        Ok(url) if ["https", "http", "mailto"].contains(&url.scheme()) => Ok(url.into()),
        _ => Err("must be a URL like https://example.com/pricing"),
    }
}
