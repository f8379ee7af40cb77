//! The compare-and-swap by which one of several gateways moves a wiki's head.

use std::io::Write;

use anyhow::Result;

use super::engines::on_postgres;
use super::samples::{add_wiki, object_id};
use crate::store::shared::{HeadMove, Shared};

/// Uploads a pack, and returns the move that makes `commit` a wiki's first.
fn first_move(shared: &Shared, commit: char) -> Result<HeadMove> {
    let mut pack = tempfile::tempfile()?;
    pack.write_all(b"pack")?;
    Ok(HeadMove {
        from: None,
        to: object_id(commit).to_string(),
        branch: "refs/heads/main".into(),
        pack: shared.upload_pack(pack)?,
    })
}

#[test]
fn of_two_writes_from_the_same_head_only_the_first_lands() {
    on_postgres(|store, shared| {
        let wiki = store.write_blocking(|db| add_wiki(db, "notes"))?;
        let version = shared.query_blocking(|db| db.head(wiki))?.unwrap().version;
        let winner = first_move(shared, 'a')?;
        let loser = first_move(shared, 'b')?;
        assert!(shared.query_blocking(|db| db.move_head(wiki, version, &winner))?.is_some());
        assert!(shared.query_blocking(|db| db.move_head(wiki, version, &loser))?.is_none());

        let head = shared.query_blocking(|db| db.head(wiki))?.unwrap();
        assert_eq!(head.commit, Some(winner.to));
        assert_eq!(head.packs.len(), 1);
        assert_eq!(shared.bucket()?.get(&head.packs[0].name)?.unwrap(), b"pack");
        Ok(())
    });
}

#[test]
fn a_write_that_was_judged_before_a_new_rule_does_not_land() {
    on_postgres(|store, shared| {
        let wiki = store.write_blocking(|db| add_wiki(db, "notes"))?;
        let version = shared.query_blocking(|db| db.head(wiki))?.unwrap().version;
        let head_move = first_move(shared, 'a')?;
        store.write_blocking(|db| db.insert_rule(wiki))?;
        assert!(shared.query_blocking(|db| db.move_head(wiki, version, &head_move))?.is_none());
        Ok(())
    });
}
