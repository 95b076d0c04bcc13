//! A pool of worker threads that threads and tasks both feed, with a graceful shutdown.
//!
//! A token tells the feeders to stop, even while they wait for room. Once their senders are gone,
//! the workers finish what is queued and end. So every job that was accepted is done, once.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::{self, Thread};

use futexkit::channel::{self, Receiver, Sender};
use futexkit::{AsyncMutex, Cancel};

const WORKERS: usize = 3;
const QUEUE: usize = 8;
/// The shutdown begins after this many jobs.
const ENOUGH: u64 = 10_000;

#[derive(Debug, Default, PartialEq)]
struct Tally {
    jobs: u64,
    sum: u64,
}

impl Tally {
    fn add(&mut self, job: u64) {
        self.jobs += 1;
        self.sum += job;
    }
}

fn work(queue: &Receiver<u64>, results: Sender<u64>) {
    for job in queue {
        results.send(job * job).expect("main reads every result");
    }
}

fn feed_from_a_thread(jobs: Sender<u64>, shutdown: &Cancel, accepted: &AsyncMutex<Tally>) {
    for job in 1.. {
        if jobs.send_cancellable(job, shutdown, None).is_err() {
            return;
        }
        accepted.lock().add(job * job);
    }
}

/// It looks at the token only between sends: whoever drops a pending send cannot know whether a
/// worker has just taken the job. The send ends soon, since the workers are still there.
async fn feed_from_a_task(jobs: Sender<u64>, shutdown: &Cancel, accepted: &AsyncMutex<Tally>) {
    for job in (1..).take_while(|_| !shutdown.is_cancelled()) {
        jobs.send_async(job).await.expect("the queue is open");
        accepted.lock_async().await.add(job * job);
    }
}

fn main() {
    let ((jobs, queue), (results, finished)) = (channel::bounded(QUEUE), channel::bounded(QUEUE));
    let (shutdown, accepted) = (&Cancel::new(), &AsyncMutex::new(Tally::default()));
    let mut done = Tally::default();
    thread::scope(|scope| {
        for results in vec![results; WORKERS] {
            scope.spawn(|| work(&queue, results));
        }
        let [a, b, c, d] = [jobs.clone(), jobs.clone(), jobs.clone(), jobs];
        for jobs in [a, b] {
            scope.spawn(|| feed_from_a_thread(jobs, shutdown, accepted));
        }
        scope.spawn(|| run_all([c, d].map(|jobs| feed_from_a_task(jobs, shutdown, accepted))));

        // This ends when the last worker has.
        for result in finished {
            done.add(result);
            if done.jobs == ENOUGH {
                shutdown.cancel();
            }
        }
    });
    assert!(done.jobs >= ENOUGH);
    assert_eq!(done, *accepted.lock());
    let late = done.jobs - ENOUGH;
    println!(
        "All {} accepted jobs were done, {late} of them after the shutdown began.",
        done.jobs
    );
}

/// Runs `tasks` on this thread. Any executor will do: this one saves a dependency.
fn run_all(tasks: impl IntoIterator<Item = impl Future<Output = ()>>) {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut context = Context::from_waker(&waker);
    let mut tasks = Vec::from_iter(tasks.into_iter().map(Box::pin));
    loop {
        tasks.retain_mut(|task| task.as_mut().poll(&mut context).is_pending());
        if tasks.is_empty() {
            return;
        }
        thread::park();
    }
}
