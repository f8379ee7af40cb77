//! One Otterwiki process, and the gateway's connection to it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::body::Body;
use http::header::CONTENT_LENGTH;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::conversation::Process;
use super::launcher::Launchers;
use super::order::Order;
use super::{Error, Job};
use crate::base::metrics::METRICS;
use crate::base::secret::Secret;
use crate::web::spool::{self, Spool};

const START_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// The first worker serves both reads and writes.
    First,
    /// An extra worker serves only reads, at a low priority, so that a busy wiki takes the
    /// processor from no other.
    Extra,
    /// The writer serves only writes, when the first worker is busy.
    Writer,
}

pub struct Worker {
    pub role: Role,
    process: Process,
    connection: SendRequest<Body>,
    secret: HeaderValue,
    spool_folder: PathBuf,
    /// This permit counts the worker against its pool's limit for the role.
    _permit: OwnedSemaphorePermit,
}

impl Worker {
    pub async fn start(
        launchers: &Launchers,
        order: &Order,
        role: Role,
        permit: OwnedSemaphorePermit,
    ) -> anyhow::Result<Self> {
        let secret = Secret::generate();
        let process = launchers.fork(order, role == Role::Extra, secret.digest()).await?;
        let connection = connect(&process).await?;
        let mut secret = HeaderValue::from_str(secret.expose())?;
        secret.set_sensitive(true);
        let spool_folder = launchers.run_folder().into();
        let mut worker = Self { role, process, connection, secret, spool_folder, _permit: permit };
        ensure!(
            worker.answers_ping(START_TIMEOUT).await,
            "it did not answer; its own log lines say why"
        );
        Ok(worker)
    }

    pub fn is_running(&self) -> bool {
        self.process.is_running()
    }

    pub async fn answers_ping(&mut self, limit: Duration) -> bool {
        let mut ping = Request::new(Body::empty());
        ping.headers_mut().insert("x-ottergate-ping", HeaderValue::from_static("1"));
        let answer = timeout(limit, self.send(ping)).await;
        matches!(answer, Ok(Ok(response)) if response.status() == StatusCode::OK)
            && self.process.is_launcher_alive().await
    }

    /// Sends the job and reads the whole answer. After an error the worker is of no more use.
    pub async fn exchange(&mut self, job: &Job, limit: Duration) -> Result<Response<Spool>, Error> {
        let mut request = Request::from_parts(job.head.clone(), job.body.clone().into_body());
        request.headers_mut().insert(CONTENT_LENGTH, job.body.length().into());
        let outcome = timeout(limit, self.send(request)).await.unwrap_or(Err(Error::TimedOut));
        tracing::debug!(ok = outcome.is_ok(), "a worker answered");
        if let Err(error) = &outcome {
            METRICS.workers_failed.inc();
            tracing::warn!(wiki = %job.wiki.wiki().slug, %error, "a worker is being replaced");
        }
        outcome
    }

    /// Returns once neither the worker nor any child of it can touch the repository.
    pub async fn kill(self) {
        self.process.kill().await;
    }

    async fn send(&mut self, mut request: Request<Body>) -> Result<Response<Spool>, Error> {
        request.headers_mut().insert("x-ottergate-secret", self.secret.clone());
        // waitress closes the connection after any answer that has no length, such as a 304.
        if self.connection.ready().await.is_err() {
            self.connection = connect(&self.process).await.map_err(|_| Error::Died)?;
        }
        let response = self.connection.send_request(request).await.map_err(|_| Error::Died)?;
        let (head, body) = response.into_parts();
        match Spool::fill(Body::new(body), u64::MAX, &self.spool_folder).await {
            Ok(body) => Ok(Response::from_parts(head, body)),
            Err(spool::Error::BrokeOff) => Err(Error::Died),
            Err(other) => Err(Error::Failed(other.into())),
        }
    }
}

async fn connect(process: &Process) -> anyhow::Result<SendRequest<Body>> {
    let stream = UnixStream::connect(&process.socket).await.context("cannot connect to it")?;
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}
