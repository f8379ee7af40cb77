//! Grants, invitations and teams.

use super::engines::in_each_database;
use super::samples::{NOW, add_user, add_wiki, approved};
use crate::access::{Grant, Role, Subject, Team};

#[test]
fn the_first_owner_holds_the_wiki_and_a_promoted_owner_comes_last() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let bob = add_user(db, "bob")?;
        db.put_grant(wiki, &Subject::User(ann), approved(Role::Editor), NOW)?;
        db.put_grant(wiki, &Subject::User(bob), approved(Role::Owner), NOW)?;
        db.put_grant(wiki, &Subject::User(ann), approved(Role::Owner), NOW)?;
        // A grant that is put again unchanged keeps its place.
        db.put_grant(wiki, &Subject::User(bob), approved(Role::Owner), NOW)?;
        assert_eq!(db.owners(wiki)?, [bob, ann]);

        db.put_grant_first(wiki, &Subject::User(ann))?;
        assert_eq!(db.wiki_with_id(wiki)?.unwrap().holder, Some(ann));
        Ok(())
    });
}

#[test]
fn an_invitation_adds_to_a_grant_but_does_not_undo_a_suspension() {
    in_each_database(|db| {
        let ann = add_user(db, "ann")?;
        let user = Subject::User(ann);
        let invited = Subject::Email("ann@example.com".parse()?);
        let suspended = Grant { approved: false, ..approved(Role::Viewer) };
        let new_to_her = add_wiki(db, "new-to-her")?;
        let open_to_her = add_wiki(db, "open-to-her")?;
        let closed_to_her = add_wiki(db, "closed-to-her")?;
        db.put_grant(open_to_her, &user, approved(Role::Viewer), NOW)?;
        db.put_grant(closed_to_her, &user, suspended, NOW)?;
        for wiki in [new_to_her, open_to_her, closed_to_her] {
            db.put_grant(wiki, &invited, approved(Role::Editor), NOW)?;
        }

        db.bind_invitations(&invited, ann)?;
        assert_eq!(db.grants(new_to_her)?, [(user.clone(), approved(Role::Editor))]);
        assert_eq!(db.grants(open_to_her)?, [(user.clone(), approved(Role::Editor))]);
        assert_eq!(db.grants(closed_to_her)?, [(user, suspended)]);
        Ok(())
    });
}

#[test]
fn of_the_grants_in_a_deleted_wiki_only_an_owners_still_counts() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let owner = add_user(db, "owner")?;
        let editor = add_user(db, "editor")?;
        db.put_grant(wiki, &Subject::User(owner), approved(Role::Owner), NOW)?;
        db.put_grant(wiki, &Subject::User(editor), approved(Role::Editor), NOW)?;

        db.mark_wiki_deleted(wiki, NOW)?;
        assert!(db.user(owner)?.unwrap().person.has_a_grant);
        assert!(!db.user(editor)?.unwrap().person.has_a_grant);
        assert!(db.wikis_granted_to(&[Subject::User(owner)])?.is_empty());
        assert_eq!(db.deleted_wikis(Some(owner))?.len(), 1);
        Ok(())
    });
}

#[test]
fn a_new_team_inherits_nothing_from_a_deleted_one_of_its_name() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let team: Team = "staff".parse()?;
        let subjects = [Subject::Team(team.clone())];
        db.insert_team(&team, NOW)?;
        assert!(db.insert_team_member(&team, ann)?);
        assert!(!db.insert_team_member(&team, ann)?);
        db.put_grant(wiki, &subjects[0], approved(Role::Editor), NOW)?;
        db.set_rule_subjects(db.insert_rule(wiki)?, Some(&subjects), None)?;
        assert!(db.user(ann)?.unwrap().person.has_a_grant);

        db.delete_team(&team)?;
        db.insert_team(&team, NOW)?;
        assert!(db.team_members(&team)?.is_empty());
        assert!(db.grants(wiki)?.is_empty());
        assert_eq!(db.rules(wiki)?[0].readers, Some(Vec::new()));
        Ok(())
    });
}
