//! Runs a whole gateway inside a test's process, on a clock that the test moves.
//!
//! Requests go straight to `Gate::answer`, with no socket. Browser routes are answered by real
//! Otterwiki workers. Every call blocks, so a test is plain code with no `async`.
//!
//! Most tests need only a `TestWiki`, which borrows a gateway that is running already. A test that
//! needs a config of its own, or a restart, starts a `TestGateway`.
//!
//! With `TESTED_STORAGE=shared`, each gateway gets a new database and a new place in the bucket, on
//! the servers that `OTTERGATE_DATABASE_URL` and `OTTERGATE_STORAGE_URL` name. It then runs as two
//! instances with a disk each, which take its requests in turn, as behind a load balancer.
//!
//! With `TESTED_LOG=1`, the gateway's warnings and errors are printed.

mod assertions;
mod calls;
mod consent;
mod disasters;
mod files;
mod git_client;
mod mcp_client;
mod openapi;
mod operator;
mod people;
mod permits;
mod pool;
mod python;
mod repository;
mod rest_client;
mod ruled_wiki;
mod storage;
mod test_wiki;
mod visitor;

use std::cell::{Cell, OnceCell};
use std::net::Ipv4Addr;
use std::sync::{Arc, Once};
use std::time::Duration;

pub use assertions::{JsonParts, assert_contains, assert_lacks, attributes_in};
use axum::body::Body;
pub use calls::{Answer, Call, PendingAnswer};
pub use files::{Edit, File, FileReader, Files};
use futures_util::future::join_all;
pub use git_client::{GitClient, MergeStrategy};
use http::Request;
pub use mcp_client::{McpClient, READING_TOOLS, WRITING_TOOLS};
pub use operator::TestToken;
pub use people::{CONTRIBUTOR, EDITOR, INSIDER, OUTSIDER, OWNER, STRANGER, VIEWER};
use python::ClockedPython;
pub use rest_client::RestClient;
pub use ruled_wiki::{PAY, RuledWiki, SECRET, SECRET_NAME, numbered_lines};
use tempfile::TempDir;
pub use test_wiki::TestWiki;
use tokio::runtime::{Builder, Runtime};
pub use visitor::Visitor;

use super::assembly::{self, SharedServices};
use super::gate::Gate;
use crate::base::clock::Time;
use crate::base::simulation::Simulation;
use crate::config::Config;
use crate::config::data_dir::DataDir;
use crate::otterwiki::supervisor::Python;
use crate::repository::{Git, ignore_personal_config};
pub use crate::store::tests::engines::is_shared;

pub const PLATFORM_URL: &str = "http://localhost:8080";

/// The clock of every gateway starts here, so the same requests make the same commits.
const START: Time = Time(1_900_000_000);
/// A rate limit that no test reaches.
const UNLIMITED: u32 = 1 << 30;

pub fn wiki_url(slug: &str) -> String {
    PLATFORM_URL.replace("://", &format!("://{slug}."))
}

#[derive(Default)]
pub struct Settings {
    /// The addresses of those who may sign in.
    pub people: Vec<String>,
    /// More of the config file. It follows the keys of `[auth]`, so it may begin with more of
    /// those.
    pub more_config: String,
}

pub struct TestGateway {
    /// The running instances. There are none while the gateway is stopped.
    instances: Vec<Instance>,
    /// The number of requests that have been answered, which decides whose turn the next one is.
    request_count: Cell<usize>,
    /// Among several gateways, a data folder that no instance uses. The test reads the wikis' files
    /// there, so that its looking brings no instance's replica up to date.
    observer: OnceCell<DataDir>,
    simulation: Simulation,
    config_text: String,
    environment: Vec<(String, String)>,
    python: ClockedPython,
    /// The number of tokens that have been made, from which the next one gets its id.
    token_count: Cell<u64>,
    folder: TempDir,
}

struct Instance {
    config: Arc<Config>,
    services: SharedServices,
    gate: Arc<Gate>,
    runtime: Runtime,
}

impl TestGateway {
    pub fn start(settings: &Settings) -> Self {
        prepare_the_process();
        let folder = storage::new_folder();
        let python = ClockedPython::install(&folder.path().join("python"), START);
        let config_text = format!(
            "public_url = {PLATFORM_URL:?}\n\
             [otterwiki]\npython = {python:?}\n\
             [limits]\nwrites_per_minute = {UNLIMITED}\nsign_ins_per_minute = {UNLIMITED}\n\
             failed_tokens_per_minute = {UNLIMITED}\n\
             [auth]\ndev_mode = true\nallow = {people:?}\n{more}",
            python = python.program(),
            people = settings.people,
            more = settings.more_config,
        );
        let mut gateway = Self {
            instances: Vec::new(),
            request_count: Cell::new(0),
            observer: OnceCell::new(),
            simulation: Simulation::starting_at(START),
            config_text,
            environment: storage::new_environment(),
            python,
            token_count: Cell::new(0),
            folder,
        };
        gateway.start_again();
        gateway
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start_again();
    }

    /// Frees the memory of the wikis that are open, as the gateway does when they are idle. The
    /// more memory a process has, the longer it takes to start git.
    pub fn close_idle_wikis(&self) {
        for instance in &self.instances {
            let close =
                async { join_all(instance.services.slots.close_idle_for(Duration::ZERO)).await };
            instance.runtime.block_on(close);
        }
    }

    pub fn now(&self) -> Time {
        self.simulation.now()
    }

    pub fn advance_clock(&self, span: Duration) {
        self.simulation.advance(span);
        self.python.set_time(self.now());
    }

    /// Sends a request, and reads the whole answer.
    pub fn send(&self, call: &Call) -> Answer {
        let _entered = self.simulation.enter();
        let answer = self.running().runtime.block_on(self.answer_to(call.to_request()));
        self.request_count.update(|count| count + 1);
        answer
    }

    /// Sends a request, and lets the test go on while the gateway works on it.
    pub fn send_in_background(&self, call: &Call) -> PendingAnswer {
        self.start_answering(call.to_request())
    }

    fn start_answering(&self, request: Request<Body>) -> PendingAnswer {
        let runtime = &self.running().runtime;
        PendingAnswer::new(runtime.spawn(self.answer_to(request)), runtime.handle().clone())
    }

    fn answer_to(&self, request: Request<Body>) -> impl Future<Output = Answer> + use<> {
        let gate = self.running().gate.clone();
        Box::pin(async move {
            Answer::read(gate.answer(Ipv4Addr::LOCALHOST.into(), request).await).await
        })
    }

    /// The instance whose turn it is.
    fn running(&self) -> &Instance {
        assert!(!self.instances.is_empty(), "the gateway is stopped");
        &self.instances[self.request_count.get() % self.instances.len()]
    }

    /// The config of a gateway whose data is on the disk of this name.
    fn config_on(&self, disk: &str) -> Config {
        let folder = self.folder.path().join(disk);
        std::fs::create_dir_all(&folder).unwrap();
        Config::parse(&self.config_text, &folder, self.environment.clone()).unwrap()
    }

    fn start_again(&mut self) {
        let disks = if is_shared() { &["first", "second"][..] } else { &["first"] };
        self.instances = disks.iter().map(|disk| self.start_instance(disk)).collect();
    }

    fn start_instance(&self, disk: &str) -> Instance {
        let _entered = self.simulation.enter();
        let config = Arc::new(self.config_on(disk));
        let store = config.open_store().unwrap();
        super::apply_config_to_data(&config, &store).unwrap();
        let python = Python::ensure(config.otterwiki.python.as_deref()).unwrap();
        let simulation = self.simulation.clone();
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            // The thread stays in the simulation until it ends.
            .on_thread_start(move || std::mem::forget(simulation.enter()))
            .enable_all()
            .build()
            .unwrap();
        let (services, gate) = runtime.block_on(async {
            let git = Git::find().unwrap();
            let services = SharedServices::start(&config, store, git, python).await.unwrap();
            let gate = assembly::gate(config.clone(), &services).unwrap();
            (services, Arc::new(gate))
        });
        Instance { config, services, gate, runtime }
    }

    fn stop(&mut self) {
        for Instance { services, gate, runtime, .. } in self.instances.drain(..) {
            runtime.block_on(async move {
                services.supervisor.shut_down().await;
                drop(gate);
            });
        }
    }
}

impl Drop for TestGateway {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Does what the program does before it reads its config.
fn prepare_the_process() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        ignore_personal_config().unwrap();
        super::raise_open_file_limit();
        if std::env::var_os("TESTED_LOG").is_some() {
            let log = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
            log.with_writer(std::io::stderr).init();
        }
    });
}
