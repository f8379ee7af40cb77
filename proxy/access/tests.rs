//! Tests of how grants, levels and a token's limit make a caller's flags.

use proptest::prelude::*;

use super::Level::{Anonymous, Approved, Registered};
use super::*;

fn subjects() -> Vec<Subject> {
    [
        "user:1",
        "ann@example.com",
        "@ann.example.com",
        "group:Staff",
        "domain:example.com",
        "everyone",
    ]
    .map(|text| text.parse().unwrap())
    .to_vec()
}

fn member(subjects: &[Subject]) -> Grantee<'_> {
    Grantee { grant_subjects: subjects, rule_subjects: subjects, is_member: true }
}

fn all_at(level: Level) -> Levels {
    Levels { read: level, write: level, attachments: level }
}

/// Each of `grants` is a subject, its flags, and whether it is approved.
fn policy(levels: Levels, grants: &[(&str, &str, bool)]) -> Policy {
    let grant = |&(subject, flags, approved): &(&str, &str, bool)| {
        (subject.parse().unwrap(), Grant { flags: flags.parse().unwrap(), approved })
    };
    Policy { levels, grants: grants.iter().map(grant).collect(), ..Policy::default() }
}

#[test]
fn a_person_gets_what_grants_give_and_levels_leave() {
    let closed = all_at(Approved);
    let open = all_at(Registered);
    let public = Levels { read: Anonymous, ..closed };
    let cases: &[(&str, Policy, &str)] = &[
        ("stranger, private", policy(closed, &[]), ""),
        ("stranger, internal", policy(open, &[]), "READ"),
        ("levels give nothing", policy(all_at(Anonymous), &[]), "READ"),
        ("someone else's grant", policy(closed, &[("user:2", "owner", true)]), ""),
        ("group case counts", policy(closed, &[("group:staff", "viewer", true)]), ""),
        ("viewer", policy(closed, &[("user:1", "viewer", true)]), "READ"),
        ("editor", policy(closed, &[("group:Staff", "editor", true)]), "READ,WRITE,UPLOAD"),
        ("owner", policy(closed, &[("user:1", "owner", true)]), "READ,WRITE,UPLOAD,ADMIN"),
        ("unapproved, private", policy(closed, &[("user:1", "editor", false)]), ""),
        ("unapproved, public", policy(public, &[("user:1", "editor", false)]), "READ"),
        ("unapproved, open", policy(open, &[("user:1", "editor", false)]), "READ,WRITE,UPLOAD"),
        ("suspended owner", policy(open, &[("user:1", "owner", false)]), "READ,WRITE,UPLOAD"),
        ("write without read", policy(closed, &[("user:1", "write,upload", true)]), ""),
        (
            "grants add up",
            policy(closed, &[("everyone", "read", true), ("domain:example.com", "upload", true)]),
            "READ,UPLOAD",
        ),
        (
            "approval does not spread between grants",
            policy(closed, &[("everyone", "viewer", true), ("user:1", "editor", false)]),
            "READ",
        ),
    ];
    for (name, policy, expected) in cases {
        assert_eq!(
            decide(policy, Caller::Person(member(&subjects()))).to_string(),
            *expected,
            "{name}"
        );
    }
}

#[test]
fn subjects_read_back_as_they_are_written() {
    for subject in subjects() {
        assert_eq!(subject.to_string().parse(), Ok(subject));
    }
    for bad in ["", "ann", "user:x", "group:", "domain:a b", "crew:x", "*"] {
        assert!(bad.parse::<Subject>().is_err(), "{bad}");
    }
}

fn any_flags() -> impl Strategy<Value = Flags> {
    (0..16u8).prop_map(Flags::from_bits_truncate)
}

fn any_grant() -> impl Strategy<Value = Grant> {
    (any_flags(), any::<bool>()).prop_map(|(flags, approved)| Grant { flags, approved })
}

fn any_policy() -> impl Strategy<Value = Policy> {
    let level = || prop::sample::select(Level::ALL);
    let grants = prop::collection::hash_map(prop::sample::select(subjects()), any_grant(), 0..4);
    (level(), level(), level(), grants).prop_map(|(read, write, attachments, grants)| Policy {
        levels: Levels { read, write, attachments },
        grants: grants.into_iter().collect(),
        ..Policy::default()
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn anonymous_reads_public_wikis_and_does_nothing_else(policy in any_policy()) {
        let expected = if policy.levels.read == Anonymous { Flags::READ } else { Flags::empty() };
        prop_assert_eq!(decide(&policy, Caller::Anonymous), expected);
    }

    #[test]
    fn every_right_but_reading_comes_from_a_grant(policy in any_policy()) {
        let flags = decide(&policy, Caller::Person(member(&subjects())));
        let owner = policy.grants.values().any(|grant| grant.makes_owner());
        let granted: Flags = policy.grants.values().map(|grant| grant.flags).collect();
        prop_assert_eq!(flags.contains(Flags::ADMIN), owner);
        let bounded =
            if owner { flags == Flags::OWNER } else { (granted | Flags::READ).contains(flags) };
        prop_assert!(bounded);
        prop_assert!(flags.is_empty() || flags.contains(Flags::READ));
    }

    #[test]
    fn a_token_has_no_more_than_its_user_or_its_limit(
        policy in any_policy(),
        limit in any_flags(),
    ) {
        let person = subjects();
        let token = decide(&policy, Caller::Token { person: member(&person), limit });
        let user = decide(&policy, Caller::Person(member(&person)));
        prop_assert_eq!(token, (user & limit) - Flags::ADMIN);
    }

    #[test]
    fn a_contributors_token_never_writes_and_proposes_only_for_a_writer(policy in any_policy()) {
        let person = subjects();
        let limit = Flags::READ | Flags::PROPOSE;
        let token = decide(&policy, Caller::Token { person: member(&person), limit });
        prop_assert!((Flags::READ | Flags::PROPOSE).contains(token));
        let writes = decide(&policy, Caller::Person(member(&person))).contains(Flags::WRITE);
        prop_assert_eq!(token.contains(Flags::PROPOSE), writes);
    }

    #[test]
    fn another_grant_takes_nothing_away(mut policy in any_policy(), grant in any_grant()) {
        let mut person = subjects();
        person.push("group:new".parse().unwrap());
        let before = decide(&policy, Caller::Person(member(&person)));
        policy.grants.insert("group:new".parse().unwrap(), grant);
        prop_assert!(decide(&policy, Caller::Person(member(&person))).contains(before));
    }

    #[test]
    fn stricter_levels_give_nothing(mut policy in any_policy()) {
        let before = decide(&policy, Caller::Person(member(&subjects())));
        policy.levels = Levels::default();
        prop_assert!(before.contains(decide(&policy, Caller::Person(member(&subjects())))));
    }
}
