//! Pushes. The gateway speaks this half of the protocol itself, so that its rules need no hooks
//! in the repository, and the branch moves the same way as for any other write.

use std::io::Read;

use axum::body::Body;
use git2::Oid;

use super::packets::{self, FLUSH};
use super::{NOT_SMART, Turn, announce};
use crate::access::Flags;
use crate::config::Config;
use crate::data_dir::make_private_dir;
use crate::pages::{self, Desk, Growth, Pages, Reader};
use crate::permit::Permit;
use crate::repository::{Incoming, Rejection};
use crate::web::Refusal;

/// `delete-refs` is offered so that git asks, and prints our reason for saying no.
const CAPABILITIES: &str =
    "report-status delete-refs side-band-64k quiet atomic ofs-delta object-format=sha1";
const MAX_COMMANDS: usize = 1000;
const NEEDS: Flags = Flags::WRITE.union(Flags::UPLOAD);
const BEHIND: &str = "the wiki has changed since you fetched it; pull, then push again";

struct Command {
    old: Option<Oid>,
    new: Option<Oid>,
    name: String,
}

pub async fn greet(pages: &Pages, permit: &Permit) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let first = match tip(pages, permit).await? {
        (branch, Some(head)) => format!("{head} {branch}"),
        (_, None) => format!("{} capabilities^{{}}", Oid::ZERO_SHA1),
    };
    let refs = packets::line(format!("{first}\0{CAPABILITIES}\n"));
    Ok([&announce("git-receive-pack"), &refs, FLUSH].concat().into())
}

async fn tip(pages: &Pages, permit: &Permit) -> pages::Result<(String, Option<Oid>)> {
    let read = |wiki: &Desk<'_>| Ok((wiki.objects.branch()?, wiki.head));
    pages.run(permit, Flags::READ, Reader::Script, read).await
}

pub async fn receive(
    config: &Config,
    pages: &Pages,
    permit: &Permit,
    mut request: Box<dyn Read + Send>,
    turn: Turn,
) -> Result<Body, Refusal> {
    permit.require(NEEDS)?;
    let (branch, head) = tip(pages, permit).await?;
    let (git, folder) = (pages.git().clone(), pages.folder(permit));
    let (scratch, max_bytes) = (config.data_dir.incoming(folder.id()), config.limits.upload_bytes);
    // The slow part, before the write lock is taken.
    let examine = move || {
        let _turn = turn;
        let (commands, has_bands) = read_commands(&mut request).ok_or(NOT_SMART)?;
        let verdict = target(&commands, &branch, head).and_then(|to| {
            make_private_dir(&scratch)?;
            folder.sandbox().writing(&scratch).run(|| {
                let incoming = Incoming::receive(&git, &folder, &scratch, request)?;
                let changes = incoming.vet(head, to, max_bytes)?;
                let growth = Growth::of(&changes, |entry| incoming.objects().size(entry.id));
                Ok((incoming.size(), incoming, to, changes, growth.map_err(anyhow::Error::from)?))
            })
        });
        Ok::<_, Refusal>((commands, has_bands, verdict))
    };
    let (commands, has_bands, verdict) =
        tokio::task::spawn_blocking(examine).await.map_err(anyhow::Error::from)??;
    // Before a large push, git sends an empty one to see whether it will be let in.
    if commands.is_empty() {
        return Ok(Body::empty());
    }

    let refusal = match verdict {
        Err(Rejection::Failed(error)) => return Err(error.into()),
        Err(Rejection::Refused(why)) => Some(why),
        Ok((pack, incoming, to, changes, growth)) => {
            let mut incoming = Some(incoming);
            let apply = move |wiki: &Desk<'_>| {
                if wiki.head != head {
                    return Ok(Some(BEHIND.to_owned()));
                }
                match wiki.check_quota(&growth, Some(pack)) {
                    Err(pages::Error::Refused(limit)) => return Ok(Some(limit.to_string())),
                    verdict => verdict?,
                }
                if !crate::repository::is_clear_for(&wiki.objects, &changes)? {
                    return Err(pages::Error::Untidy);
                }
                incoming.take().map(Incoming::admit).transpose()?;
                wiki.advance(to, &changes)?;
                tracing::info!(commit = %to, "took a push");
                Ok(None)
            };
            pages.run(permit, NEEDS, Reader::Script, apply).await?
        }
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
fn target(commands: &[Command], branch: &str, head: Option<Oid>) -> Result<Oid, Rejection> {
    let short = branch.trim_start_matches("refs/heads/");
    Err(Rejection::Refused(match commands {
        [Command { new: None, .. }] => "a branch cannot be deleted here".into(),
        [Command { name, old, new: Some(new) }] if name == branch => {
            if *old == head {
                return Ok(*new);
            }
            BEHIND.into()
        }
        _ => format!("a wiki has one branch and no tags; use `git push origin HEAD:{short}`"),
    }))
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
