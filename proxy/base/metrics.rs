//! What the server counts, for Prometheus. No label names a wiki, a person or a path.

use std::sync::LazyLock;
use std::time::Duration;

use http::StatusCode;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    kind: &'static str,
    status: u16,
}

/// The buckets end at 1 ms, 4 ms, 16 ms and so on, up to about a minute.
fn request_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 4.0, 9))
}

/// Declares `Metrics`, with a field for each metric, and registers each under its field's name.
macro_rules! metrics {
    ($($name:ident: $kind:ident, $help:literal;)*) => {
        pub struct Metrics {
            registry: Registry,
            requests: Family<RequestLabels, Histogram, fn() -> Histogram>,
            $(pub $name: $kind,)*
        }

        impl Metrics {
            fn new() -> Self {
                let mut registry = Registry::with_prefix("ottergate");
                let requests = Family::new_with_constructor(request_histogram as fn() -> _);
                let help = "Time until an answer began";
                registry.register("request_seconds", help, requests.clone());
                $(
                    let $name = $kind::default();
                    registry.register(stringify!($name), $help, $name.clone());
                )*
                Self { registry, requests, $($name),* }
            }
        }
    };
}

metrics! {
    connections: Gauge, "Open connections";
    connections_refused: Counter, "Connections past a limit";
    connections_stalled: Counter, "Connections closed as slow or idle";
    wikis_awake: Gauge, "Wikis that have a worker";
    workers_started: Counter, "Workers started";
    workers_failed: Counter, "Workers that did not start, died in a request or took too long";
    page_cache_hits: Counter, "Pages that were served from memory as they were";
    page_cache_renders: Counter, "Pages that a worker rendered for the cache";
    database_queries: Counter, "Round trips to PostgreSQL";
    storage_calls: Counter, "Calls to the object storage";
    replica_bytes: Gauge, "Disk that the copies of wikis in object storage take";
    disk_free_bytes: Gauge, "Room on the disk of data_dir";
    config_reload_failed: Gauge, "1 if the last reload was refused";
    certificate_failures: Counter, "Certificates that could not be read or got";
    certificate_expiry_timestamp_seconds: Gauge, "When the first certificate in use expires, or 0";
}

impl Metrics {
    pub fn note_answer(&self, kind: &'static str, status: StatusCode, elapsed: Duration) {
        let labels = RequestLabels { kind, status: status.as_u16() };
        self.requests.get_or_create(&labels).observe(elapsed.as_secs_f64());
    }

    pub fn to_text(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        encode(&mut text, &self.registry)?;
        Ok(text)
    }
}
