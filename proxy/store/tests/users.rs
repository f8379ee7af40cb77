//! Users and their identities.

use super::engines::in_each_database;
use super::samples::{NOW, SECOND, add_session, add_user, add_wiki, approved, token};
use crate::access::{Role, Subject, Team};
use crate::base::names::{Handle, UserId};
use crate::store::{Identity, User};

#[test]
fn users_who_are_read_together_each_get_their_own_names() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let mut expected = Vec::new();
        for letter in ['a', 'b', 'c'] {
            let id = db.insert_user(None, NOW)?;
            let did = format!("did:plc:{}", letter.to_string().repeat(24));
            let team: Team = format!("team-{letter}").parse()?;
            let handle: Handle = format!("{letter}.example.com").parse()?;
            db.insert_team(&team, NOW)?;
            db.pin_handle(&handle, &did)?;
            let mut names = vec![Subject::User(id), Subject::Everyone];
            // The second has the same subject at another provider, and nothing else.
            let provider = if letter == 'b' { "other" } else { Identity::ATPROTO };
            db.put_identity(id, &Identity::new(provider.into(), &did), NOW)?;
            if letter != 'b' {
                db.put_grant(wiki, &Subject::User(id), approved(Role::Viewer), NOW)?;
                db.insert_team_member(&team, id)?;
                names.insert(1, Subject::Team(team));
                names.extend([Subject::Did(did.parse()?), Subject::Handle(handle)]);
            }
            expected.push((names, letter != 'b'));
        }
        let standing = |user: User| (user.status.names().to_vec(), user.person.has_a_grant);
        assert_eq!(db.users()?.into_iter().map(standing).collect::<Vec<_>>(), expected);
        assert_eq!(db.user(UserId(2))?.map(standing).as_ref(), expected.get(1));
        Ok(())
    });
}

#[test]
fn a_user_is_found_by_every_proven_address_but_not_by_a_claimed_one() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        let identity = Identity {
            email: Some("work@example.com".parse()?),
            other_emails: vec!["home@example.com".parse()?],
            ..Identity::new("idp".into(), "1")
        };
        db.put_identity(ann, &identity, NOW)?;
        for address in ["ann@example.com", "work@example.com", "home@example.com"] {
            let found = db.user_named(&Subject::Email(address.parse()?))?;
            assert_eq!(found.map(|user| user.id), Some(ann), "{address}");
        }

        let claimed = "guest@example.com".parse()?;
        let claimant = db.insert_claimant(&claimed, NOW)?;
        assert_eq!(db.claimants_of(&claimed)?[0].id, claimant);
        assert!(db.user_named(&Subject::Email(claimed))?.is_none());
        Ok(())
    });
}

#[test]
fn a_later_sign_in_refreshes_an_identity_but_never_gives_it_to_another_user() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        let bob = add_user(db, "bob")?;
        let mut identity = Identity::new("idp".into(), "1");
        db.put_identity(ann, &identity, NOW)?;
        identity.groups = vec!["staff".parse()?];
        db.put_identity(bob, &identity, NOW + SECOND)?;

        let holder = db.user_with_identity("idp", "1")?.unwrap();
        assert_eq!(holder.id, ann);
        assert_eq!(holder.identities[0].groups, identity.groups);
        assert_eq!(holder.identities[0].proved_at, NOW + SECOND);
        Ok(())
    });
}

#[test]
fn a_stale_identity_loses_its_address_unless_its_provider_is_spared() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        let email = Some("ann@example.com".parse()?);
        db.put_identity(ann, &Identity { email, ..Identity::new("idp".into(), "1") }, NOW)?;

        assert!(!db.forget_claims_older_than(ann, NOW, &[])?);
        assert!(!db.forget_claims_older_than(ann, NOW + SECOND, &["idp"])?);
        assert_eq!(db.user(ann)?.unwrap().emails().count(), 2);
        assert!(db.forget_claims_older_than(ann, NOW + SECOND, &["other"])?);
        assert_eq!(db.user(ann)?.unwrap().emails().count(), 0);
        Ok(())
    });
}

#[test]
fn a_deleted_user_leaves_nothing_behind_and_their_id_is_not_used_again() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        db.put_identity(ann, &Identity::new("idp".into(), "1"), NOW)?;
        db.put_grant(wiki, &Subject::User(ann), approved(Role::Owner), NOW)?;
        db.insert_token(&token("token", wiki, ann))?;
        let session = add_session(db, ann, "cookie")?;

        db.delete_user(ann)?;
        assert!(db.user_with_identity("idp", "1")?.is_none());
        assert!(db.grants(wiki)?.is_empty());
        assert!(db.token("token")?.is_none());
        assert!(!db.has_session(session)?);
        assert!(add_user(db, "ann")? > ann);
        Ok(())
    });
}
