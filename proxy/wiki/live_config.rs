//! The config, for the parts that outlast a reload.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::config::Config;

#[derive(Clone)]
pub struct LiveConfig(Arc<RwLock<Arc<Config>>>);

impl LiveConfig {
    pub fn new(config: Arc<Config>) -> Self {
        Self(Arc::new(RwLock::new(config)))
    }

    pub fn get(&self) -> Arc<Config> {
        self.0.read().clone()
    }

    pub fn replace(&self, config: Arc<Config>) {
        *self.0.write() = config;
    }
}
