//! What the gateway tells the launcher about a worker that it wants, and that worker's sandbox.
//!
//! `ottergate_worker/order.py` reads an order.

use std::path::PathBuf;

use serde::Serialize;
use serde_json::{Value, json};

use crate::base::names::{DisplayName, Slug};
use crate::base::secret::hex;
use crate::config::Config;
use crate::repository::Folder;
use crate::repository::sandbox::{self, MAX_CORE_DUMP_BYTES, MAX_OPEN_FILES, Sandbox};
use crate::store::Wiki;

/// Which wiki a worker is to serve.
#[derive(Serialize)]
pub struct Order {
    /// The text of the folder's `id` file, by which a worker knows that it is in the right one.
    id: String,
    is_an_excerpt: bool,
    pub slug: Slug,
    name: DisplayName,
    folder: PathBuf,
    /// The folder of the gateway's index of the wiki.
    index: PathBuf,
}

impl Order {
    pub fn new(wiki: &Wiki, folder: &Folder, index: PathBuf) -> Self {
        Self {
            id: folder.id().to_string(),
            is_an_excerpt: folder.is_an_excerpt(),
            index,
            slug: wiki.slug.clone(),
            name: wiki.name.clone(),
            folder: folder.path().into(),
        }
    }

    /// Returns what the worker may reach. `libraries` are the paths at which Python finds code.
    ///
    /// The folder at this path may be replaced before the worker starts. The worker reads the `id`
    /// file from inside the sandbox, so it starts only if the sandbox is for the right folder.
    pub fn sandbox(&self, libraries: &[PathBuf]) -> Sandbox {
        let mut sandbox = Sandbox::default().writing(&self.folder).reading(&self.index);
        for library in libraries {
            // A relative path would open up the gateway's own working folder.
            if library.is_absolute() {
                sandbox = sandbox.running(library);
            }
        }
        sandbox
    }
}

/// Returns the part of an order that is the same for every wiki.
pub fn platform_settings(config: &Config) -> Value {
    json!({
        "platform_url": config.public_url.to_string(),
        "has_mail": config.mail.is_some(),
        "site_logo": config.otterwiki.site_logo,
        "site_icon": config.otterwiki.site_icon,
        "html_allowlist": config.otterwiki.html_allowlist.join(","),
        "call_filter": hex(&sandbox::call_filter()),
        "resource_limits": {
            "RLIMIT_DATA": config.workers.memory_bytes,
            "RLIMIT_NOFILE": MAX_OPEN_FILES,
            "RLIMIT_CORE": MAX_CORE_DUMP_BYTES,
        },
    })
}
