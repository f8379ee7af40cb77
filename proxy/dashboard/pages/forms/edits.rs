//! A form changes only what was changed in it, since its page may have been open for long.
//!
//! Beside each field that it fills in from what is stored, a form has `was.NAME` with that value.
//! A field that comes back the same keeps what is stored now. In a list, only the items that were
//! added or removed count.

use http::StatusCode;

use super::View;
use crate::access::Subtree;
use crate::dashboard::operations::mirror::GetMirror;
use crate::dashboard::operations::passkeys::ListPasskeys;
use crate::dashboard::operations::protection::ListProtections;
use crate::dashboard::operations::sharing::ListGrants;
use crate::platform::protection::Protection;
use crate::web::Refusal;

/// A field's name and value, as `Fields` has them.
type Field = (String, String);

const MIRROR_HAS_MOVED: Refusal = Refusal::fixed(
    StatusCode::CONFLICT,
    "The mirror's address has been changed meanwhile",
    "Nothing was saved. Open this page again.",
);

/// Returns the posted fields, with those that were not changed as they are stored now.
pub async fn as_meant(view: &View, operation: &str) -> Result<Vec<Field>, Refusal> {
    let posted = view.fields.posted();
    let mut fields = posted.to_vec();
    let mut prefilled: Vec<&str> =
        posted.iter().filter_map(|(name, _)| name.strip_prefix("was.")).collect();
    prefilled.dedup();
    if prefilled.is_empty() {
        return Ok(fields);
    }
    let Some(stored) = stored_fields(view, operation).await? else { return Ok(fields) };
    if operation == "SetMirror" {
        refuse_a_secret_for_another_address(posted, &stored)?;
    }
    // A rule's form that was typed over with another path showed nothing of that path's rule.
    let is_for_another_rule =
        operation == "Protect" && !is_same_subtree(view.field("path"), view.field("opened_for"));

    for name in prefilled {
        let values = Values {
            shown: values_of(posted, &format!("was.{name}")),
            sent: values_of(posted, name),
            stored: values_of(&stored, name),
        };
        if let Some(meant) = values.replacement(name, is_for_another_rule) {
            fields.retain(|(other, _)| other != name);
            fields.extend(meant.into_iter().map(|value| (name.to_owned(), value)));
        }
    }
    Ok(fields)
}

/// Whether two paths name the same page or folder. All that cannot be parsed count as the same.
pub fn is_same_subtree(left: &str, right: &str) -> bool {
    left.parse::<Subtree>().ok() == right.parse::<Subtree>().ok()
}

/// The values of one field, without the empty ones.
struct Values {
    /// What the form was filled in with.
    shown: Vec<String>,
    /// What came back.
    sent: Vec<String>,
    /// What the form would be filled in with now.
    stored: Vec<String>,
}

impl Values {
    /// Returns the values to use in place of those that were sent, or `None` to use those.
    fn replacement(self, name: &str, is_for_another_rule: bool) -> Option<Vec<String>> {
        if is_for_another_rule {
            return if self.sent.is_empty() { Some(self.stored) } else { None };
        }
        if self.sent == self.shown {
            return Some(self.stored);
        }
        let is_a_list = matches!(name, "flags" | "readers" | "writers");
        if !is_a_list || self.sent.is_empty() {
            return None;
        }
        let merged = self.merge_lists();
        // An empty list of people would mean that the rule limits nobody.
        if merged.is_empty() && name != "flags" {
            return Some(vec![Protection::NOBODY_ELSE.into()]);
        }
        Some(vec![merged.join(",")])
    }

    /// Returns the stored items, without those that the form removed and with those that it added.
    fn merge_lists(&self) -> Vec<&str> {
        let shown = items_of(&self.shown);
        let sent = items_of(&self.sent);
        let was_removed = |item: &&str| shown.contains(item) && !sent.contains(item);
        let mut merged = items_of(&self.stored);
        merged.retain(|item| !was_removed(item));
        for item in sent {
            if !shown.contains(&item) && !merged.contains(&item) {
                merged.push(item);
            }
        }
        merged
    }
}

fn values_of(fields: &[Field], name: &str) -> Vec<String> {
    let named = fields.iter().filter(|(other, value)| other == name && !value.is_empty());
    named.map(|(_, value)| value.clone()).collect()
}

/// Splits values at their commas.
fn items_of(values: &[String]) -> Vec<&str> {
    let items = values.iter().flat_map(|value| value.split(',')).map(str::trim);
    items.filter(|item| !item.is_empty()).collect()
}

/// A token or a host key was typed for the address that the form showed, and goes to no other.
fn refuse_a_secret_for_another_address(posted: &[Field], stored: &[Field]) -> Result<(), Refusal> {
    let has_a_secret = ["token", "host_key"].iter().any(|name| !values_of(posted, name).is_empty());
    let shown = values_of(posted, "was.url");
    if has_a_secret && values_of(posted, "url") == shown && values_of(stored, "url") != shown {
        return Err(MIRROR_HAS_MOVED);
    }
    Ok(())
}

/// Returns what the form's fields would hold if its page were opened now. Returns `None` if what
/// the form is about is not stored, so that the form is to be taken as it was sent.
async fn stored_fields(view: &View, operation: &str) -> Result<Option<Vec<Field>>, Refusal> {
    match operation {
        "ChangeGrant" => stored_grant(view).await,
        "Protect" => stored_rule(view).await,
        "SetMirror" => stored_mirror(view).await,
        "RenamePasskey" => stored_passkey(view).await,
        // The other operations leave alone what they are not given, so they need no stored values.
        _ => Ok(Some(Vec::new())),
    }
}

async fn stored_grant(view: &View) -> Result<Option<Vec<Field>>, Refusal> {
    let grants = view.get(ListGrants { slug: view.slug() }).await?.grants;
    let grant = grants.iter().find(|grant| grant.subject == view.field("subject"));
    Ok(grant.map(|grant| grant.flags.names().map(|flag| field("flags", flag)).collect()))
}

async fn stored_rule(view: &View) -> Result<Option<Vec<Field>>, Refusal> {
    let rules = view.get(ListProtections { slug: view.slug() }).await?.protections;
    let Some(rule) = rules.iter().find(|rule| is_same_subtree(&rule.path, view.field("path")))
    else {
        return Ok(None);
    };
    Ok(Some(vec![field("readers", rule.typed("readers")), field("writers", rule.typed("writers"))]))
}

async fn stored_mirror(view: &View) -> Result<Option<Vec<Field>>, Refusal> {
    let Some(mirror) = view.get(GetMirror { slug: view.slug() }).await?.mirror else {
        return Ok(None);
    };
    let names = ["url", "branch", "pull"];
    Ok(Some(names.iter().map(|name| field(name, mirror.form_value(name))).collect()))
}

async fn stored_passkey(view: &View) -> Result<Option<Vec<Field>>, Refusal> {
    let passkeys = view.get(ListPasskeys {}).await?.passkeys;
    let passkey = passkeys.iter().find(|passkey| passkey.id == view.field("id"));
    Ok(passkey.map(|passkey| vec![field("name", passkey.name.as_str())]))
}

fn field(name: &str, value: impl Into<String>) -> Field {
    (name.to_owned(), value.into())
}
