//! The kinds of step, and the random sequence of them that a seed stands for.

use std::collections::BTreeSet;

use super::case::Case;
use super::dice::Dice;
use super::oracles::Checked;
use super::outcome::Outcome;
use crate::server::harness::is_shared;

/// A step names no page and no person. Its dice choose those from what is there when it is taken,
/// so any steps can be left out of a case.
#[derive(Clone, Copy)]
pub struct Step {
    /// The step's place in the whole case. The names and words that it makes up have this number
    /// in them.
    pub number: usize,
    pub kind: &'static Kind,
    pub seed: u64,
}

pub struct Kind {
    pub name: &'static str,
    /// How often the kind is chosen, against the other kinds of a case.
    weight: u64,
    group: Group,
    pub take: fn(&mut Case<'_>) -> Checked<Outcome>,
}

/// Which cases may take a kind of step.
#[derive(Clone, Copy, PartialEq)]
enum Group {
    /// Every case needs such steps.
    Basic,
    Quick,
    /// The step has the gateway start git.
    Git,
    /// The step has the gateway start a worker.
    Browser,
    /// The step starts both gateways again.
    Restart,
    /// The step starts both gateways again, on files that only one machine keeps.
    RestartOneMachine,
}

macro_rules! kinds {
    ($($name:ident, $weight:literal, $group:ident, $take:ident;)*) => {
        pub static KINDS: &[Kind] = &[$(Kind {
            name: stringify!($name),
            weight: $weight,
            group: Group::$group,
            take: |case| case.$take(),
        }),*];
    };
}

// Each row has a kind's name, its weight, its group, and the method of `Case` that takes it.
kinds! {
    Protect, 16, Basic, protect;
    Write, 70, Basic, write;
    WriteSecret, 70, Basic, write_secret;
    Look, 25, Basic, look;

    Read, 80, Quick, read;
    Upload, 20, Quick, upload;
    Delete, 50, Quick, delete;
    Batch, 20, Quick, batch;
    Restore, 30, Quick, restore;
    LateWrite, 40, Quick, late_write;
    RenameOpen, 30, Quick, rename_open;
    RenameWhole, 25, Quick, rename_whole;
    RenamePart, 25, Quick, rename_part;
    MoveIn, 25, Quick, move_in;
    PaddedMove, 10, Quick, padded_move;
    CrashInRename, 12, Quick, crash_in_rename;
    Lock, 8, Quick, lock;
    ProtectForClub, 6, Quick, protect_for_club;
    Unprotect, 8, Quick, unprotect;
    FreeOldName, 15, Quick, free_old_name;
    Publish, 8, Quick, publish;
    Propose, 50, Quick, propose;
    ProposePadded, 10, Quick, propose_padded;
    Accept, 45, Quick, accept;
    Reject, 12, Quick, reject;
    CrashInAccept, 8, Quick, crash_in_accept;
    Undo, 20, Quick, undo;
    Share, 12, Quick, share;
    MakeFolderToken, 5, Quick, make_folder_token;
    UseFolderToken, 15, Quick, use_folder_token;
    Join, 3, Quick, join;
    Leave, 3, Quick, leave;
    RuleWhileWriteWaits, 1, Quick, rule_while_write_waits;

    Commit, 50, Git, commit;
    Pull, 20, Git, pull;
    Push, 20, Git, push;
    MergeOurs, 10, Git, merge_ours;
    SideBranch, 8, Git, side_branch;
    RenameByGit, 12, Git, rename_by_git;
    LatePush, 6, Git, late_push;
    LateEdit, 6, Git, late_edit;
    Symlink, 8, Git, symlink;
    Watch, 1, Git, watch;

    SaveInBrowser, 8, Browser, save_in_browser;
    OpenEditor, 8, Browser, open_editor;
    SaveOpenEditor, 8, Browser, save_open_editor;
    PastePicture, 6, Browser, paste_picture;
    RenameInBrowser, 10, Browser, rename_in_browser;
    ProposeInBrowser, 8, Browser, propose_in_browser;
    PublishInBrowser, 4, Browser, publish_in_browser;
    Revert, 12, Browser, revert;
    VisitLink, 6, Browser, visit_link;

    Restart, 2, Restart, restart;
    RestoreBackup, 2, RestartOneMachine, restore_backup;
    DamagedBase, 2, RestartOneMachine, damaged_base;
}

/// A case begins with these, so that there is something to hide. The race comes first in the cases
/// that have it, because a wiki's first rule is the hardest to get right.
const OPENING: [&str; 7] =
    ["RuleWhileWriteWaits", "Write", "Protect", "WriteSecret", "WriteSecret", "Write", "Lock"];

/// Limits on the kinds of step, by their names.
#[derive(Default)]
pub struct Selection {
    /// The kinds to take beside the basic ones. If it is empty, each seed chooses its own kinds.
    pub only: BTreeSet<String>,
    pub without: BTreeSet<String>,
}

/// Returns `count` steps: the opening, and then steps of random kinds.
pub fn random_steps(seed: u64, count: usize, selection: &Selection) -> Vec<Step> {
    let mut dice = Dice::new(seed);
    let kinds = kinds_of_a_case(&mut dice, selection);
    let mut opening =
        OPENING.iter().filter_map(|name| kinds.iter().copied().find(|kind| kind.name == *name));
    let mut steps = Vec::new();
    for number in 0..count {
        // The dice are thrown for an opening step too.
        let random_kind = pick_by_weight(&mut dice, &kinds);
        let kind = opening.next().unwrap_or(random_kind);
        steps.push(Step { number, kind, seed: dice.number() });
    }
    steps
}

fn pick_by_weight(dice: &mut Dice, kinds: &[&'static Kind]) -> &'static Kind {
    let total_weight = kinds.iter().map(|kind| kind.weight).sum();
    let mut throw = dice.below(total_weight);
    for kind in kinds {
        if throw < kind.weight {
            return kind;
        }
        throw -= kind.weight;
    }
    unreachable!("the throw is below the total weight")
}

/// Returns a few random steps, and then every kind in turn, until there are about `count`. Only the
/// last round starts the gateways again, since that is slow.
pub fn steps_of_every_kind(seed: u64, count: usize, selection: &Selection) -> Vec<Step> {
    let basics = Selection { only: ["Write".into()].into(), ..Selection::default() };
    let mut steps = random_steps(seed, 2 * OPENING.len(), &basics);
    let mut dice = Dice::new(!seed);
    for rounds_left in (0..(count / KINDS.len()).max(1)).rev() {
        let is_taken = |kind: &&Kind| match kind.group {
            _ if selection.without.contains(kind.name) => false,
            Group::Restart => rounds_left == 0,
            Group::RestartOneMachine => rounds_left == 0 && !is_shared(),
            _ => true,
        };
        for kind in KINDS.iter().filter(is_taken) {
            steps.push(Step { number: steps.len(), kind, seed: dice.number() });
        }
    }
    steps
}

/// Each case leaves many kinds out. The rest then meet more often, and most cases are quick.
fn kinds_of_a_case(dice: &mut Dice, selection: &Selection) -> Vec<&'static Kind> {
    let has_git = dice.one_in(2);
    let has_browser = dice.one_in(8);
    let has_restarts = dice.one_in(16);
    let mut chosen = Vec::new();
    for kind in KINDS {
        let is_lucky = !dice.one_in(3);
        let is_chosen = match kind.group {
            _ if selection.without.contains(kind.name) => false,
            Group::Basic => true,
            Group::RestartOneMachine if is_shared() => false,
            _ if !selection.only.is_empty() => selection.only.contains(kind.name),
            Group::Quick => is_lucky,
            Group::Git => has_git && is_lucky,
            Group::Browser => has_browser && is_lucky,
            Group::Restart | Group::RestartOneMachine => has_restarts && is_lucky,
        };
        if is_chosen {
            chosen.push(kind);
        }
    }
    chosen
}
