//! Tests of who is a member, a guest or out.

use super::*;
use crate::access::groups::GroupProvider;
use crate::base::clock::days;
use crate::base::names::UserId;

fn subject(text: &str) -> Subject {
    text.parse().unwrap()
}

fn ann() -> Person {
    Person { subject: Subject::User(UserId(1)), ..Person::named(subject("ann@example.com")) }
}

fn allowing(entry: &str) -> Admission {
    Admission { allow: [subject(entry)].into_iter().collect(), ..Admission::default() }
}

fn standing(admission: &Admission, person: &Person) -> Standing {
    admission.judge(person).standing(Time::now())
}

#[test]
fn a_grant_makes_a_guest_only_where_guests_are_allowed() {
    let invited = Person { has_a_grant: true, ..ann() };
    let closed = allowing("domain:example.org");
    assert_eq!(standing(&closed, &invited), Standing::Out(Exclusion::NotAdmitted));
    let open = Admission { allows_invited: true, ..closed };
    assert_eq!(standing(&open, &invited), Standing::Guest);
    assert_eq!(standing(&open, &ann()), Standing::Out(Exclusion::NotAdmitted));
    assert_eq!(open.judge(&invited).as_grantee().grant_subjects, [Subject::User(UserId(1))]);
}

#[test]
fn being_disabled_outweighs_every_way_in() {
    let admission = Admission { has_open_signup: true, ..allowing("ann@example.com") };
    let person = Person { is_disabled: true, is_made_a_member: true, has_a_grant: true, ..ann() };
    assert_eq!(standing(&admission, &person), Standing::Out(Exclusion::Disabled));
}

#[test]
fn open_sign_up_does_not_make_a_member_of_someone_who_has_proved_nothing() {
    let admission = Admission { has_open_signup: true, ..Admission::default() };
    let claimant = Person { is_unproven: true, has_a_grant: true, proven_names: vec![], ..ann() };
    assert_eq!(standing(&admission, &claimant), Standing::Guest);
    assert_eq!(standing(&admission, &ann()), Standing::Member(MembershipReason::OpenSignup));
}

#[test]
fn a_wiki_knows_a_member_by_their_domain_and_never_by_their_address() {
    let status = allowing("ann@example.com").judge(&ann());
    let expected = [Subject::User(UserId(1)), Subject::Everyone, subject("domain:example.com")];
    assert_eq!(status.as_grantee().grant_subjects, expected);
    assert_eq!(status.as_grantee().rule_subjects, expected);
}

#[test]
fn a_bare_group_admits_while_only_one_provider_can_be_meant() {
    let provider = |id: &str| GroupProvider { id: id.into(), authority: format!("https://{id}") };
    let in_staff = |pin: Option<&str>| {
        let group = "staff".parse().unwrap();
        let authority = "https://forge".into();
        let pinned_to = pin.map(|id| format!("https://{id}"));
        Person { groups: vec![Membership { authority, group, pinned_to }], ..ann() }
    };
    for (entry, providers, pin, is_admitted) in [
        ("group:staff", &["forge"][..], None, true),
        ("group:staff", &["forge"], Some("company"), false),
        ("group:staff", &["forge", "company"], None, false),
        ("group:staff", &["forge", "company"], Some("forge"), true),
        ("group:staff", &["company"], Some("forge"), false),
        ("group.forge:staff", &["forge", "company"], Some("company"), true),
        ("group.company:staff", &["forge", "company"], Some("forge"), false),
    ] {
        let mut admission = allowing(entry);
        admission.groups.providers = providers.iter().copied().map(provider).collect();
        let status = admission.judge(&in_staff(pin));
        assert_eq!(status.is_admitted(), is_admitted, "{entry} with {providers:?}");
    }
}

#[test]
fn only_a_default_pause_waits_for_the_upgrade() {
    let now = Time::now();
    let sign_ins = vec![SignIn { authority: "passkey".into(), at: now - days(1000) }];
    let person = Person { sign_ins, upgraded_at: Some(now), ..ann() };
    for is_the_default in [true, false] {
        let pause_after = Some(TimeLimit { length: days(90), is_the_default });
        let status = Admission { pause_after, ..allowing("ann@example.com") }.judge(&person);
        assert_eq!(status.has_paused(now + days(89)), !is_the_default);
        assert_eq!(status.standing(now + days(90)), Standing::Out(Exclusion::Paused));
    }
}
