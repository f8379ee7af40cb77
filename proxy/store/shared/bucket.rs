//! Object storage. Nothing in it is ever changed, so it needs no conditional writes.

use std::error::Error as _;
use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{
    Certificate, ClientOptions, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Settings, io};
use crate::base::metrics::METRICS;
use crate::store::{Error, Result};

/// The object that holds the key to the platform's keys. Every platform has it.
pub(super) const MASTER_KEY: &str = "master.key";
/// A file that is larger than this is sent in parts of this size.
const PART_BYTES: u64 = 8 << 20;
const MAX_DOWNLOADS_AT_ONCE: usize = 8;
/// A failure that took this long is taken for silence. Connecting is given up a second later.
const SILENCE_THRESHOLD: Duration = Duration::from_secs(4);

/// One platform's folder in the bucket. The methods block.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// Whether the server has stopped answering. Calls then fail at once, because a write that
    /// waits has the lock that readers need.
    is_silent: Arc<AtomicBool>,
}

impl Bucket {
    pub(super) fn open(settings: &Settings) -> Result<Self> {
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        let mut builder =
            AmazonS3Builder::new().with_client_options(client_options(settings)?).with_retry(retry);
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy().to_ascii_lowercase();
            let is_overruled = name.starts_with("aws_endpoint") && settings.endpoint.is_some();
            if name.starts_with("aws_")
                && !is_overruled
                && let Ok(key) = name.parse()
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

    /// Returns the same bucket, with names taken to be below `folder`.
    pub(super) fn within(&self, folder: &str) -> Self {
        Self { prefix: self.path_of(folder), ..self.clone() }
    }

    fn path_of(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    /// Runs `job` on the object `name`, and counts the call.
    fn call<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        name: &str,
        job: impl FnOnce(Arc<dyn ObjectStore>, Path) -> F,
    ) -> Result<T> {
        METRICS.storage_calls.inc();
        self.wait_for(job(self.store.clone(), self.path_of(name)))
    }

    /// Runs `job` on the I/O thread, and notes if the server has gone silent.
    fn wait_for<T: Send + 'static>(
        &self,
        job: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        if self.is_silent.load(Ordering::Relaxed) {
            return Err(Error::Storage("it has stopped answering".into()));
        }
        let began = Instant::now();
        let outcome = io::wait(io::spawn(job));
        if matches!(outcome, Err(Error::Storage(_))) && began.elapsed() > SILENCE_THRESHOLD {
            let was_silent = self.is_silent.swap(true, Ordering::Relaxed);
            if !was_silent {
                io::detach(self.clone().wait_out_silence());
            }
        }
        outcome
    }

    /// Keeps asking the server until it answers or fails promptly, and then lets calls through.
    async fn wait_out_silence(self) -> Result<()> {
        let path = self.path_of(MASTER_KEY);
        loop {
            let began = Instant::now();
            let has_answered = self.store.head(&path).await.is_ok();
            if has_answered || began.elapsed() <= SILENCE_THRESHOLD {
                break;
            }
        }
        self.is_silent.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Whether an object that every platform has can be read.
    pub fn is_up(&self) -> bool {
        matches!(self.get(MASTER_KEY), Ok(Some(_)))
    }

    pub fn put(&self, name: &str, content: Vec<u8>) -> Result<()> {
        self.call(name, async |store, path| {
            store.put(&path, content.into()).await?;
            Ok(())
        })
    }

    /// Returns `None` if there is no such object.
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

    /// Returns the names of the objects below `folder`.
    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        let prefix = self.prefix.clone();
        self.call(folder, async move |store, path| {
            let paths: Vec<Path> =
                store.list(Some(&path)).map_ok(|object| object.location).try_collect().await?;
            let without_prefix =
                |path: &Path| Some(path.prefix_match(&prefix)?.collect::<Path>().to_string());
            Ok(paths.iter().filter_map(without_prefix).collect())
        })
    }

    pub fn upload(&self, name: &str, mut file: File) -> Result<()> {
        file.rewind()?;
        let length = file.metadata()?.len();
        if length <= PART_BYTES {
            let mut content = Vec::with_capacity(length as usize);
            file.read_to_end(&mut content)?;
            return self.put(name, content);
        }
        self.call(name, async move |store, path| {
            let mut upload = store.put_multipart(&path).await?;
            let outcome = send_parts(file.into(), length, upload.as_mut()).await;
            if outcome.is_err() {
                let _ = upload.abort().await;
            }
            outcome
        })
    }

    /// Downloads objects into files that have no name, in the folder `scratch`.
    pub fn download(&self, names: &[&str], scratch: &std::path::Path) -> Result<Vec<File>> {
        let mut jobs = Vec::new();
        for name in names {
            let store = self.store.clone();
            let path = self.path_of(name);
            let mut file = tokio::fs::File::from(tempfile::tempfile_in(scratch)?);
            jobs.push(async move {
                METRICS.storage_calls.inc();
                let mut content = store.get(&path).await?.into_stream();
                while let Some(chunk) = content.try_next().await? {
                    file.write_all(&chunk).await?;
                }
                file.flush().await?;
                let mut file = file.into_std().await;
                file.rewind()?;
                Ok(file)
            });
        }
        self.wait_for(stream::iter(jobs).buffered(MAX_DOWNLOADS_AT_ONCE).try_collect())
    }
}

fn client_options(settings: &Settings) -> Result<ClientOptions> {
    let is_plain_http = settings.endpoint.as_ref().is_some_and(|url| url.scheme() == "http");
    let mut options = ClientOptions::new()
        .with_allow_http(true)
        .with_no_system_certificates(is_plain_http)
        .with_timeout_disabled()
        .with_read_timeout(Duration::from_secs(20));
    for root in &settings.outbound_roots {
        options = options.with_root_certificate(Certificate::from_der(root)?);
    }
    Ok(options)
}

async fn send_parts(
    mut file: tokio::fs::File,
    length: u64,
    upload: &mut dyn MultipartUpload,
) -> Result<()> {
    for _ in 0..length.div_ceil(PART_BYTES) {
        let mut part = Vec::with_capacity(PART_BYTES as usize);
        (&mut file).take(PART_BYTES).read_to_end(&mut part).await?;
        METRICS.storage_calls.inc();
        upload.put_part(part.into()).await?;
    }
    upload.complete().await?;
    Ok(())
}

/// Of the XML in which the server refuses a call, only the code is kept. The rest can echo the
/// request that was signed, with its session token.
impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        let text = error.to_string();
        let before_xml = text.split('<').next().unwrap_or_default().trim_end();
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        let root_cause = causes.last().map(ToString::to_string);
        let unmentioned_cause = root_cause.filter(|cause| !text.contains(cause));
        let detail = code.or(unmentioned_cause.as_deref()).unwrap_or("");
        Self::Storage(format!("{before_xml} {detail}").trim().into())
    }
}
