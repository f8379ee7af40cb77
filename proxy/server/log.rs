//! Writes the log to standard error, one line for each event.

use parking_lot::RwLock;
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::config::{Log, LogFormat, LogLevel};

const MAX_BUFFERED_LINES: usize = 16_384;

static LEVEL: RwLock<Level> = RwLock::new(Level::INFO);

/// Lines are flushed when the guard is dropped.
pub fn start(settings: &Log) -> WorkerGuard {
    // A reader that falls behind costs log lines, never requests.
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_BUFFERED_LINES)
        .finish(std::io::stderr());
    let lines = fmt::layer().with_writer(writer).with_target(false);
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    set_level(settings.level);
    // Only our own events are logged, since those of libraries can hold headers and bodies.
    let our_events = filter_fn(|event| {
        event.target().starts_with(env!("CARGO_CRATE_NAME")) && *event.level() <= *LEVEL.read()
    });
    tracing_subscriber::registry().with(lines).with(our_events).init();
    guard
}

pub fn set_level(level: LogLevel) {
    *LEVEL.write() = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Each place that logs remembers the filter's verdict.
    tracing::callsite::rebuild_interest_cache();
}
