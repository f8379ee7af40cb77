//! Consents to OAuth clients, and their refresh tokens.

use super::engines::in_each_database;
use super::samples::{NOW, SECOND, add_consent, add_user, add_wiki};
use crate::base::clock::{MINUTE, days};
use crate::base::secret::Digest;

#[test]
fn a_consent_for_several_wikis_ends_with_the_last_of_them() {
    in_each_database(|db| {
        let first = add_wiki(db, "first")?;
        let second = add_wiki(db, "second")?;
        let ann = add_user(db, "ann")?;
        add_consent(db, "consent", ann, &[second, first])?;
        assert_eq!(db.consent("consent")?.unwrap().picked, [first, second]);
        assert_eq!(db.holders_of_credentials_in(first)?, [ann]);

        assert_eq!(db.delete_credentials_in(first, ann)?, 1);
        assert_eq!(db.consent("consent")?.unwrap().picked, [second]);
        assert_eq!(db.delete_credentials_in(second, ann)?, 1);
        assert!(db.consent("consent")?.is_none());
        Ok(())
    });
}

#[test]
fn a_consent_is_found_by_its_code_and_its_family_until_it_has_been_idle_for_180_days() {
    in_each_database(|db| {
        add_consent(db, "consent", add_user(db, "ann")?, &[])?;
        db.touch_consent("consent", NOW + days(1))?;

        let expiry = NOW + days(181);
        db.sweep(expiry - SECOND)?;
        assert!(db.consent_of_code(Digest::of("code of consent"))?.is_some());
        let consent = db.consent_of_family(Digest::of("family of consent"))?.unwrap();
        assert!(!consent.has_expired(expiry - SECOND));
        assert!(consent.has_expired(expiry));
        db.sweep(expiry)?;
        assert!(db.consent("consent")?.is_none());
        Ok(())
    });
}

#[test]
fn a_refresh_token_works_for_its_own_consent_until_the_grace_after_its_first_use() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        add_consent(db, "own", ann, &[])?;
        add_consent(db, "other", ann, &[])?;
        let secret = Digest::of("refresh");
        db.add_refresh_token("own", secret)?;

        assert!(!db.use_refresh_token("other", secret, NOW, MINUTE)?);
        assert!(db.use_refresh_token("own", secret, NOW, MINUTE)?);
        assert!(db.use_refresh_token("own", secret, NOW + MINUTE, MINUTE)?);
        assert!(!db.use_refresh_token("own", secret, NOW + MINUTE + SECOND, MINUTE)?);
        Ok(())
    });
}
