//! Object storage. Nothing in it is ever changed, so it needs no conditional writes.

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{Certificate, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::keys::MASTER_KEY;
use super::{Settings, io};
use crate::base::metrics::METRICS;
use crate::store::{Error, Result};

/// A larger file is sent in parts of this size.
const PART_BYTES: u64 = 8 << 20;
const DOWNLOADS_AT_ONCE: usize = 8;
/// A failure that took this long is taken for silence. Connecting is given up a second later.
const SLOW: Duration = Duration::from_secs(4);

/// Its methods block.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// While it is, calls fail at once: a write that waits has the lock that readers need.
    is_silent: Arc<AtomicBool>,
}

impl Bucket {
    pub(super) fn open(settings: &Settings) -> Result<Self> {
        let mut options = ClientOptions::new()
            .with_allow_http(true)
            .with_no_system_certificates(
                settings.endpoint.as_ref().is_some_and(|url| url.scheme() == "http"),
            )
            .with_timeout_disabled()
            .with_read_timeout(Duration::from_secs(20));
        for root in &settings.outbound_roots {
            options = options.with_root_certificate(Certificate::from_der(root)?);
        }
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        let mut builder = AmazonS3Builder::new().with_client_options(options).with_retry(retry);
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy().to_ascii_lowercase();
            let is_overruled = name.starts_with("aws_endpoint") && settings.endpoint.is_some();
            if let Some(key) =
                name.parse().ok().filter(|_| name.starts_with("aws_") && !is_overruled)
            {
                builder = builder.with_config(key, value.to_string_lossy());
            }
        }
        if let Some(endpoint) = &settings.endpoint {
            builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
        }
        let store = Arc::new(builder.with_bucket_name(&settings.bucket).build()?);
        Ok(Self { store, prefix: Path::from(&*settings.prefix), is_silent: Arc::default() })
    }

    pub(super) fn within(&self, folder: &str) -> Self {
        Self { prefix: self.path_of(folder), ..self.clone() }
    }

    fn path_of(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    fn call<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        name: &str,
        job: impl FnOnce(Arc<dyn ObjectStore>, Path) -> F,
    ) -> Result<T> {
        METRICS.storage_calls.inc();
        self.wait_for(job(self.store.clone(), self.path_of(name)))
    }

    fn wait_for<T: Send + 'static>(
        &self,
        job: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        if self.is_silent.load(Ordering::Relaxed) {
            return Err(Error::Storage("it has stopped answering".into()));
        }
        let (began, outcome) = (Instant::now(), io::wait(io::spawn(job)));
        if matches!(outcome, Err(Error::Storage(_)))
            && began.elapsed() > SLOW
            && !self.is_silent.swap(true, Ordering::Relaxed)
        {
            drop(io::spawn(self.clone().wait_out_silence()));
        }
        outcome
    }

    /// Any answer ends it, and so does a prompt failure.
    async fn wait_out_silence(self) -> Result<()> {
        let path = self.path_of(MASTER_KEY);
        while let began = Instant::now()
            && self.store.head(&path).await.is_err()
            && began.elapsed() > SLOW
        {}
        self.is_silent.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Whether an object that every platform has can be read.
    pub fn is_up(&self) -> bool {
        matches!(self.get(MASTER_KEY), Ok(Some(_)))
    }

    pub fn put(&self, name: &str, content: Vec<u8>) -> Result<()> {
        self.call(name, async |store, path| Ok(store.put(&path, content.into()).await.map(drop)?))
    }

    /// `None` if there is no such object.
    pub fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.call(name, async |store, path| match store.get(&path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.bytes().await?.into())),
        })
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.call(name, async |store, path| match store.delete(&path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => Ok(outcome?),
        })
    }

    /// The names of the objects below `folder`.
    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        let prefix = self.prefix.clone();
        self.call(folder, async move |store, path| {
            let all: Vec<_> =
                store.list(Some(&path)).map_ok(|one| one.location).try_collect().await?;
            let name = |one: &Path| Some(one.prefix_match(&prefix)?.collect::<Path>().to_string());
            Ok(all.iter().filter_map(name).collect())
        })
    }

    pub fn upload(&self, name: &str, mut file: File) -> Result<()> {
        file.rewind()?;
        let length = file.metadata()?.len();
        if length <= PART_BYTES {
            let mut content = Vec::with_capacity(length as usize);
            std::io::Read::read_to_end(&mut file, &mut content)?;
            return self.put(name, content);
        }
        self.call(name, async move |store, path| {
            let (mut file, mut upload) =
                (tokio::fs::File::from(file), store.put_multipart(&path).await?);
            let send = async {
                for _ in 0..length.div_ceil(PART_BYTES) {
                    let mut part = Vec::with_capacity(PART_BYTES as usize);
                    (&mut file).take(PART_BYTES).read_to_end(&mut part).await?;
                    METRICS.storage_calls.inc();
                    upload.put_part(part.into()).await?;
                }
                Ok(upload.complete().await.map(drop)?)
            };
            let outcome = send.await;
            if outcome.is_err() {
                let _ = upload.abort().await;
            }
            outcome
        })
    }

    /// Into files with no name, in `scratch`.
    pub fn download(&self, names: &[&str], scratch: &std::path::Path) -> Result<Vec<File>> {
        let mut jobs = Vec::new();
        for name in names {
            let (store, path) = (self.store.clone(), self.path_of(name));
            let mut file = tokio::fs::File::from(tempfile::tempfile_in(scratch)?);
            jobs.push(async move {
                METRICS.storage_calls.inc();
                let mut content = store.get(&path).await?.into_stream();
                while let Some(chunk) = content.try_next().await? {
                    file.write_all(&chunk).await?;
                }
                file.flush().await?;
                let mut file = file.into_std().await;
                Ok(file.rewind().map(|()| file)?)
            });
        }
        self.wait_for(stream::iter(jobs).buffered(DOWNLOADS_AT_ONCE).try_collect())
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        // A refusal's body can echo the request that was signed, with its session token.
        let text = error.to_string();
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
        let causes = std::iter::successors(std::error::Error::source(&error), |one| one.source());
        let last = causes.last().map(ToString::to_string).filter(|last| !text.contains(last));
        let start = text.split('<').next().unwrap_or_default().trim_end();
        Self::Storage(format!("{start} {}", code.or(last.as_deref()).unwrap_or("")).trim().into())
    }
}
