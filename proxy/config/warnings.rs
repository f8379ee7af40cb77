//! Warnings about settings that are valid, but are unlikely to be what the operator meant.

use super::{Config, server_url};
use crate::base::programs::SYSTEM_PATHS;

impl Config {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for name in &self.unknown_variables {
            warnings.push(format!("the variable {name} names no config key"));
        }
        if self.root_wiki.is_none()
            && let Some(why) = self.why_no_subdomains()
        {
            warnings.push(why.into());
        }
        let has_default_plan = self.plans.named.contains_key(&self.plans.default.name);
        if !self.plans.named.is_empty() && !has_default_plan {
            warnings
                .push("there are plans but no default_plan, so new users have no limits".into());
        }
        if self.public_url.is_https() && !self.tls.is_on() && self.trusted_proxies.is_empty() {
            warnings.push(
                "public_url is https, so set [tls], or name the proxy in front in trusted_proxies; \
                 until then all clients share one address's limits"
                    .into(),
            );
        }
        let data = self.data_dir.path().canonicalize().unwrap_or(self.data_dir.path().into());
        if let Some(folder) = SYSTEM_PATHS.iter().find(|folder| data.starts_with(folder)) {
            warnings.push(format!("every worker can read {}; move data_dir out", folder.display()));
        }
        if std::env::var_os("RENDERER_HTML_ALLOWLIST").is_some() {
            warnings.push(
                "RENDERER_HTML_ALLOWLIST does not reach Otterwiki; set otterwiki.html_allowlist"
                    .into(),
            );
        }
        warnings.extend(self.shared_storage_warnings());
        warnings.extend(self.auth.warnings());
        warnings
    }

    /// Returns the warnings that apply only when several gateways share a database and a bucket.
    fn shared_storage_warnings(&self) -> Vec<String> {
        let Some(shared) = self.data_dir.shared() else { return Vec::new() };
        let mut warnings = Vec::new();
        if self.data_dir.database().exists() {
            warnings.push(
                "data_dir has one machine's data, which is not used; `backup` without \
                 database.url, then `restore` with it, moves that over"
                    .into(),
            );
        }
        if let Some(endpoint) = &shared.settings.endpoint
            && server_url(endpoint.as_str()).is_err()
        {
            warnings.push(
                "storage.endpoint is not https, so pages and keys cross the network in the clear"
                    .into(),
            );
        }
        warnings
    }
}
