//! Wiki tokens, and what ends or holds credentials of every kind.

use super::engines::in_each_database;
use super::samples::{NOW, SECOND, add_consent, add_session, add_user, add_wiki, token};
use crate::base::clock::HOUR;
use crate::store::{CredentialKind, Token};

#[test]
fn a_token_comes_back_as_it_was_stored_and_expires_on_the_second() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let stored = Token {
            folder: Some("Team/Café".parse()?),
            // This does not fit in PostgreSQL's 32-bit integer, which has a sign.
            hash_prefix: u32::MAX,
            by_operator: true,
            expires_at: Some(NOW + HOUR),
            ..token("token", wiki, ann)
        };
        db.insert_token(&stored)?;

        let found = db.token("token")?.unwrap();
        assert_eq!(found.role, stored.role);
        assert_eq!(found.folder, stored.folder);
        assert_eq!(found.hash_prefix, u32::MAX);
        assert!(found.by_operator && !found.by_collaborator);
        assert!(!found.has_expired(NOW + HOUR - SECOND));
        assert!(found.has_expired(NOW + HOUR));
        Ok(())
    });
}

#[test]
fn a_wikis_tokens_are_listed_as_they_came_and_do_not_return_when_it_is_restored() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        for id in ["b", "c", "a"] {
            db.insert_token(&token(id, wiki, ann))?;
        }
        // PostgreSQL stores an updated row in a new place.
        db.touch_token("b", NOW)?;
        let ids: Vec<String> = db.tokens(wiki)?.into_iter().map(|token| token.id).collect();
        assert_eq!(ids, ["b", "c", "a"]);

        db.mark_wiki_deleted(wiki, NOW)?;
        db.restore_wiki(wiki, &"notes".parse()?)?;
        assert!(db.tokens(wiki)?.is_empty());
        Ok(())
    });
}

#[test]
fn a_restore_ends_sessions_and_holds_each_other_credential_until_it_is_confirmed() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let bob = add_user(db, "bob")?;
        let session = add_session(db, ann, "cookie")?;
        db.insert_token(&token("token", wiki, ann))?;
        add_consent(db, "consent", bob, &[wiki])?;

        assert_eq!(db.hold_all_credentials()?, 2);
        assert!(!db.has_session(session)?);
        assert_eq!(db.held_credentials(None)?.len(), 2);
        let anns = db.held_credentials(Some(ann))?;
        assert_eq!(anns.iter().map(|held| held.kind).collect::<Vec<_>>(), [CredentialKind::Token]);

        db.confirm_credential(&anns[0])?;
        assert!(!db.token("token")?.unwrap().is_held);
        assert!(db.consent("consent")?.unwrap().is_held);
        Ok(())
    });
}
