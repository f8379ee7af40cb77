//! Clones and fetches, streamed from `git upload-pack`.

use std::io::Read;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use futures_util::stream::poll_fn;
use http::request::Parts;
use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdout};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::NOT_SMART;
use super::packets::{self, Band};
use super::slots::ProcessSlot;
use crate::base::erased::spawn_blocking;
use crate::guard::permit::SIGNED_IN_GIT;
use crate::repository::sandbox::Sandbox;
use crate::repository::{Folder, Git, refuse_ways_out};
use crate::web::Refusal;
use crate::wiki::{PreparedPermit, ServedRepository, WikiServices};

/// A request of this size can name 80,000 objects.
pub const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// A client that reads nothing for this long loses its git process.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How much room is made for each read of git's output.
const CHUNK_BYTES: usize = 64 << 10;

/// Listing the refs has tight limits, because writers wait meanwhile.
const LIST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_LIST_BYTES: u64 = 4 << 20;
const MAX_LIST_REQUEST_BYTES: usize = 64 << 10;

/// Answers one request of a fetch. With no `request`, the answer is the advertisement: the refs in
/// version 0 of the protocol, and only the capabilities in version 2.
pub async fn answer(
    wikis: &WikiServices,
    permit: &PreparedPermit,
    head: &Parts,
    request: Option<Box<dyn Read + Send>>,
    slot: ProcessSlot,
) -> Result<Body, Refusal> {
    let folder = permit.folder();
    let is_advertisement = request.is_none();
    let is_version_2 = asks_for_version_2(head);
    let command = upload_pack_command(&wikis.git, folder, is_advertisement, is_version_2);
    let header = if is_advertisement && !is_version_2 {
        packets::service_header("git-upload-pack")
    } else {
        Vec::new()
    };

    let repo = folder.repo();
    let prepare = move || -> Result<Vec<u8>, Refusal> {
        let input = read_request(request)?;
        refuse_ways_out(&repo)?;
        Ok(input)
    };
    let input = spawn_blocking(prepare).await.context("git did not start")??;

    let lists_refs = if is_version_2 {
        !is_advertisement && memmem::find(&input, b"command=ls-refs").is_some()
    } else {
        is_advertisement
    };
    if lists_refs {
        if input.len() > MAX_LIST_REQUEST_BYTES {
            return Err(NOT_SMART);
        }
        // During a write, the branch may be at a worker's commit that has yet to be judged.
        let list = async {
            let git = UploadPack::start(command, folder.clone(), input).await?;
            git.read_ref_list(header).await
        };
        return wikis.readers.between_writes(permit, list).await?;
    }
    let UploadPack { child, stdout } = UploadPack::start(command, folder.clone(), input).await?;
    let notice = notice_for(wikis, permit);
    let in_use = InUse { _slot: slot, _child: child, _repository: permit.served().clone() };
    Ok(stream(header, stdout, notice, in_use))
}

fn asks_for_version_2(head: &Parts) -> bool {
    let protocol = head.headers.get("git-protocol").and_then(|value| value.to_str().ok());
    protocol.is_some_and(|protocol| protocol.split(':').any(|parameter| parameter == "version=2"))
}

fn upload_pack_command(
    git: &Git,
    folder: &Folder,
    is_advertisement: bool,
    is_version_2: bool,
) -> Command {
    let mut command = git.command_in(&Sandbox::default().reading(folder.path()), &folder.repo());
    // A filtered clone asks for blobs by their ids later, which protocol 2 allows anyway.
    command.args(["-c", "uploadpack.allowFilter=true", "-c", "uploadpack.allowAnySHA1InWant=true"]);
    command.args(["upload-pack", "--stateless-rpc"]);
    if is_advertisement {
        command.arg("--advertise-refs");
    }
    // The repository is named relative to the folder that git starts in, which stays this wiki's
    // even if it is moved.
    command.arg(".git").env_remove("GIT_DIR").env_remove("GIT_WORK_TREE");
    if is_version_2 {
        command.env("GIT_PROTOCOL", "version=2");
    }
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    command
}

/// Reads the client's request into memory, if there is one. This blocks.
fn read_request(request: Option<Box<dyn Read + Send>>) -> Result<Vec<u8>, Refusal> {
    let mut input = Vec::new();
    if let Some(request) = request {
        request.take(MAX_REQUEST_BYTES).read_to_end(&mut input).map_err(|_| NOT_SMART)?;
    }
    Ok(input)
}

/// A running `git upload-pack`, which is killed when `child` is dropped.
struct UploadPack {
    child: Child,
    stdout: ChildStdout,
}

impl UploadPack {
    async fn start(command: Command, folder: Folder, input: Vec<u8>) -> Result<Self, Refusal> {
        // git is killed when the thread that started it ends. So it is started from this thread,
        // which lasts, and not from a blocking one.
        let child = tokio::process::Command::from(command).kill_on_drop(true).spawn();
        let mut child = child.context("cannot run git upload-pack")?;
        // The wiki may have been renamed meanwhile, and its folder's name given to another.
        let is_same_wiki =
            spawn_blocking(move || folder.has_own_id()).await.context("git did not start")?;
        if !is_same_wiki {
            return Err(Refusal::UNKNOWN_HOST);
        }
        let mut stdin = child.stdin.take().context("no pipe to git")?;
        let stdout = child.stdout.take().context("no pipe to git")?;
        // git may answer before it has read everything, so the two run side by side.
        tokio::spawn(async move { stdin.write_all(&input).await });
        Ok(Self { child, stdout })
    }

    /// Reads git's whole output, and returns it after `header`.
    async fn read_ref_list(mut self, header: Vec<u8>) -> Result<Body, Refusal> {
        let mut refs = header;
        let mut output = (&mut self.stdout).take(MAX_LIST_BYTES);
        let Ok(read) = timeout(LIST_TIMEOUT, output.read_to_end(&mut refs)).await else {
            return Err(Refusal::TIMED_OUT);
        };
        read.context("cannot list the refs")?;
        Ok(Body::from(refs))
    }
}

/// What a fetch must keep until git has finished, or the client has gone.
struct InUse {
    _slot: ProcessSlot,
    _child: Child,
    _repository: ServedRepository,
}

/// Returns a body that has `header`, and then git's output as it comes.
fn stream(
    header: Vec<u8>,
    mut stdout: ChildStdout,
    mut notice: Option<String>,
    in_use: InUse,
) -> Body {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::spawn(async move {
        let _in_use = in_use;
        let mut chunk = header;
        loop {
            chunk.reserve(CHUNK_BYTES);
            let read = tokio::select! {
                read = stdout.read_buf(&mut chunk) => read,
                () = sender.closed() => break,
            };
            if matches!(read, Ok(0)) {
                break;
            }
            if let Some(notice) = notice.take() {
                add_notice(&mut chunk, &notice);
            }
            let has_failed = read.is_err();
            let next = match read {
                Ok(_) => Ok(std::mem::take(&mut chunk)),
                Err(error) => Err(error),
            };
            let sent = sender.send_timeout(next, STALL_TIMEOUT).await;
            if sent.is_err() || has_failed {
                break;
            }
        }
    });
    Body::from_stream(poll_fn(move |context| receiver.poll_recv(context)))
}

/// Returns what git should tell its user, if they are getting a copy that they cannot push from.
fn notice_for(wikis: &WikiServices, permit: &PreparedPermit) -> Option<String> {
    if !permit.read_limits()?.hides_emails {
        return None;
    }
    let url = wikis.config.get().wiki_url(&permit.wiki().slug);
    Some(format!("This copy has no email addresses. To push, clone {url}{SIGNED_IN_GIT}\n"))
}

/// Has git show `notice`, if `chunk` is the start of the answer to a clone.
fn add_notice(chunk: &mut Vec<u8>, notice: &str) {
    let heading = packets::line("packfile\n");
    if chunk.starts_with(&heading) {
        let message = packets::on_band(Band::Messages, notice.as_bytes());
        chunk.splice(heading.len()..heading.len(), message);
    }
}
