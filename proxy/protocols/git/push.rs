//! Pushes. The gateway speaks this half of the protocol itself, so that its rules need no hooks
//! in the repository, and the branch moves the same way as for any other write.

use std::io::Read;

use axum::body::Body;
use git2::Oid;

use super::packets::{self, FLUSH};
use super::{NOT_SMART, Turn, announce};
use crate::guard::permit::Permit;
use crate::web::Refusal;
use crate::wiki::Pages;
use crate::wiki::changes::pushed_commits::{NEEDS, Verdict};

/// `delete-refs` is offered so that git asks, and prints our reason for saying no.
const CAPABILITIES: &str =
    "report-status delete-refs side-band-64k quiet atomic ofs-delta object-format=sha1";
const MAX_COMMANDS: usize = 1000;
const BEHIND: &str = "the wiki has changed since you fetched it; pull, then push again";

struct Command {
    old: Option<Oid>,
    new: Option<Oid>,
    name: String,
}

pub async fn greet(pages: &Pages, permit: &Permit) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let first = match pages.tip(permit).await? {
        (branch, Some(head)) => format!("{head} {branch}"),
        (_, None) => format!("{} capabilities^{{}}", Oid::ZERO_SHA1),
    };
    let refs = packets::line(format!("{first}\0{CAPABILITIES}\n"));
    Ok([&announce("git-receive-pack"), &refs, FLUSH].concat().into())
}

pub async fn receive(
    pages: &Pages,
    permit: &Permit,
    mut request: Box<dyn Read + Send>,
    turn: Turn,
) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let (branch, head) = pages.tip(permit).await?;
    let read = move || read_commands(&mut request).map(|commands| (commands, request));
    let read = tokio::task::spawn_blocking(read).await.map_err(anyhow::Error::from)?;
    let ((commands, has_bands), pack) = read.ok_or(NOT_SMART)?;
    // Before a large push, git sends an empty one to see whether it will be let in.
    if commands.is_empty() {
        return Ok(Body::empty());
    }
    let refusal = match target(&commands, &branch, head) {
        Err(why) => Some(why),
        Ok(to) => match pages.take_commits(permit, (head, to), pack, turn).await? {
            Verdict::Refused(why) => Some(why),
            Verdict::Overtaken => Some(BEHIND.into()),
            Verdict::Taken => {
                tracing::info!(commit = %to, "took a push");
                None
            }
        },
    };
    Ok(report(&commands, refusal.as_deref(), has_bands).into())
}

/// Also says whether the client asked for side bands.
fn read_commands(request: &mut impl Read) -> Option<(Vec<Command>, bool)> {
    let (mut commands, mut has_bands) = (Vec::new(), false);
    while let Some(line) = packets::read(request).ok()? {
        // A shallow clone's history need not be whole, as long as ours is.
        if line.starts_with("shallow ") {
            continue;
        }
        let (command, capabilities) = line.split_once('\0').unwrap_or((&line, ""));
        has_bands |= capabilities.split(' ').any(|one| one == "side-band-64k");
        let [old, new, name] = command.splitn(3, ' ').collect::<Vec<_>>()[..] else { return None };
        let id = |hex: &str| {
            let id: Oid = hex.parse().ok().filter(|_| hex.len() == 40)?;
            Some((!id.is_zero()).then_some(id))
        };
        if commands.len() == MAX_COMMANDS || name.len() > 1024 {
            return None;
        }
        commands.push(Command { old: id(old)?, new: id(new)?, name: name.to_owned() });
    }
    Some((commands, has_bands))
}

/// The commit that the branch is to move to.
fn target(commands: &[Command], branch: &str, head: Option<Oid>) -> Result<Oid, String> {
    let short = branch.trim_start_matches("refs/heads/");
    Err(match commands {
        [Command { new: None, .. }] => "a branch cannot be deleted here".into(),
        [Command { name, old, new: Some(new) }] if name == branch => {
            if *old == head {
                return Ok(*new);
            }
            BEHIND.into()
        }
        _ => format!("a wiki has one branch and no tags; use `git push origin HEAD:{short}`"),
    })
}

fn report(commands: &[Command], refusal: Option<&str>, has_bands: bool) -> Vec<u8> {
    let mut report = packets::line("unpack ok\n");
    let why = refusal.map(|why| why.chars().take(2000).collect::<String>());
    for Command { name, .. } in commands {
        report.extend(packets::line(match &why {
            None => format!("ok {name}\n"),
            Some(why) => format!("ng {name} {why}\n"),
        }));
    }
    report.extend(FLUSH);
    if has_bands { [&packets::on_band(1, &report), FLUSH].concat() } else { report }
}
