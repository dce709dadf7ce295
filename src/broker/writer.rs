//! The writer's loop: group commit, and the timers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};

use super::desk::Surroundings;
use super::{Committed, Desk, Failure};
use crate::clock;
use crate::protocol::{Code, Refusal, Timestamp};
use crate::store;

const QUEUE: usize = 1024;
const BATCH: usize = 128;
/// Sleep does not follow the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);
/// The longest that a call waits for others to share its commit. It waits only when others were there just before.
const LINGER: Duration = Duration::from_millis(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Tells the caller. It is run after the commit, and dropped if that fails.
type Answer = Box<dyn FnOnce()>;
type Job = Box<dyn for<'a> FnOnce(&'a mut Desk) -> LocalBoxFuture<'a, store::Result<Answer>> + Send>;

pub struct Writer {
    /// `None` asks it to stop.
    queue: mpsc::Sender<Option<Job>>,
}

impl Writer {
    pub async fn start(surroundings: Arc<Surroundings>) -> anyhow::Result<(Self, watch::Receiver<Committed>)> {
        let desk = Desk::open(surroundings.clone(), true).await?;
        let (queue, jobs) = mpsc::channel(QUEUE);
        let (publisher, committed) = watch::channel(desk.committed());
        let worker = Worker { surroundings, desk: Some(desk), publisher };
        let running = tokio::task::spawn_local(worker.run(jobs));
        tokio::spawn(async {
            // Without its writer a daemon keeps no time and takes no cancel, so it must end and be started again.
            if running.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
        Ok((Self { queue }, committed))
    }

    /// Runs `work` on the writer, and answers once its changes are durable.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Desk) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (sender, answer) = oneshot::channel();
        let job: Job = Box::new(move |desk| {
            Box::pin(async move {
                let outcome = match work(desk).await {
                    Ok(value) => Ok(value),
                    Err(Failure::Refused(refusal)) => Err(refusal),
                    Err(Failure::Store(error)) => return Err(error),
                };
                Ok(Box::new(move || drop(sender.send(outcome))) as Answer)
            })
        });
        self.queue.try_send(Some(job)).map_err(|error| match error {
            TrySendError::Full(_) => Code::Unavailable.because("the broker is overloaded; try again shortly"),
            TrySendError::Closed(_) => Code::Unavailable.because("the broker is stopping; try again shortly"),
        })?;
        answer.await.map_err(|_| {
            Code::Unavailable
                .because("the broker could not store this; try again, with the same Idempotency-Key if any")
        })?
    }

    pub async fn stop(&self) {
        if self.queue.send(None).await.is_ok() {
            self.queue.closed().await;
        }
    }
}

struct Worker {
    surroundings: Arc<Surroundings>,
    /// `None` after a failure, until it is read from the database again.
    desk: Option<Desk>,
    publisher: watch::Sender<Committed>,
}

impl Worker {
    async fn run(mut self, mut jobs: mpsc::Receiver<Option<Job>>) {
        let mut rest_until = tokio::time::Instant::now();
        let (mut batch, mut company) = (Vec::new(), 0);
        loop {
            let due = self.desk.as_ref().map_or(Timestamp::default(), |desk| desk.next_due);
            let wait = clock::until(due);
            let now = tokio::time::Instant::now();
            // Timers get a commit of their own, so that one that cannot be stored fails no caller.
            if wait.is_zero() && now >= rest_until {
                let timers: Job =
                    Box::new(|desk| Box::pin(async { desk.run_timers().await.map(|()| Box::new(|| ()) as _) }));
                if !self.commit([timers]).await {
                    rest_until = now + PAUSE_AFTER_FAILURE;
                }
                if jobs.is_empty() {
                    continue;
                }
            }
            let wake = rest_until.max(now + wait.min(LONGEST_SLEEP));
            let Ok(count) = tokio::time::timeout_at(wake, jobs.recv_many(&mut batch, BATCH)).await else { continue };
            let _ = tokio::time::timeout(LINGER, async {
                while batch.len() < company && jobs.recv_many(&mut batch, BATCH).await > 0 {}
            })
            .await;
            let size = batch.len();
            let stop = count == 0 || batch.iter().any(Option::is_none);
            self.commit(batch.drain(..).flatten()).await;
            company = ((size + jobs.len()) * 3 / 4).min(BATCH);
            if stop {
                return drop(self);
            }
        }
    }

    async fn commit(&mut self, batch: impl IntoIterator<Item = Job>) -> bool {
        let outcome = self.try_commit(batch).await;
        if let Err(error) = &outcome {
            tracing::error!(%error, "a commit failed, and none of it was acknowledged");
            self.surroundings.tally.count_commit(false);
        }
        outcome.is_ok()
    }

    async fn try_commit(&mut self, batch: impl IntoIterator<Item = Job>) -> store::Result<()> {
        // A connection that has died since the last commit shows here, before any job is at stake.
        let mut desk = self.desk.take();
        if let Some(open) = &mut desk
            && open.take_turn().await.is_err()
        {
            desk = None;
        }
        let mut desk = match desk {
            Some(desk) => desk,
            None => {
                let mut desk = Desk::open(self.surroundings.clone(), false).await?;
                desk.take_turn().await?;
                desk
            }
        };
        let mut answers = Vec::new();
        for job in batch {
            desk.read_clock();
            answers.push(job(&mut desk).await?);
            desk.settle().await?;
        }
        if desk.ledger.commit().await? {
            self.surroundings.tally.count_commit(true);
        }
        self.publisher.send_replace(desk.committed());
        desk.bells.drain(..).for_each(|lane| lane.bell.notify_one());
        self.desk = Some(desk);
        answers.into_iter().for_each(|answer| answer());
        Ok(())
    }
}
