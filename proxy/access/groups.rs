//! Decides which provider's group a name means.
//!
//! At some providers anyone can found a group of any name, so a group belongs to its provider.
//! `group.ID:NAME` says which. A bare `group:NAME` works while only one provider can be meant.
//!
//! A provider has an id, which the operator chooses in the config, and an authority, such as its
//! issuer's URL, under which its accounts and groups are stored.

use super::{Group, Subject};

/// The id and the authority of the groups that come by SCIM.
pub const SCIM: &str = "scim";

/// The sources that say which groups a person is in: sign-in providers, and SCIM.
#[derive(Clone, Default)]
pub struct GroupSources {
    /// The sign-in providers that list groups.
    pub providers: Vec<GroupProvider>,
    pub has_scim: bool,
    /// Whether SCIM's groups may come from another provider than those in `providers`.
    pub is_scim_apart: bool,
}

/// A sign-in provider that lists groups.
#[derive(Clone)]
pub struct GroupProvider {
    /// The provider's id in the config.
    pub id: String,
    pub authority: String,
}

/// One person's place in one group.
#[derive(Clone, Debug)]
pub struct Membership {
    /// The authority of the provider that listed the group, or `SCIM`.
    pub authority: String,
    pub group: Group,
    /// The authority whose group the bare name has meant since it was first used.
    pub pinned_to: Option<String>,
}

impl GroupSources {
    /// Returns the provider that every bare name means, if there can be no doubt.
    pub fn only_provider(&self) -> Option<&GroupProvider> {
        match &self.providers[..] {
            [only] if !self.is_scim_apart => Some(only),
            _ => None,
        }
    }

    /// Whether a bare name could mean the groups of more than one source.
    pub fn are_several(&self) -> bool {
        !self.providers.is_empty() && self.only_provider().is_none()
    }

    /// Returns the id of the source with this authority, if the config has it.
    pub fn id_of(&self, authority: &str) -> Option<&str> {
        if authority == SCIM {
            return self.has_scim.then_some(SCIM);
        }
        let provider = self.providers.iter().find(|provider| provider.authority == authority)?;
        Some(&provider.id)
    }

    /// Returns the id of each source, as `group.ID:NAME` has it.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        let provider_ids = self.providers.iter().map(|provider| provider.id.as_str());
        let scim_id = self.has_scim.then_some(SCIM);
        provider_ids.chain(scim_id)
    }

    /// Returns the subjects that these memberships match. A membership from a source that the
    /// config lacks matches nothing, since nothing would ever take the person out of that group.
    pub(super) fn subjects_of(&self, memberships: &[Membership]) -> Vec<Subject> {
        let mut subjects = Vec::new();
        for Membership { authority, group, pinned_to } in memberships {
            let Some(id) = self.id_of(authority) else { continue };
            subjects.push(Subject::ProviderGroup { provider: id.into(), name: group.clone() });
            let matches_bare_name = match pinned_to {
                // The operator trusts SCIM to put anyone in any group.
                _ if authority == SCIM => true,
                Some(pinned) => pinned == authority,
                None => !self.are_several(),
            };
            if matches_bare_name {
                subjects.push(Subject::Group(group.clone()));
            }
        }
        subjects
    }
}
