//! A plain Otterwiki's settings, and what they let each of its users do.

use std::collections::BTreeMap;

use crate::access::{Flags, Grant};
use crate::store::copies::Account;

const OWNERS_MAY_SET: &str =
    include_str!("../../../otterwiki-overrides/ottergate_worker/preferences.txt");
const LEVELS: [&str; 3] = ["READ_ACCESS", "WRITE_ACCESS", "ATTACHMENT_ACCESS"];

#[derive(Default)]
pub struct Settings(pub BTreeMap<String, String>);

impl Settings {
    /// `settings.cfg` is Python, and is never run: only `NAME = literal` lines are read. A value
    /// that is anything else is taken as unknown.
    pub fn parse(text: &str) -> Self {
        let mut found = BTreeMap::new();
        for (name, value) in text.lines().filter_map(|line| line.split_once('=')) {
            let key = name.trim();
            if key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
            {
                continue;
            }
            // An indented line holds only under some condition.
            match literal(value.trim()).filter(|_| name.starts_with(key)) {
                Some(value) => found.insert(key.to_owned(), value.to_owned()),
                None => found.remove(key),
            };
        }
        Self(found)
    }

    /// Those that owners may set here, and the names of the others.
    pub fn for_owners(&self) -> (BTreeMap<String, String>, Vec<&str>) {
        let is_kept = |name: &&str| OWNERS_MAY_SET.lines().any(|one| one == *name);
        let kept = self.0.iter().filter(|(name, _)| is_kept(&name.as_str()));
        let others = self
            .0
            .keys()
            .map(String::as_str)
            .filter(|name| !is_kept(name) && !LEVELS.contains(name));
        (kept.map(|(name, value)| (name.clone(), value.clone())).collect(), others.collect())
    }

    pub fn unknown_levels(&self) -> Vec<&'static str> {
        LEVELS.into_iter().filter(|name| !self.0.contains_key(*name)).collect()
    }

    /// Otterwiki's default is ANONYMOUS, but its environment, which we cannot see, may have said
    /// otherwise.
    pub fn level(&self, name: &str) -> String {
        match self.0.get(name) {
            None => "APPROVED".into(),
            // Otterwiki minds the case of this one alone.
            Some(level) if name == "ATTACHMENT_ACCESS" => level.clone(),
            Some(level) => level.to_uppercase(),
        }
    }

    /// What they could do there. It is suspended if they were not approved, or could not sign in.
    pub fn grant_of(&self, account: &Account) -> Option<Grant> {
        if account.is_admin {
            return Some(Grant { flags: Flags::all(), approved: true });
        }
        let rights =
            [Flags::READ, Flags::WRITE, Flags::UPLOAD].into_iter().zip(LEVELS).zip(account.allowed);
        // Each right needs the one before it.
        let held = rights.take_while(|((_, level), is_allowed)| {
            *is_allowed || matches!(&*self.level(level), "ANONYMOUS" | "REGISTERED" | "APPROVED")
        });
        let flags: Flags = held.map(|((flag, _), _)| flag).collect();
        let confirms = self.0.get("EMAIL_NEEDS_CONFIRMATION");
        let must_confirm =
            confirms.is_none_or(|value| matches!(&*value.to_lowercase(), "true" | "yes"));
        let approved = account.is_approved && (account.is_confirmed || !must_confirm);
        (!flags.is_empty()).then_some(Grant { flags, approved })
    }
}

fn literal(text: &str) -> Option<&str> {
    let (value, rest) = match text.chars().next()? {
        quote @ ('"' | '\'') => {
            text[1..].split_once(quote).filter(|(value, _)| !value.contains('\\'))?
        }
        _ => Some(text.split_at(text.find([' ', '#']).unwrap_or(text.len())))
            .filter(|(word, _)| matches!(*word, "True" | "False") || word.parse::<u64>().is_ok())?,
    };
    (rest.trim().is_empty() || rest.trim().starts_with('#')).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_assignments_are_believed() {
        let text = "A = 'x' # note\r\nB=True\nC = \"a\" + b\nD = os.environ['D']\n# E = 1\n\
                    F = 'ANONYMOUS'\nif x:\n    F = 'ADMIN'\n";
        let found: Vec<_> = Settings::parse(text).0.into_iter().collect();
        assert_eq!(found, [("A".into(), "x".into()), ("B".into(), "True".into())]);
    }
}
