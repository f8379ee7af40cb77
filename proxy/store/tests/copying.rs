//! Copying the platform's tables from one engine to the other.

use anyhow::Result;

use super::engines::on_postgres;
use super::samples::{NOW, add_user};
use crate::store::Store;

#[test]
fn rows_survive_the_way_to_postgres_and_back_and_no_removed_id_is_used_again() {
    // This is more than two batches.
    const USER_COUNT: usize = 450;
    on_postgres(|postgres, _| {
        let (_first_folder, first) = Store::temporary();
        let removed = first.write_blocking(|db| -> Result<_> {
            for number in 0..USER_COUNT {
                add_user(db, &format!("user{number}"))?;
            }
            let removed = add_user(db, "removed")?;
            db.delete_user(removed)?;
            Ok(removed)
        })?;

        let (_second_folder, second) = Store::temporary();
        postgres.write_blocking(|to| first.read_blocking(|from| to.copy_from(from)))?;
        postgres.read_blocking(|from| second.write_blocking(|to| from.copy_to(to)))?;
        for copy in [postgres, &second] {
            assert_eq!(copy.read_blocking(|db| db.users())?.len(), USER_COUNT);
            assert!(copy.write_blocking(|db| db.insert_user(None, NOW))? > removed);
        }
        Ok(())
    });
}
