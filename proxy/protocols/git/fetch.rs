//! Clones and fetches, streamed from `git upload-pack`.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use http::request::Parts;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::ChildStdout;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{NOT_SMART, Turn, announce, packets};
use crate::base::erased::spawn_blocking;
use crate::guard::permit::SIGNED_IN_GIT;
use crate::repository::refuse_ways_out;
use crate::repository::sandbox::Sandbox;
use crate::web::Refusal;
use crate::wiki::{PreparedPermit, WikiServices};

/// Enough to name 80,000 objects.
pub const MAX_REQUEST_BYTES: u64 = 4 << 20;
/// A client that reads nothing for this long loses its git process.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Writers wait while the refs are listed.
const LIST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_LIST_BYTES: u64 = 4 << 20;
const MAX_LIST_REQUEST_BYTES: usize = 64 << 10;

/// With no `request`, lists the refs or the capabilities.
pub async fn answer(
    wikis: &WikiServices,
    permit: &PreparedPermit,
    head: &Parts,
    request: Option<Box<dyn Read + Send>>,
    turn: Turn,
) -> Result<Body, Refusal> {
    let folder = permit.folder().clone();
    let asked = head.headers.get("git-protocol").and_then(|value| value.to_str().ok());
    let is_version_2 = asked.is_some_and(|asked| asked.split(':').any(|one| one == "version=2"));
    let mut command =
        wikis.git.command_in(&Sandbox::default().reading(folder.path()), &folder.repo());
    // A filtered clone asks for blobs by their ids later, which protocol 2 allows anyway.
    command.args(["-c", "uploadpack.allowFilter=true", "-c", "uploadpack.allowAnySHA1InWant=true"]);
    command.args(["upload-pack", "--stateless-rpc"]);
    command.args(request.is_none().then_some("--advertise-refs")).arg(".git");
    // Relative to the folder that git starts in, which stays this wiki's even if it is moved.
    command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE");
    command.envs(is_version_2.then_some(("GIT_PROTOCOL", "version=2")));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let is_greeting = request.is_none();
    let opening = if is_greeting && !is_version_2 { announce("git-upload-pack") } else { vec![] };

    let repo = folder.repo();
    let prepare = move || {
        let mut input = Vec::new();
        if let Some(request) = request {
            request.take(MAX_REQUEST_BYTES).read_to_end(&mut input).map_err(|_| NOT_SMART)?;
        }
        refuse_ways_out(&repo)?;
        Ok::<_, Refusal>(input)
    };
    let input = spawn_blocking(prepare).await.context("git did not start")??;
    let lists_refs = match is_greeting {
        true => !is_version_2,
        false => is_version_2 && memchr::memmem::find(&input, b"command=ls-refs").is_some(),
    };
    if lists_refs && input.len() > MAX_LIST_REQUEST_BYTES {
        return Err(NOT_SMART);
    }
    let start = async {
        // From this thread, which lasts: the program is killed when the one that started it ends.
        let child = tokio::process::Command::from(command).kill_on_drop(true).spawn();
        let mut child = child.context("cannot run git upload-pack")?;
        if !spawn_blocking(move || folder.is_ours()).await.context("git did not start")? {
            return Err(Refusal::UNKNOWN_HOST);
        }
        let (mut stdin, stdout) =
            child.stdin.take().zip(child.stdout.take()).context("no pipe to git")?;
        // git may answer before it has read everything, so the two run side by side.
        tokio::spawn(async move { stdin.write_all(&input).await });
        Ok((child, stdout))
    };
    if lists_refs {
        // In between, the branch may be at a worker's commit that has yet to be judged.
        let list = async {
            let ((_child, stdout), mut refs) = (start.await?, opening);
            let mut stdout = stdout.take(MAX_LIST_BYTES);
            let read = timeout(LIST_TIMEOUT, stdout.read_to_end(&mut refs)).await;
            read.map_err(|_| Refusal::TIMED_OUT)?.context("cannot list the refs")?;
            Ok(Body::from(refs))
        };
        return wikis.readers.between_writes(permit, list).await?;
    }
    let (child, stdout) = start.await?;
    let notice = permit.cut().filter(|cut| cut.lacks_addresses).map(|_| {
        let url = wikis.config.get().wiki_url(&permit.wiki().slug);
        format!("This copy has no email addresses. To push, clone {url}{SIGNED_IN_GIT}\n")
    });
    Ok(stream(opening, stdout, notice, (turn, child, permit.served().clone())))
}

/// Has git show `notice`, if this is the first chunk of the answer to a clone.
fn add_notice(chunk: &mut Vec<u8>, notice: &str) {
    let heading = packets::line("packfile\n");
    if chunk.starts_with(&heading) {
        chunk.splice(heading.len()..heading.len(), packets::on_band(2, notice.as_bytes()));
    }
}

/// `held` is dropped when git has finished, or the client has gone.
fn stream(
    opening: Vec<u8>,
    mut stdout: ChildStdout,
    mut notice: Option<String>,
    held: impl Send + 'static,
) -> Body {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::spawn(async move {
        let (_held, mut chunk) = (held, opening);
        loop {
            chunk.reserve(64 << 10);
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
            let next = read.map(|_| std::mem::take(&mut chunk));
            let has_failed = next.is_err();
            if sender.send_timeout(next, STALL_LIMIT).await.is_err() || has_failed {
                break;
            }
        }
    });
    Body::from_stream(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}
