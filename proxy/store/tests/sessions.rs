//! Sessions, and the tickets and links by which people sign in.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::engines::in_each_database;
use super::samples::{NOW, SECOND, add_session, add_user, add_wiki};
use crate::base::clock::{HOUR, MINUTE, Time, days};
use crate::base::secret::Digest;
use crate::store::sessions::SESSION_IDLE_LIMIT;
use crate::store::{Code, LinkKind, SignInLink, Ticket};

#[test]
fn a_session_expires_when_it_is_idle_and_is_swept_a_week_later() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        let session = add_session(db, ann, "cookie")?;
        db.touch_session(session, NOW + HOUR)?;
        // A use that is written down late does not move the time back.
        db.touch_session(session, NOW + MINUTE)?;

        let expiry = NOW + HOUR + SESSION_IDLE_LIMIT;
        assert_eq!(db.sessions_of(ann, expiry - SECOND)?.len(), 1);
        assert!(db.sessions_of(ann, expiry)?.is_empty());
        db.sweep(expiry + days(7))?;
        assert!(db.session_of_cookie(Digest::of("cookie"))?.is_some());
        db.sweep(expiry + days(7) + SECOND)?;
        assert!(db.session_of_cookie(Digest::of("cookie"))?.is_none());
        Ok(())
    });
}

#[test]
fn a_session_keeps_its_latest_cookies_for_a_wiki_and_gets_none_once_it_has_ended() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let session = add_session(db, ann, "platform")?;
        for number in 0..=64 {
            let holder = db.add_cookie(session, Some(wiki), Digest::of(number.to_string()))?;
            assert_eq!(holder, Some(ann));
        }
        assert!(db.session_of_cookie(Digest::of("0"))?.is_none());
        assert_eq!(db.session_of_cookie(Digest::of("1"))?.unwrap().wiki, Some(wiki));
        assert_eq!(db.session_of_cookie(Digest::of("platform"))?.unwrap().wiki, None);

        db.delete_session(session)?;
        assert!(db.session_of_cookie(Digest::of("1"))?.is_none());
        assert_eq!(db.add_cookie(session, Some(wiki), Digest::of("late"))?, None);
        Ok(())
    });
}

/// A ticket of one of two kinds.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Sample<const OTHER: bool>(u8);

impl<const OTHER: bool> Ticket for Sample<OTHER> {
    const KIND: &str = if OTHER { "other" } else { "sample" };
    const LIFETIME: Duration = MINUTE;
}

#[test]
fn a_ticket_is_good_once_in_time_and_as_its_own_kind() {
    in_each_database(|db| {
        let secret = db.issue_ticket(&Sample::<false>(7), Time(0))?.digest();
        assert_eq!(db.redeem_ticket::<Sample<true>>(secret, Time(1))?, None);
        assert_eq!(db.redeem_ticket::<Sample<false>>(secret, Time(60))?, None);
        assert_eq!(db.redeem_ticket(secret, Time(59))?, Some(Sample::<false>(7)));
        assert_eq!(db.redeem_ticket::<Sample<false>>(secret, Time(59))?, None);
        Ok(())
    });
}

#[test]
fn a_link_expires_and_its_code_can_be_tried_five_times() {
    in_each_database(|db| {
        let link = SignInLink {
            secret: Digest::of("link"),
            kind: LinkKind::SignIn,
            email: "ann@example.com".parse()?,
            return_to: "/".into(),
            expires_at: NOW + HOUR,
            wiki: None,
            maker: None,
            ended: None,
        };
        let right = Code { attempt: Digest::of("browser"), hash: Digest::of("right") };
        let wrong = Code { hash: Digest::of("wrong"), ..right };
        db.insert_link(&link, Some(&right))?;
        assert!(db.link(link.secret, link.expires_at - SECOND)?.is_some());
        assert!(db.link(link.secret, link.expires_at)?.is_none());

        for _ in 0..4 {
            assert_eq!(db.try_code(&wrong)?, None);
        }
        assert_eq!(db.try_code(&right)?, Some(link.secret));
        assert_eq!(db.try_code(&right)?, None);
        Ok(())
    });
}
