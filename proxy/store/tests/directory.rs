//! The generation, and the cache that it keeps from being stale.

use std::sync::Arc;

use anyhow::Result;

use super::engines::{new_runtime, on_each_engine};
use super::samples::{NOW, add_consent, add_session, add_user, add_wiki, approved, token};
use crate::access::{Admission, Role, Subject, Team};
use crate::base::clock::HOUR;
use crate::base::secret::Digest;
use crate::store::{self, Db, Directory, Identity, Store};

type Change<'a> = &'a dyn Fn(&Db<'_>) -> store::Result<()>;

/// Commits `change`, and returns whether that started a new generation.
fn starts_a_generation(store: &Store, change: Change<'_>) -> Result<bool> {
    let before = store.read_blocking(|db| db.generation())?;
    store.write_blocking(change)?;
    Ok(store.read_blocking(|db| db.generation())? != before)
}

#[test]
fn a_change_of_access_starts_a_generation_and_bookkeeping_does_not() {
    on_each_engine(|store| {
        let wiki = store.write_blocking(|db| add_wiki(db, "notes"))?;
        let ann = store.write_blocking(|db| add_user(db, "ann"))?;
        let session = store.write_blocking(|db| add_session(db, ann, "cookie"))?;
        let identity = Identity::new("idp".into(), "1");
        let team: Team = "staff".parse()?;
        let rule = store.write_blocking(|db| -> Result<i64> {
            db.put_identity(ann, &identity, NOW)?;
            db.insert_token(&token("token", wiki, ann))?;
            add_consent(db, "consent", ann, &[wiki])?;
            db.insert_team(&team, NOW)?;
            db.insert_team_member(&team, ann)?;
            Ok(db.insert_rule(wiki)?)
        })?;

        let bookkeeping: [(&str, Change<'_>); 5] = [
            ("using a session", &|db| db.touch_session(session, NOW + HOUR)),
            ("using a token", &|db| db.touch_token("token", NOW + HOUR)),
            ("using a consent", &|db| db.touch_consent("consent", NOW + HOUR)),
            ("signing in again", &|db| db.put_identity(ann, &identity, NOW)),
            ("sweeping nothing", &|db| db.sweep(NOW)),
        ];
        for (name, change) in bookkeeping {
            assert!(!starts_a_generation(store, change)?, "{name}");
        }

        let user = Subject::User(ann);
        let changes_of_access: [(&str, Change<'_>); 8] = [
            ("a grant", &|db| db.put_grant(wiki, &user, approved(Role::Viewer), NOW)),
            ("a rule's lists", &|db| db.set_rule_subjects(rule, None, None)),
            ("deleting a team", &|db| db.delete_team(&team)),
            ("signing out", &|db| db.delete_session(session)),
            ("revoking a token", &|db| db.delete_token("token")),
            ("revoking a consent", &|db| db.delete_consent("consent")),
            ("disabling a user", &|db| db.set_user_disabled(ann, true)),
            ("disabling a wiki", &|db| db.set_wiki_disabled(wiki, true)),
        ];
        for (name, change) in changes_of_access {
            assert!(starts_a_generation(store, change)?, "{name}");
        }
        Ok(())
    });
}

#[test]
fn a_token_is_cached_until_it_is_revoked_and_not_one_view_longer() {
    on_each_engine(|store| {
        store.write_blocking(|db| -> Result<()> {
            Ok(db.insert_token(&token("token", add_wiki(db, "notes")?, add_user(db, "ann")?))?)
        })?;
        new_runtime().block_on(async {
            let directory = Directory::new(store.clone())?;
            let first = directory.view().await?.token("token").await?.unwrap();
            store.write(|db| db.touch_token("token", NOW)).await?;
            let second = directory.view().await?.token("token").await?.unwrap();
            assert!(Arc::ptr_eq(&first, &second));

            store.write(|db| db.delete_token("token")).await?;
            assert!(directory.view().await?.token("token").await?.is_none());
            Ok(())
        })
    });
}

#[test]
fn a_new_config_has_cached_users_judged_again() {
    on_each_engine(|store| {
        store.write_blocking(|db| add_session(db, add_user(db, "ann")?, "cookie"))?;
        new_runtime().block_on(async {
            let directory = Directory::new(store.clone())?;
            let cookie = Digest::of("cookie");
            let before = directory.view().await?.session(cookie, NOW).await?.unwrap();
            assert!(!before.user.status.is_admitted());

            store.set_admission(Admission { has_open_signup: true, ..Admission::default() });
            let after = directory.view().await?.session(cookie, NOW).await?.unwrap();
            assert!(after.user.status.is_admitted());
            Ok(())
        })
    });
}
