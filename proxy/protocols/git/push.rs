//! Pushes. The gateway speaks this half of the protocol itself, so that its rules need no hooks
//! in the repository, and the branch moves the same way as for any other write.

use std::io::Read;

use axum::body::Body;
use git2::Oid;

use super::packets::{self, FLUSH};
use super::{NOT_SMART, Turn, announce};
use crate::base::erased::spawn_blocking;
use crate::web::Refusal;
use crate::wiki::changes::pushed_commits::{NEEDS, Push, Tip, Verdict, take_commits};
use crate::wiki::{PreparedPermit, WikiServices};

/// `delete-refs` is offered so that git asks, and prints our reason for saying no. libgit2 takes the
/// line's end for part of the object format, if that comes last.
const CAPABILITIES: &str = "report-status delete-refs side-band-64k quiet atomic ofs-delta \
    object-format=sha1 agent=ottergate";
const MAX_COMMANDS: usize = 1000;
const BEHIND: &str = "the wiki has changed since you fetched it; pull, then push again";
const NO_TAGS: &str = "a wiki has no tags; push with --no-follow-tags, and without --tags";

struct Command {
    old: Option<Oid>,
    new: Option<Oid>,
    name: String,
}

impl Command {
    fn is_for_a_tag(&self) -> bool {
        self.name.starts_with("refs/tags/")
    }
}

#[derive(Default)]
struct Request {
    commands: Vec<Command>,
    has_bands: bool,
    is_atomic: bool,
}

pub async fn greet(wikis: &WikiServices, permit: &PreparedPermit) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let first = match Tip::read(&wikis.readers, permit).await? {
        Tip { branch, commit: Some(head), is_untouched: false } => format!("{head} {branch}"),
        // git would not even send another history to a branch whose commit it has been told of.
        Tip { branch, is_untouched: true, .. } => format!("{} {branch}", Oid::ZERO_SHA1),
        _ => format!("{} capabilities^{{}}", Oid::ZERO_SHA1),
    };
    let refs = packets::line(format!("{first}\0{CAPABILITIES}\n"));
    Ok([&announce("git-receive-pack"), &refs, FLUSH].concat().into())
}

pub async fn receive(
    wikis: &WikiServices,
    permit: &PreparedPermit,
    mut body: Box<dyn Read + Send>,
    turn: Turn,
) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let tip = Tip::read(&wikis.readers, permit).await?;
    let read = move || Request::read(&mut body).map(|request| (request, body));
    let read = spawn_blocking(read).await.map_err(anyhow::Error::from)?;
    let (request, pack) = read.ok_or(NOT_SMART)?;
    // Before a large push, git sends an empty one to see whether it will be let in.
    if request.commands.is_empty() {
        return Ok(Body::empty());
    }
    let outcome = match request.target(&tip) {
        Err(why) => Err(why),
        Ok((branch, to)) => match take_commits(
            &wikis.writers,
            permit,
            &tip,
            Push { branch: branch.into(), to, pack },
            turn,
        )
        .await?
        {
            Verdict::Refused(why) => Err(why),
            Verdict::Overtaken => Err(BEHIND.into()),
            Verdict::Taken { warnings } => {
                tracing::info!(commit = %to, "took a push");
                Ok(warnings)
            }
        },
    };
    Ok(request.report(outcome).into())
}

impl Request {
    fn read(body: &mut impl Read) -> Option<Self> {
        let mut request = Self::default();
        while let Some(line) = packets::read(body).ok()? {
            // A shallow clone's history need not be whole, as long as ours is.
            if line.starts_with("shallow ") {
                continue;
            }
            let (command, capabilities) = line.split_once('\0').unwrap_or((&line, ""));
            let asks_for = |name| capabilities.split(' ').any(|one| one == name);
            request.has_bands |= asks_for("side-band-64k");
            request.is_atomic |= asks_for("atomic");
            let [old, new, name] = command.splitn(3, ' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            let id = |hex: &str| {
                let id: Oid = hex.parse().ok().filter(|_| hex.len() == 40)?;
                Some((!id.is_zero()).then_some(id))
            };
            if request.commands.len() == MAX_COMMANDS || name.len() > 1024 {
                return None;
            }
            request.commands.push(Command { old: id(old)?, new: id(new)?, name: name.to_owned() });
        }
        Some(request)
    }

    /// The branch that is pushed, and the commit that it is to move to.
    fn target(&self, tip: &Tip) -> Result<(&str, Oid), String> {
        let branches: Vec<_> = self.commands.iter().filter(|one| !one.is_for_a_tag()).collect();
        if branches.len() < self.commands.len() && (self.is_atomic || branches.is_empty()) {
            return Err(NO_TAGS.into());
        }
        match branches[..] {
            [Command { new: None, .. }] => Err("a branch cannot be deleted here".into()),
            [Command { name, old: None, new: Some(new) }] if tip.is_untouched => Ok((name, *new)),
            [Command { name, old, new: Some(new) }] if *name == tip.branch => {
                (*old == tip.commit).then_some((&**name, *new)).ok_or(BEHIND.into())
            }
            _ => Err(tip.one_branch()),
        }
    }

    /// `outcome` is the warnings of a push that was taken, or why it was not.
    fn report(&self, outcome: Result<Vec<String>, String>) -> Vec<u8> {
        let mut report = packets::line("unpack ok\n");
        for command @ Command { name, .. } in &self.commands {
            report.extend(packets::line(match &outcome {
                Ok(_) if command.is_for_a_tag() => {
                    format!("ng {name} the branch was pushed, but {NO_TAGS}\n")
                }
                Ok(_) => format!("ok {name}\n"),
                Err(why) => format!("ng {name} {}\n", &why[..why.floor_char_boundary(4000)]),
            }));
        }
        report.extend(FLUSH);
        if !self.has_bands {
            return report;
        }
        let warnings: String =
            outcome.iter().flatten().map(|one| format!("warning: {one}\n")).collect();
        [&packets::on_band(2, warnings.as_bytes()), &packets::on_band(1, &report), FLUSH].concat()
    }
}
