//! The `[otterwiki]` table: which Python runs Otterwiki, and what the operator adds to it.

use std::path::{Path, PathBuf};

use url::Url;

use super::DEFAULT_FILE;
use super::addresses::is_web_url;
use super::section::Section;

#[derive(Clone, PartialEq)]
pub struct Otterwiki {
    pub python: Option<PathBuf>,
    pub site_logo: Option<String>,
    pub site_icon: Option<String>,
    /// More tags that pages may have, in the form of Otterwiki's `RENDERER_HTML_ALLOWLIST`, such as
    /// `iframe[src width]`.
    pub html_allowlist: Vec<String>,
    /// The URLs from which the operator's scripts may load other scripts.
    pub script_sources: Vec<String>,
    /// The plugins for pip to install, each as a requirement or an absolute path.
    pub plugins: Vec<String>,
    /// The folder that holds `custom.css` and the like.
    pub custom_dir: Option<PathBuf>,
    pub time_zone: Option<String>,
}

impl Otterwiki {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        Self {
            plugins: read_plugins(&mut section),
            custom_dir: read_custom_dir(&mut section),
            time_zone: section.parsed_with("time_zone", time_zone).or_else(time_zone_of_process),
            python: read_python(&mut section),
            site_logo: section.text("site_logo"),
            site_icon: section.text("site_icon"),
            html_allowlist: section.list_with("html_allowlist", allowed_tag),
            script_sources: section.list_with("script_sources", script_source),
        }
    }
}

fn read_plugins(section: &mut Section<'_>) -> Vec<String> {
    let mut plugins = Vec::new();
    for entry in section.list_with("plugins", plugin) {
        let path = section.resolve(&entry);
        // A requirement can have a slash too, in a URL.
        let is_a_path =
            entry.starts_with(['.', '/', '~']) || (entry.contains('/') && path.exists());
        if !is_a_path {
            plugins.push(entry);
            continue;
        }
        if !path.exists() {
            section.problem("plugins", format!("there is no {}", path.display()));
        }
        plugins.push(path.display().to_string());
    }
    plugins
}

fn plugin(text: &str) -> Result<String, &'static str> {
    // pip would take an entry that starts with a dash for an option.
    if text.starts_with('-') || text.is_empty() {
        return Err(
            "write a package like otterwiki-example==1.0, or a path like ./plugins/example",
        );
    }
    Ok(text.to_owned())
}

fn read_custom_dir(section: &mut Section<'_>) -> Option<PathBuf> {
    let folder = section.path("custom_dir")?;
    if !folder.is_dir() || folder.join(DEFAULT_FILE).exists() {
        section.problem(
            "custom_dir",
            "must be a folder of its own: readers can fetch all that is in it",
        );
    }
    Some(folder)
}

fn read_python(section: &mut Section<'_>) -> Option<PathBuf> {
    let name = section.text("python")?;
    // A bare name is left to be looked up on PATH, as a shell would.
    Some(if name.contains('/') { section.resolve(&name) } else { name.into() })
}

/// Parses an entry of `html_allowlist`, such as `kbd` or `iframe[src width]`.
fn allowed_tag(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_valid = match text.split_once('[') {
        None => is_html_name(text),
        Some((tag, rest)) => {
            let attributes = rest.strip_suffix(']');
            is_html_name(tag)
                && attributes.is_some_and(|names| names.split_whitespace().all(is_html_name))
        }
    };
    if !is_valid {
        return Err("write a tag, with any attributes in brackets, like iframe[src width]");
    }
    Ok(text.into())
}

fn is_html_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-:".contains(&byte))
}

/// Parses an entry of `script_sources`. It goes into a content security policy, so it must have
/// none of the characters that mean something there.
fn script_source(text: &str) -> Result<String, &'static str> {
    if let Ok(url) = Url::parse(text)
        && is_web_url(&url)
        && url.query().is_none()
        && url.username().is_empty()
        && !url.as_str().contains([';', ',', '#', '\''])
    {
        return Ok(url.into());
    }
    Err("write an origin or a path on it, like https://stats.example.com/")
}

/// Checks that the system knows a time zone. The C library would silently take UTC for a name that
/// it does not know.
fn time_zone(name: &str) -> Result<String, &'static str> {
    let is_plain_path = name.split('/').all(|part| !matches!(part, "" | "." | ".."));
    let is_known =
        name == "UTC" || (is_plain_path && Path::new("/usr/share/zoneinfo").join(name).is_file());
    if !is_known {
        return Err(
            "is not in /usr/share/zoneinfo; write it like Europe/Berlin, and install tzdata",
        );
    }
    Ok(name.into())
}

/// Returns the time zone that `TZ` names, if the system knows it.
fn time_zone_of_process() -> Option<String> {
    let variable = std::env::var("TZ").ok()?;
    time_zone(variable.trim_start_matches(':')).ok()
}
