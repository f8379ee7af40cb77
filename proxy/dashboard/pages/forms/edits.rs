//! A form changes only what was changed in it, since its page may have been open for long.
//!
//! Beside each field that it fills in from what is stored, a form has `was.NAME` with that value.
//! A field that comes back the same keeps what is stored now. In a list, only the items that were
//! added or removed count.

use http::StatusCode;

use super::View;
use crate::access::Area;
use crate::dashboard::operations::mirror::GetMirror;
use crate::dashboard::operations::passkeys::ListPasskeys;
use crate::dashboard::operations::protection::ListProtections;
use crate::dashboard::operations::sharing::ListGrants;
use crate::platform::protection::Protection;
use crate::web::Refusal;

type Field = (String, String);

/// Returns the posted fields, with those that were not changed as they are stored now.
pub async fn as_meant(view: &View, operation: &str) -> Result<Vec<Field>, Refusal> {
    let posted = view.fields.posted();
    let mut edited: Vec<&str> =
        posted.iter().flat_map(|(name, _)| name.strip_prefix("was.")).collect();
    edited.dedup();
    let stored = if edited.is_empty() { None } else { stored(view, operation).await? };
    let Some(stored) = stored else { return Ok(posted.to_vec()) };

    if operation == "SetMirror" {
        refuse_a_secret_for_another_address(posted, &stored)?;
    }
    // A rule's form that was typed over with another path showed nothing of that path's rule.
    let area = |name: &str| view.query(name).parse::<Area>().ok();
    let is_for_another_rule = operation == "Protect" && area("path") != area("opened_for");

    let mut fields = posted.to_vec();
    for name in edited {
        let sent = values_of(posted, name);
        let was = values_of(posted, &format!("was.{name}"));
        let now = values_of(&stored, name);
        let meant = match name {
            _ if is_for_another_rule && sent.is_empty() => now,
            _ if is_for_another_rule => continue,
            _ if sent == was => now,
            "flags" | "readers" | "writers" if !sent.is_empty() => {
                vec![merge_lists(&items_of(&was), &items_of(&sent), items_of(&now), name)]
            }
            _ => continue,
        };
        fields.retain(|(other, _)| other != name);
        fields.extend(meant.into_iter().map(|value| (name.to_owned(), value)));
    }
    Ok(fields)
}

/// A token or a host key was typed for the address that the form showed, and goes to no other.
fn refuse_a_secret_for_another_address(posted: &[Field], stored: &[Field]) -> Result<(), Refusal> {
    let has_a_secret = ["token", "host_key"].iter().any(|name| !values_of(posted, name).is_empty());
    let shown = values_of(posted, "was.url");
    if has_a_secret && values_of(posted, "url") == shown && values_of(stored, "url") != shown {
        return Err(Refusal::fixed(
            StatusCode::CONFLICT,
            "The mirror's address has been changed meanwhile",
            "Nothing was saved. Open this page again.",
        ));
    }
    Ok(())
}

fn values_of(fields: &[Field], name: &str) -> Vec<String> {
    let named = fields.iter().filter(|(other, value)| other == name && !value.is_empty());
    named.map(|(_, value)| value.clone()).collect()
}

fn items_of(values: &[String]) -> Vec<String> {
    let items = values.iter().flat_map(|value| value.split(',')).map(str::trim);
    items.filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

fn merge_lists(was: &[String], sent: &[String], mut now: Vec<String>, name: &str) -> String {
    now.retain(|item| sent.contains(item) || !was.contains(item));
    for item in sent {
        if !was.contains(item) && !now.contains(item) {
            now.push(item.clone());
        }
    }
    // An empty list of people would mean that the rule limits nobody.
    if now.is_empty() && name != "flags" {
        return Protection::NOBODY_ELSE.into();
    }
    now.join(",")
}

/// What the form's fields would hold if its page were opened now. An operation that leaves alone
/// what it is not given needs none. `None` means that the form is to be taken as it was sent.
async fn stored(view: &View, operation: &str) -> Result<Option<Vec<Field>>, Refusal> {
    let field = |name: &str, value: String| (name.to_owned(), value);
    Ok(match operation {
        "ChangeGrant" => {
            let grants = view.get(ListGrants { slug: view.slug() }).await?.grants;
            let grant = grants.into_iter().find(|row| row.subject == view.query("subject"));
            grant.map(|row| row.flags.names().map(|flag| field("flags", flag.into())).collect())
        }
        "Protect" => {
            let area = |path: &str| path.parse::<Area>().ok();
            let path = area(view.query("path"));
            let rules = view.get(ListProtections { slug: view.slug() }).await?.protections;
            let rule = rules.iter().find(|rule| area(&rule.path) == path);
            rule.map(|rule| ["readers", "writers"].map(|name| field(name, rule.typed(name))).into())
        }
        "SetMirror" => view.get(GetMirror { slug: view.slug() }).await?.mirror.map(|mirror| {
            ["url", "branch", "pull"].map(|name| field(name, mirror.typed(name).into())).into()
        }),
        "RenamePasskey" => {
            let passkeys = view.get(ListPasskeys {}).await?.passkeys;
            let passkey = passkeys.into_iter().find(|one| one.id == view.query("id"));
            passkey.map(|passkey| vec![field("name", passkey.name.to_string())])
        }
        _ => Some(Vec::new()),
    })
}
