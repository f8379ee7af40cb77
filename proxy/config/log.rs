//! The `[log]` table: how much is logged, and in what format.

use super::section::Section;
use crate::base::names::word_enum;

word_enum!(LogLevel, "a log level", {
    Error = "error",
    Warn = "warn",
    Info = "info",
    Debug = "debug",
});
word_enum!(LogFormat, "a log format", { Text = "text", Json = "json" });

pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
}

impl Log {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        Self {
            level: section.parsed("level").unwrap_or(LogLevel::Info),
            format: section.parsed("format").unwrap_or(LogFormat::Text),
        }
    }
}
