//! Errors tell their causes by type.

use std::io;

use super::engines::on_each_engine;
use super::samples::{NOW, add_user, add_wiki, token};
use crate::base::names::{UserId, WikiId};
use crate::store::{AccessRequest, Error, Outage, Store, outage_behind};

fn wrapped(error: Error) -> anyhow::Error {
    anyhow::Error::from(error).context("saving")
}

fn is_a_duplicate(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Duplicate(_)))
}

#[test]
fn repeating_a_unique_value_is_a_duplicate_whose_message_does_not_show_the_value() {
    on_each_engine(|store| {
        store.write_blocking(|db| add_user(db, "ann"))?;
        let same_address = store.write_blocking(|db| add_user(db, "ann")).unwrap_err();
        assert!(is_a_duplicate(&same_address), "{same_address:#}");
        assert!(!format!("{same_address:#}").contains("ann@"));
        assert_eq!(outage_behind(&same_address), None);

        let team = "staff".parse()?;
        store.write_blocking(|db| db.insert_team(&team, NOW))?;
        let same_key = store.write_blocking(|db| db.insert_team(&team, NOW));
        assert!(matches!(same_key, Err(Error::Duplicate(_))));

        let orphan = store.write_blocking(|db| db.insert_token(&token("t", WikiId(9), UserId(9))));
        assert!(matches!(orphan, Err(Error::Sqlite(_) | Error::Postgres(_))));
        Ok(())
    });
}

#[test]
fn a_slug_is_a_duplicate_only_while_its_wiki_is_not_deleted() {
    on_each_engine(|store| {
        let wiki = store.write_blocking(|db| add_wiki(db, "notes"))?;
        assert!(is_a_duplicate(&store.write_blocking(|db| add_wiki(db, "notes")).unwrap_err()));
        store.write_blocking(|db| db.mark_wiki_deleted(wiki, NOW))?;
        store.write_blocking(|db| add_wiki(db, "notes"))?;
        Ok(())
    });
}

#[test]
fn an_outage_is_found_below_a_context_and_adds_nothing_to_the_message() {
    let cases = [
        (Error::Unreachable("it is away".into()), Some(Outage::Database)),
        (Error::Storage("it is away".into()), Some(Outage::Storage)),
        (Error::File(io::ErrorKind::StorageFull.into()), Some(Outage::DiskFull)),
        (Error::File(io::ErrorKind::NotFound.into()), None),
        (Error::Postgres("the database cannot be reached".into()), None),
        (Error::Interrupted, None),
    ];
    for (error, outage) in cases {
        let message = format!("saving: {error}");
        let error = wrapped(error);
        assert_eq!(outage_behind(&error), outage, "{message}");
        assert_eq!(format!("{error:#}"), message);
    }
}

#[test]
fn a_sqlite_file_that_cannot_grow_is_a_full_disk() {
    let (_folder, store) = Store::temporary();
    let user = store.write_blocking(|db| add_user(db, "ann")).unwrap();
    let wiki = store.write_blocking(|db| add_wiki(db, "notes")).unwrap();
    let outcome = store.write_blocking(|db| {
        // SQLite raises a limit that is too low to the file's present size.
        db.0.exists("PRAGMA max_page_count = 1", [])?;
        let request = AccessRequest { user, message: "x".repeat(1 << 20), created_at: NOW };
        db.put_access_request(wiki, &request)
    });
    assert_eq!(outage_behind(&wrapped(outcome.unwrap_err())), Some(Outage::DiskFull));
}

#[test]
fn a_file_that_is_no_database_is_damaged_but_a_missing_folder_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ottergate.db");
    std::fs::write(&path, "not a database".repeat(100)).unwrap();
    let error = Store::open(&path).err().unwrap();
    assert_eq!(error.outage(), Some(Outage::DamagedFile));
    assert_eq!(outage_behind(&wrapped(error)), Some(Outage::DamagedFile));

    let error = Store::open(&folder.path().join("missing/ottergate.db")).err().unwrap();
    assert_eq!(outage_behind(&wrapped(error)), None);
}
