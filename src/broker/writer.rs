//! The writer's loop: group commit, and the timers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};

use super::shared::Shared;
use super::transaction::{Committed, Failure, Transaction};
use crate::clock;
use crate::protocol::{Code, Refusal, Timestamp};
use crate::store;

const QUEUE: usize = 1024;
const BATCH: usize = 128;
/// The longest that a call waits for others to share its commit. It waits only when others were
/// there just before.
const LINGER: Duration = Duration::from_millis(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Tells the caller. It is run after the commit, and dropped if that fails.
type Answer = Box<dyn FnOnce()>;
type Job = Box<
    dyn for<'a> FnOnce(&'a mut Transaction) -> LocalBoxFuture<'a, store::Result<Answer>> + Send,
>;

pub struct Writer {
    /// `None` asks it to stop.
    queue: mpsc::Sender<Option<Job>>,
}

impl Writer {
    pub async fn start(shared: Arc<Shared>) -> anyhow::Result<(Self, watch::Receiver<Committed>)> {
        let tx = Transaction::open(shared.clone(), true).await?;
        shared.cache.publish();
        let (queue, jobs) = mpsc::channel(QUEUE);
        let (publisher, committed) = watch::channel(tx.committed());
        let task = WriterTask {
            shared,
            tx: Some(tx),
            publisher,
        };
        let running = tokio::task::spawn_local(task.run(jobs));
        tokio::spawn(async {
            // Without its writer a daemon keeps no time and takes no cancel, so it must end and be
            // started again.
            if running.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
        Ok((Self { queue }, committed))
    }

    /// Runs `work` on the writer, and answers once its changes are durable.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Transaction) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (sender, answer) = oneshot::channel();
        let job: Job = Box::new(move |tx| {
            Box::pin(async move {
                let outcome = match work(tx).await {
                    Ok(value) => Ok(value),
                    Err(Failure::Refused(refusal)) => Err(refusal),
                    Err(Failure::Store(error)) => return Err(error),
                };
                Ok(Box::new(move || drop(sender.send(outcome))) as Answer)
            })
        });
        self.queue
            .try_send(Some(job))
            .map_err(|error| match error {
                TrySendError::Full(_) => {
                    Code::Unavailable.because("the broker is overloaded; try again shortly")
                }
                TrySendError::Closed(_) => {
                    Code::Unavailable.because("the broker is stopping; try again shortly")
                }
            })?;
        answer.await.map_err(|_| {
            Code::Unavailable.because(
                "the broker could not store this; try again, with the same Idempotency-Key if any",
            )
        })?
    }

    pub async fn stop(&self) {
        if self.queue.send(None).await.is_ok() {
            self.queue.closed().await;
        }
    }
}

struct WriterTask {
    shared: Arc<Shared>,
    /// `None` after a failure, until it is read from the database again.
    tx: Option<Transaction>,
    publisher: watch::Sender<Committed>,
}

impl WriterTask {
    async fn run(mut self, mut jobs: mpsc::Receiver<Option<Job>>) {
        let mut rest_until = tokio::time::Instant::now();
        let mut batch = Vec::new();
        let mut company = 0;
        loop {
            let due = self
                .tx
                .as_ref()
                .map_or(Timestamp::default(), |tx| tx.next_due);
            let wait = clock::sleep_towards(due);
            let now = tokio::time::Instant::now();
            // Timers get a commit of their own, so that one that cannot be stored fails no caller.
            if wait.is_zero() && now >= rest_until {
                let timers: Job = Box::new(|tx| {
                    Box::pin(async { tx.run_timers().await.map(|()| Box::new(|| ()) as _) })
                });
                if !self.commit([timers]).await {
                    rest_until = now + PAUSE_AFTER_FAILURE;
                }
                if jobs.is_empty() {
                    continue;
                }
            }
            let wake = rest_until.max(now + wait);
            let Ok(count) = tokio::time::timeout_at(wake, jobs.recv_many(&mut batch, BATCH)).await
            else {
                continue;
            };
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
            self.shared.commits.count(false);
        }
        outcome.is_ok()
    }

    async fn try_commit(&mut self, batch: impl IntoIterator<Item = Job>) -> store::Result<()> {
        // A connection that has died since the last commit shows here, before any job is at stake.
        let mut tx = self.tx.take();
        if let Some(open) = &mut tx
            && open.take_turn().await.is_err()
        {
            tx = None;
        }
        let mut tx = match tx {
            Some(tx) => tx,
            None => {
                let mut tx = Transaction::open(self.shared.clone(), false).await?;
                tx.take_turn().await?;
                tx
            }
        };
        let mut answers = Vec::new();
        for job in batch {
            tx.read_clock();
            answers.push(job(&mut tx).await?);
            tx.settle().await?;
        }
        if tx.ledger.commit().await? {
            self.shared.commits.count(true);
        }
        self.shared.cache.publish();
        self.publisher.send_replace(tx.committed());
        tx.queues_to_wake.drain(..).for_each(|queue| queue.wake());
        self.tx = Some(tx);
        answers.into_iter().for_each(|answer| answer());
        Ok(())
    }
}
