//! `ottergate serve`: runs the gateway.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::say;
use crate::config::Config;
use crate::server;

pub fn run(config_file: Option<&Path>) -> Result<()> {
    let config = load_config(config_file)?;
    let _claim = config.data_dir.claim_for_server()?;
    let listener = server::bind(config.listen)?;
    config.data_dir.upgrade_for_server()?;
    let store = config.open_store()?;
    let config_file = config_file.map(Path::to_owned);
    let reload = move || load_config(config_file.as_deref());
    let url = config.public_url.clone();
    let on_ready = || say(format!("Ottergate is running at {url}"));
    server::run(config, Some(Arc::new(reload)), store, listener, on_ready)
}

fn load_config(file: Option<&Path>) -> Result<Config> {
    let config = Config::load(file)?;
    config.auth.ensure_a_way_in()?;
    Ok(config)
}
