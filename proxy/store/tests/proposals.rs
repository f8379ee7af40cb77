//! Contributors' proposals.

use super::engines::in_each_database;
use super::samples::{NOW, SECOND, add_user, add_wiki, proposal};
use crate::base::clock::days;
use crate::store::proposals::OpenProposals;
use crate::store::{Proposal, ProposalStatus};

#[test]
fn a_proposal_is_found_only_in_its_wiki_and_is_listed_without_its_content() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let mut stored = proposal(add_user(db, "ann")?, &["photo.png"]);
        stored.files[0].content = Some(vec![0, 255, 1]);
        let id = db.insert_proposal(wiki, &stored, 3)?;

        assert!(db.proposal(wiki, id)?.unwrap().files == stored.files);
        assert_eq!(db.proposals(wiki)?[0].files[0].content, None);
        assert!(db.proposal(add_wiki(db, "other")?, id)?.is_none());
        Ok(())
    });
}

#[test]
fn a_proposal_is_decided_once_and_then_counts_against_no_limit() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let bob = add_user(db, "bob")?;
        let id = db.insert_proposal(wiki, &proposal(ann, &["a.md"]), 10)?;
        db.insert_proposal(wiki, &proposal(bob, &["b.md"]), 5)?;
        assert_eq!(db.open_proposals(wiki, None)?, OpenProposals { count: 2, bytes: 15 });
        assert_eq!(db.open_proposals(wiki, Some(ann))?, OpenProposals { count: 1, bytes: 10 });

        let decided = |status| Proposal { id, status, ..proposal(ann, &[]) };
        assert!(db.decide_proposal(wiki, &decided(ProposalStatus::Rejected), NOW)?);
        assert!(!db.decide_proposal(wiki, &decided(ProposalStatus::Accepted), NOW)?);
        assert_eq!(db.proposal(wiki, id)?.unwrap().status, ProposalStatus::Rejected);
        assert_eq!(db.open_proposals(wiki, Some(ann))?, OpenProposals { count: 0, bytes: 0 });
        Ok(())
    });
}

#[test]
fn decided_proposals_are_kept_up_to_64_mib_and_30_days_and_open_ones_for_good() {
    in_each_database(|db| {
        let wiki = add_wiki(db, "notes")?;
        let ann = add_user(db, "ann")?;
        let add_large = || db.insert_proposal(wiki, &proposal(ann, &[]), 40 << 20);
        let open = add_large()?;
        let older = add_large()?;
        let newer = add_large()?;
        for id in [older, newer] {
            let withdrawn =
                Proposal { id, status: ProposalStatus::Withdrawn, ..proposal(ann, &[]) };
            db.decide_proposal(wiki, &withdrawn, NOW)?;
        }
        let ids = |proposals: Vec<Proposal>| -> Vec<i64> {
            proposals.iter().map(|proposal| proposal.id).collect()
        };

        db.sweep(NOW + days(30))?;
        assert_eq!(ids(db.proposals(wiki)?), [newer, open]);
        db.sweep(NOW + days(30) + SECOND)?;
        assert_eq!(ids(db.proposals(wiki)?), [open]);
        Ok(())
    });
}
