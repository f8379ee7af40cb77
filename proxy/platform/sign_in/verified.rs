//! What a provider has proved about a person at one sign-in.

use crate::access::Group;
use crate::base::names::DisplayName;
use crate::store::Identity;

pub struct VerifiedIdentity {
    pub identity: Identity,
    pub name: Option<DisplayName>,
    /// The same person's accounts elsewhere, on the provider's word.
    pub also_known_as: Vec<Identity>,
    /// Why the provider did not list the person's groups, if it did not. Groups that are unknown
    /// are not the same as no groups.
    pub unknown_groups: Option<String>,
    /// The groups that the provider spoke of, with their teams, if it spoke only of some. Any other
    /// group may be missing by a mistake in the config.
    pub answered_only_for: Option<Vec<String>>,
    /// Why something that the provider said does not count, for the person and the operator.
    pub doubts: Vec<String>,
    /// The provider's own id for this sign-in, by which it can end it.
    pub session: Option<String>,
    /// Why the account is refused, whatever would admit it.
    pub refusal: Option<String>,
}

impl VerifiedIdentity {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            name: None,
            also_known_as: Vec::new(),
            unknown_groups: None,
            answered_only_for: None,
            doubts: Vec::new(),
            session: None,
            refusal: None,
        }
    }

    /// Whether `group` is among those that the provider spoke of.
    pub(super) fn answers_for(&self, group: &Group) -> bool {
        let Some(organizations) = &self.answered_only_for else { return true };
        let organization = group.as_str().split('/').next().unwrap_or_default();
        organizations.iter().any(|answered| answered == organization)
    }
}
