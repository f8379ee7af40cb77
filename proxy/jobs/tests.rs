//! The queue on SQLite. Most tests take a runner's steps by hand, and say how much time passes.
//! They count in hours, so the real time that they take makes no difference.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::time::timeout;

use super::runner::Found;
use super::{BackgroundJob, Backoff, JobKind, JobQueue, Next, Runner};
use crate::base::clock::{HOUR, MINUTE};
use crate::base::names::WikiId;
use crate::store::{Claim, Store};

const KIND: JobKind = JobKind::Mirror;
const WIKI: WikiId = WikiId(1);
const OTHER_WIKI: WikiId = WikiId(2);
const QUIET_HOURS: u32 = 2;
const LONG_REST: Next = Next::Rest(HOUR.saturating_mul(100));

/// A run that has begun. It ends when the test says what comes next, and panics if it is dropped.
struct Run {
    wiki: WikiId,
    end: oneshot::Sender<Next>,
}

struct TestJob {
    runs: mpsc::UnboundedSender<Run>,
    /// The wikis with odd ids share this limit.
    group: Arc<Semaphore>,
}

impl BackgroundJob for TestJob {
    type Subject = WikiId;

    const KIND: JobKind = KIND;
    const AT_ONCE: usize = 2;
    const BACKOFF: Backoff = Backoff { first: HOUR, factor: 2, max: HOUR.saturating_mul(5) };

    fn quiet_period(&self) -> Duration {
        QUIET_HOURS * HOUR
    }

    async fn group_limit(&self, wiki: WikiId) -> Option<Arc<Semaphore>> {
        (wiki.0 % 2 == 1).then(|| self.group.clone())
    }

    async fn run(&self, wiki: WikiId) -> Next {
        let (end, ended) = oneshot::channel();
        self.runs.send(Run { wiki, end }).ok();
        ended.await.unwrap()
    }
}

struct Gateway {
    runner: Runner<TestJob>,
    job: Arc<TestJob>,
    queue: Arc<JobQueue>,
    runs: mpsc::UnboundedReceiver<Run>,
    store: Store,
    folder: TempDir,
}

impl Gateway {
    async fn start() -> Self {
        let (folder, store) = Store::temporary();
        Self::start_on(folder, store).await
    }

    async fn start_on(folder: TempDir, store: Store) -> Self {
        let queue = JobQueue::start(&store).unwrap();
        queue.resume().await.unwrap();
        let (sender, runs) = mpsc::unbounded_channel();
        let job = Arc::new(TestJob { runs: sender, group: Semaphore::new(1).into() });
        Self { runner: Runner::new(&queue, job.clone()), job, queue, runs, store, folder }
    }

    async fn restart(self) -> Self {
        Self::start_on(self.folder, self.store).await
    }

    fn ask(&self, wiki: WikiId) {
        self.store.write_blocking(|db| db.ask_for_job(KIND, wiki)).unwrap();
    }

    fn write_to(&self, wiki: WikiId) {
        self.store.write_blocking(|db| db.follow_a_write(wiki)).unwrap();
    }

    fn let_hours_pass(&self, hours: u32) {
        self.store.write_blocking(|db| db.let_time_pass_for_jobs(hours * HOUR)).unwrap();
    }

    /// Returns `None` if the queue has no job.
    fn hours_until_due(&self) -> Option<u32> {
        let wait = self.store.read_blocking(|db| db.time_until_job(KIND)).unwrap()?;
        Some(wait.div_duration_f64(HOUR).round() as u32)
    }

    async fn claim(&self) -> Option<Claim<WikiId>> {
        match self.runner.claim().await.unwrap() {
            Found::Job(claim) => Some(claim),
            Found::NothingFor(_) => None,
        }
    }

    /// Claims the job that is due, and ends its run with `next`.
    async fn run(&self, next: Next) {
        let claim = self.claim().await.expect("no job is due");
        self.runner.release(claim, next).await;
    }

    async fn next_run(&mut self) -> Run {
        timeout(MINUTE, self.runs.recv()).await.expect("no job began").unwrap()
    }

    async fn wait_until_due_in_hours(&self, hours: u32) {
        let wait = async {
            while self.hours_until_due() != Some(hours) {
                tokio::task::yield_now().await;
            }
        };
        timeout(MINUTE, wait).await.expect("the job did not get that time");
    }
}

#[test]
fn a_pause_grows_by_its_factor_up_to_its_limit() {
    let backoff = Backoff { first: Duration::from_secs(2), factor: 4, max: MINUTE };
    let seconds = [0, 1, 2, 3, u32::MAX].map(|failures| backoff.pause(failures).as_secs());
    assert_eq!(seconds, [2, 8, 32, 60, 60]);
    assert_eq!(backoff.pause_after(backoff.pause(1)), backoff.pause(2));
    assert_eq!(backoff.pause_after(Duration::MAX), MINUTE);
}

#[tokio::test]
async fn failures_in_a_row_lengthen_the_pause_and_a_success_resets_it() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    for hours in [1, 2, 4, 5, 5] {
        gateway.run(Next::Retry).await;
        assert_eq!(gateway.hours_until_due(), Some(hours));
        assert!(gateway.claim().await.is_none());
        gateway.let_hours_pass(hours);
    }
    gateway.run(Next::Again).await;
    gateway.run(Next::Retry).await;
    assert_eq!(gateway.hours_until_due(), Some(1));
}

#[tokio::test]
async fn a_pause_is_cut_short_by_asking_and_not_by_a_write() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    let claim = gateway.claim().await.unwrap();
    gateway.write_to(WIKI);
    gateway.runner.release(claim, Next::After(9 * HOUR)).await;
    gateway.write_to(WIKI);
    assert_eq!(gateway.hours_until_due(), Some(9));
    gateway.ask(WIKI);
    assert_eq!(gateway.hours_until_due(), Some(0));
}

#[tokio::test]
async fn a_job_that_is_asked_for_while_it_runs_runs_again_afterwards() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    for next in [LONG_REST, Next::Retry, Next::After(HOUR), Next::Stop] {
        let claim = gateway.claim().await.unwrap();
        gateway.ask(WIKI);
        gateway.let_hours_pass(24);
        assert!(gateway.claim().await.is_none(), "it would run twice at once");
        gateway.runner.release(claim, next).await;
        assert_eq!(gateway.hours_until_due(), Some(0));
    }
}

#[tokio::test]
async fn a_job_with_more_to_do_goes_behind_those_that_are_due() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    let claim = gateway.claim().await.unwrap();
    gateway.ask(OTHER_WIKI);
    gateway.ask(WIKI);
    gateway.runner.release(claim, Next::Again).await;
    assert_eq!(gateway.claim().await.unwrap().subject, OTHER_WIKI);
}

#[tokio::test]
async fn a_resting_job_runs_once_its_wiki_is_quiet() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    gateway.run(LONG_REST).await;
    gateway.write_to(OTHER_WIKI);
    assert_eq!(gateway.hours_until_due(), Some(100));
    for _ in 0..3 {
        gateway.write_to(WIKI);
        assert_eq!(gateway.hours_until_due(), Some(QUIET_HOURS));
        gateway.let_hours_pass(1);
    }
    gateway.let_hours_pass(1);
    gateway.run(LONG_REST).await;
    assert_eq!(gateway.hours_until_due(), Some(100));
}

#[tokio::test]
async fn a_wiki_that_is_never_quiet_gets_a_run_after_twelve_quiet_periods() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    gateway.run(LONG_REST).await;
    for _ in 0..12 * QUIET_HOURS {
        gateway.write_to(WIKI);
        assert!(gateway.claim().await.is_none());
        gateway.let_hours_pass(1);
    }
    gateway.write_to(WIKI);
    assert!(gateway.claim().await.is_some());
}

#[tokio::test]
async fn a_write_during_a_run_is_followed_by_another_run() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    let claim = gateway.claim().await.unwrap();
    gateway.write_to(WIKI);
    gateway.runner.release(claim, LONG_REST).await;
    assert_eq!(gateway.hours_until_due(), Some(QUIET_HOURS));
}

#[tokio::test]
async fn a_job_that_stops_leaves_the_queue() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    gateway.run(Next::Stop).await;
    gateway.write_to(WIKI);
    assert_eq!(gateway.hours_until_due(), None);
}

#[tokio::test]
async fn a_restart_runs_at_once_what_was_running_and_what_was_pausing() {
    let gateway = Gateway::start().await;
    gateway.ask(WIKI);
    gateway.run(Next::Retry).await;
    gateway.ask(OTHER_WIKI);
    gateway.claim().await.unwrap();
    assert!(gateway.claim().await.is_none());

    let gateway = gateway.restart().await;
    for _ in [WIKI, OTHER_WIKI] {
        assert_eq!(gateway.claim().await.unwrap().failures, 0);
    }
}

#[tokio::test]
async fn the_queue_writes_nothing_while_idle_and_never_outdates_the_directory() {
    let gateway = Gateway::start().await;
    let generation = || gateway.store.read_blocking(|db| db.generation()).unwrap();
    let first_generation = generation();
    gateway.ask(WIKI);
    gateway.run(LONG_REST).await;
    assert_eq!(generation(), first_generation);

    gateway.queue.table.may_have_changed();
    assert!(gateway.claim().await.is_none());
    let (writes, heard) = broadcast::channel(1);
    writes.send(OTHER_WIKI).unwrap();
    drop(writes);
    gateway.queue.clone().follow_writes(heard).await;
    assert!(!gateway.queue.table.may_have_changed());
}

#[tokio::test]
async fn a_runner_notices_another_process_follows_writes_and_outlives_a_panic() {
    let mut gateway = Gateway::start().await;
    Runner::start(&gateway.queue, gateway.job.clone());
    let (writes, heard) = broadcast::channel(1);
    tokio::spawn(gateway.queue.clone().follow_writes(heard));
    gateway.ask(WIKI);
    drop(gateway.next_run().await);
    gateway.wait_until_due_in_hours(1).await;

    // Nothing wakes the runner for this.
    gateway.ask(WIKI);
    gateway.next_run().await.end.send(LONG_REST).ok();
    gateway.wait_until_due_in_hours(100).await;
    writes.send(WIKI).unwrap();
    gateway.wait_until_due_in_hours(QUIET_HOURS).await;
}

#[tokio::test]
async fn jobs_that_wait_for_their_group_hold_up_no_others() {
    let mut gateway = Gateway::start().await;
    for id in [1, 3, 5] {
        gateway.ask(WikiId(id));
    }
    Runner::start(&gateway.queue, gateway.job.clone());
    let slow_run = gateway.next_run().await;
    gateway.ask(WikiId(6));
    gateway.queue.wake(KIND);
    let other_run = gateway.next_run().await;
    assert_eq!(other_run.wiki, WikiId(6));

    slow_run.end.send(Next::Stop).ok();
    assert_eq!(gateway.next_run().await.wiki.0 % 2, 1);
}
