//! Rules, their freed names, and the versions that are sealed there.

use super::engines::in_each_database;
use super::samples::{add_user, add_wiki, object_id, proposal};
use crate::access::{PastRename, Subject, Subtree};
use crate::store::FileVersion;

#[test]
fn a_rule_keeps_the_order_of_its_lists_and_tells_an_empty_list_from_none() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let names: [Subtree; 2] = ["Zoo".parse()?, "Ark".parse()?];
        let writers = vec![Subject::User(add_user(db, "ann")?), Subject::Everyone];
        let for_owners = db.insert_rule(wiki)?;
        let for_writers = db.insert_rule(wiki)?;
        db.set_rule_subjects(for_writers, None, Some(&writers))?;
        for name in &names {
            db.add_rule_name(for_writers, name)?;
        }

        let rules = db.rules(wiki)?;
        assert_eq!(rules[0].id(), for_owners);
        assert_eq!(rules[0].readers, Some(Vec::new()));
        assert_eq!(rules[0].writers, None);
        assert_eq!(rules[1].readers, None);
        assert_eq!(rules[1].writers, Some(writers));
        assert_eq!(rules[1].names.covered, names);
        assert!(db.rules(add_wiki(db, "other")?)?.is_empty());
        Ok(())
    });
}

#[test]
fn a_rule_with_no_name_stays_only_if_it_has_sealed_something() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let name: Subtree = "Plans".parse()?;
        let with_a_past = db.insert_rule(wiki)?;
        let without_a_past = db.insert_rule(wiki)?;
        let version = FileVersion { file: "plans.md".into(), blob: object_id('a') };
        db.seal(with_a_past, &name, &[version])?;
        db.seal(without_a_past, &name, &[])?;

        db.remove_empty_rules(wiki)?;
        let ids: Vec<i64> = db.rules(wiki)?.iter().map(|rule| rule.id()).collect();
        assert_eq!(ids, [with_a_past]);
        Ok(())
    });
}

#[test]
fn unsealing_lifts_one_version_in_one_wiki_and_starts_a_new_edition() {
    in_each_database(|db| {
        let file = "plans/\"café\" \\ 🦦.md";
        let lifted = FileVersion { file: file.into(), blob: object_id('a') };
        let kept = FileVersion { file: file.into(), blob: object_id('b') };
        let wiki = add_wiki(db, "notes")?;
        let other_wiki = add_wiki(db, "other")?;
        let rule = db.insert_rule(wiki)?;
        let other_rule = db.insert_rule(other_wiki)?;
        for id in [rule, other_rule] {
            db.seal(id, &"Plans".parse()?, &[lifted.clone(), kept.clone()])?;
        }

        db.unseal(wiki, std::slice::from_ref(&lifted))?;
        let seals = db.seals_on(wiki, &[file.into()])?;
        assert!(seals.rules_of(file, lifted.blob).is_empty());
        assert_eq!(seals.rules_of(file, kept.blob), [rule]);
        assert_eq!(db.rules(wiki)?[0].names.freed[0].seals_version, 1);

        let untouched = db.rules(other_wiki)?[0].names.freed[0].clone();
        assert_eq!(untouched.seals_version, 0);
        assert_eq!(db.seals_of(&[untouched.id])?.rules_of(file, lifted.blob), [other_rule]);
        Ok(())
    });
}

#[test]
fn a_rules_rename_knows_the_latest_proposal_before_it_and_can_be_copied() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let last_proposal = db.insert_proposal(wiki, &proposal(add_user(db, "ann")?, &[]), 0)?;
        let rename = PastRename { from: "Old".parse()?, to: "New".parse()?, last_proposal };
        let rule = db.insert_rule(wiki)?;
        db.note_rule_rename(rule, &rename.from, &rename.to)?;
        db.copy_rule_renames(rule, db.insert_rule(wiki)?)?;

        let rules = db.rules(wiki)?;
        assert_eq!(rules[0].renames, [rename]);
        assert_eq!(rules[1].renames, rules[0].renames);
        Ok(())
    });
}
