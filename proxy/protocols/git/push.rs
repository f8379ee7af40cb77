//! Pushes. The gateway speaks this half of the protocol itself, so that its rules need no hooks
//! in the repository, and the branch moves the same way as for any other write.

use std::io::Read;

use axum::body::Body;
use git2::Oid;

use super::NOT_SMART;
use super::packets::{self, Band, FLUSH};
use super::slots::ProcessSlot;
use crate::base::erased::spawn_blocking;
use crate::web::Refusal;
use crate::wiki::changes::pushed_commits::{
    CurrentBranch, IncomingPush, PUSH_FLAGS, Verdict, take_commits,
};
use crate::wiki::{PreparedPermit, WikiServices};

/// `delete-refs` is offered so that git asks, and prints our reason for saying no. `object-format`
/// must not come last, because libgit2 would take the line's end for part of its value.
const CAPABILITIES: &str = "report-status delete-refs side-band-64k quiet atomic ofs-delta \
    object-format=sha1 agent=ottergate";
const MAX_COMMANDS: usize = 1000;
const MAX_REF_NAME_BYTES: usize = 1024;
/// How much of the reason for a refusal the report quotes.
const MAX_REASON_BYTES: usize = 4000;
/// The length of a SHA-1 id in hex digits.
const ID_DIGITS: usize = 40;

const BEHIND: &str = "the wiki has changed since you fetched it; pull, then push again";
const NO_TAGS: &str = "a wiki has no tags; push with --no-follow-tags, and without --tags";

/// Returns the advertisement that a push begins with: the wiki's branch, and our capabilities.
pub async fn advertise(wikis: &WikiServices, permit: &PreparedPermit) -> Result<Body, Refusal> {
    permit.require(PUSH_FLAGS)?;
    let CurrentBranch { branch, commit, is_untouched } =
        CurrentBranch::read(&wikis.readers, permit).await?;
    let first_ref = if is_untouched {
        // Another history may replace an untouched wiki's. But git would not even send one to a
        // branch whose commit it has been told of.
        format!("{} {branch}", Oid::ZERO_SHA1)
    } else if let Some(head) = commit {
        format!("{head} {branch}")
    } else {
        format!("{} capabilities^{{}}", Oid::ZERO_SHA1)
    };
    let refs = packets::line(format!("{first_ref}\0{CAPABILITIES}\n"));
    Ok([&packets::service_header("git-receive-pack"), &refs, FLUSH].concat().into())
}

/// Takes or refuses a push, and returns the report for git. `body` has the commands, and then the
/// pack.
pub async fn receive(
    wikis: &WikiServices,
    permit: &PreparedPermit,
    mut body: Box<dyn Read + Send>,
    slot: ProcessSlot,
) -> Result<Body, Refusal> {
    permit.require(PUSH_FLAGS)?;
    let tip = CurrentBranch::read(&wikis.readers, permit).await?;
    let read_commands = move || {
        let request = Request::read(&mut body)?;
        Some((request, body))
    };
    let read = spawn_blocking(read_commands).await.map_err(anyhow::Error::from)?;
    let Some((request, pack)) = read else { return Err(NOT_SMART) };
    // Before a large push, git sends an empty one to see whether it will be let in.
    if request.commands.is_empty() {
        return Ok(Body::empty());
    }
    let BranchUpdate { branch, to } = match request.branch_update(&tip) {
        Ok(update) => update,
        Err(why) => return Ok(request.report(Err(why)).into()),
    };
    let push = IncomingPush { branch, to, pack };
    let outcome = match take_commits(&wikis.writers, permit, &tip, push, slot).await? {
        Verdict::Refused(why) => Err(why),
        Verdict::Overtaken => Err(BEHIND.into()),
        Verdict::Taken { warnings } => {
            tracing::info!(commit = %to, "took a push");
            Ok(warnings)
        }
    };
    Ok(request.report(outcome).into())
}

/// The part of a push that comes before its pack.
#[derive(Default)]
struct Request {
    commands: Vec<Command>,
    /// Whether the client takes its answer in bands, and so can be sent warnings.
    has_bands: bool,
    /// Whether the client wants all of its commands carried out, or none.
    is_atomic: bool,
}

/// The one change that a push may make.
struct BranchUpdate {
    /// The full name of the branch.
    branch: String,
    to: Oid,
}

impl Request {
    /// Reads up to the start of the pack. Returns `None` if the request is malformed or too large.
    fn read(body: &mut impl Read) -> Option<Self> {
        let mut request = Self::default();
        while let Some(line) = packets::read(body).ok()? {
            // A shallow clone's history need not be whole, as long as ours is.
            if line.starts_with("shallow ") {
                continue;
            }
            let (command, capabilities) = line.split_once('\0').unwrap_or((&line, ""));
            let asks_for = |name| capabilities.split(' ').any(|capability| capability == name);
            request.has_bands |= asks_for("side-band-64k");
            request.is_atomic |= asks_for("atomic");
            if request.commands.len() == MAX_COMMANDS {
                return None;
            }
            request.commands.push(Command::parse(command)?);
        }
        Some(request)
    }

    /// Returns the change to the wiki's branch that the commands ask for, or why they are refused.
    /// Tags that come with the branch are left out, unless the push is atomic.
    fn branch_update(&self, tip: &CurrentBranch) -> Result<BranchUpdate, String> {
        let branches: Vec<&Command> =
            self.commands.iter().filter(|command| !command.is_for_a_tag()).collect();
        let has_tags = branches.len() < self.commands.len();
        if has_tags && (self.is_atomic || branches.is_empty()) {
            return Err(NO_TAGS.into());
        }
        let [command] = branches[..] else { return Err(tip.other_branch_refusal()) };
        let Some(to) = command.new else { return Err("a branch cannot be deleted here".into()) };
        // A history that replaces an untouched wiki's may bring its own name for the branch.
        let replaces_history = tip.is_untouched && command.old.is_none();
        if !replaces_history {
            if command.name != tip.branch {
                return Err(tip.other_branch_refusal());
            }
            if command.old != tip.commit {
                return Err(BEHIND.into());
            }
        }
        Ok(BranchUpdate { branch: command.name.clone(), to })
    }

    /// Returns the report, with a line for each command. `outcome` has the warnings of a push that
    /// was taken, or the reason why it was not.
    fn report(&self, outcome: Result<Vec<String>, String>) -> Vec<u8> {
        let mut report = packets::line("unpack ok\n");
        for command in &self.commands {
            let name = &command.name;
            let status = match &outcome {
                Ok(_) if command.is_for_a_tag() => {
                    format!("ng {name} the branch was pushed, but {NO_TAGS}\n")
                }
                Ok(_) => format!("ok {name}\n"),
                Err(why) => {
                    format!("ng {name} {}\n", &why[..why.floor_char_boundary(MAX_REASON_BYTES)])
                }
            };
            report.extend(packets::line(status));
        }
        report.extend(FLUSH);
        if !self.has_bands {
            return report;
        }
        let warnings = outcome.unwrap_or_default();
        let messages: String =
            warnings.iter().map(|warning| format!("warning: {warning}\n")).collect();
        let mut answer = packets::on_band(Band::Messages, messages.as_bytes());
        answer.extend(packets::on_band(Band::Data, &report));
        answer.extend(FLUSH);
        answer
    }
}

/// A client's request to move one ref.
struct Command {
    /// Where the client takes the ref to be. It is `None` for a ref that is to be created.
    old: Option<Oid>,
    /// Where the ref is to be. It is `None` for a ref that is to be deleted.
    new: Option<Oid>,
    /// The full name of the ref.
    name: String,
}

impl Command {
    /// Parses `OLD-ID NEW-ID NAME`, in which an id of all zeros stands for no commit.
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.splitn(3, ' ');
        let old = parse_id(words.next()?)?;
        let new = parse_id(words.next()?)?;
        let name = words.next()?;
        if name.len() > MAX_REF_NAME_BYTES {
            return None;
        }
        Some(Self { old: unless_zero(old), new: unless_zero(new), name: name.to_owned() })
    }

    fn is_for_a_tag(&self) -> bool {
        self.name.starts_with("refs/tags/")
    }
}

fn parse_id(hex: &str) -> Option<Oid> {
    if hex.len() == ID_DIGITS { hex.parse().ok() } else { None }
}

fn unless_zero(id: Oid) -> Option<Oid> {
    if id.is_zero() { None } else { Some(id) }
}
