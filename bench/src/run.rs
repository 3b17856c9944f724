//! One run of a workload against a system.

use std::sync::Arc;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;

use crate::stamp::{Checker, Stamp};
pub(crate) use crate::system::PATIENCE;
use crate::system::{Publisher, Receiver, System};
use crate::threads::join;
use crate::window::Window;
use crate::workload::{Topics, Workload};

/// Flat out, reading the clock for each message would cost a tenth of the rate.
const TIMED_ONE_IN: u64 = 61;
const PUBLISHING_THREADS_MAX: usize = 128;

/// A workload whose clients are connected and subscribed.
pub(crate) struct Prepared<'a> {
    workload: &'a Workload,
    publishers: Vec<Box<dyn Publisher>>,
    receivers: Vec<Box<dyn Receiver>>,
    pub(crate) window: Arc<Window>,
}

pub(crate) struct Outcome {
    pub(crate) published: u64,
    pub(crate) delivered: u64,
    /// From the first publish to the last delivery.
    pub(crate) elapsed: Duration,
    latency_ns: Histogram<u64>,
}

impl Outcome {
    pub(crate) fn deliveries_per_second(&self) -> f64 {
        self.delivered as f64 / self.elapsed.as_secs_f64()
    }

    pub(crate) fn latency_us(&self, quantile: f64) -> f64 {
        self.latency_ns.value_at_quantile(quantile) as f64 / 1000.0
    }
}

impl<'a> Prepared<'a> {
    pub(crate) fn new(
        system: &dyn System,
        workload: &'a Workload,
        patience: Duration,
    ) -> Result<Self> {
        workload.check()?;
        let topics = Arc::new(Topics::new(workload));
        let receivers = system.subscribe(&topics.patterns)?;
        let publishers = (0..workload.publishers).map(|_| system.publisher(&topics, workload.size));
        let window = Arc::new(Window::new(workload.lanes(), workload.subscribers, patience));
        Ok(Prepared { workload, publishers: publishers.collect::<Result<_>>()?, receivers, window })
    }

    /// Runs briefly for nothing, so that buffers and windows have their working size.
    pub(crate) fn warm_up(&mut self) -> Result<()> {
        let brief = Workload { duration: self.workload.duration / 4, ..self.workload.clone() };
        self.run_workload(&brief)?;
        self.window = Arc::new(Window::new(brief.lanes(), brief.subscribers, self.window.patience));
        Ok(())
    }

    /// The clients stay connected until this is dropped.
    pub(crate) fn run(&mut self) -> Result<Outcome> {
        self.run_workload(self.workload)
    }

    fn run_workload(&mut self, workload: &Workload) -> Result<Outcome> {
        let run = Run { workload, window: &self.window, start: Instant::now() };
        let lockstep = run.workload.in_flight == Some(1) && run.workload.rate.is_none();
        let (latency_ns, elapsed) = match (&mut self.publishers[..], &mut self.receivers[..]) {
            (publisher @ [_], [receiver]) if lockstep => {
                run.in_lockstep(publisher, &mut **receiver)?
            }
            (publishers, receivers) => run.in_threads(publishers, receivers)?,
        };
        let (published, delivered) = (self.window.published(), self.window.delivered());
        ensure!(delivered > 0, "nothing was delivered: run for longer");
        Ok(Outcome { published, delivered, elapsed, latency_ns })
    }
}

#[derive(Clone, Copy)]
struct Run<'a> {
    workload: &'a Workload,
    window: &'a Window,
    start: Instant,
}

impl Run<'_> {
    /// One thread sends and then receives, so that no hand-over of its own adds to the latency.
    fn in_lockstep(
        self,
        publisher: &mut [Box<dyn Publisher>],
        receiver: &mut dyn Receiver,
    ) -> Result<(Histogram<u64>, Duration)> {
        let mut sending = Sending::new(self, publisher, 0);
        let mut receiving = Receiving::new(self, receiver, 0)?;
        while sending.sent == 0 || self.start.elapsed() < self.workload.duration {
            sending.send_burst(None)?;
            let sent_at = Instant::now();
            while receiving.receive_batch()? == 0 {
                ensure!(sent_at.elapsed() < PATIENCE, "a message was lost");
            }
        }
        self.window.wait_until_within(0)?;
        Ok((receiving.latency_ns, self.start.elapsed()))
    }

    fn in_threads(
        self,
        publishers: &mut [Box<dyn Publisher>],
        receivers: &mut [Box<dyn Receiver>],
    ) -> Result<(Histogram<u64>, Duration)> {
        // Publishers that take turns anyway need few threads, and more would starve the broker.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = match self.workload {
            Workload { rate: Some(_), .. } => cores.div_ceil(2),
            Workload { one_at_a_time: true, .. } => 2 * cores,
            _ => PUBLISHING_THREADS_MAX,
        };
        let share = publishers.len().div_ceil(threads);
        thread::scope(|scope| {
            let mut first = 0;
            let receiving = receivers.iter_mut().map(|receiver| {
                let at = first;
                first += receiver.subscribers();
                self.spawn(scope, move || Receiving::new(self, &mut **receiver, at)?.run())
            });
            let receiving: Vec<_> = receiving.collect();
            let sending = publishers.chunks_mut(share).enumerate().map(|(index, some)| {
                self.spawn(scope, move || Sending::new(self, some, index * share).run())
            });
            let sent = sending
                .collect::<Vec<_>>()
                .into_iter()
                .map(|thread| join(thread?)?)
                .fold(Ok(()), Result::and);
            let drained = sent.and_then(|()| self.window.wait_until_within(0));
            let elapsed = self.start.elapsed();
            self.window.end();
            let mut latency_ns = Histogram::new(3)?;
            for thread in receiving {
                latency_ns.add(join(thread?)??)?;
            }
            drained.map(|()| (latency_ns, elapsed))
        })
    }

    /// A thread whose failure ends the run.
    fn spawn<'scope, T: Send + 'scope>(
        self,
        scope: &'scope thread::Scope<'scope, '_>,
        work: impl FnOnce() -> Result<T> + Send + 'scope,
    ) -> std::io::Result<ScopedJoinHandle<'scope, Result<T>>>
    where
        Self: 'scope,
    {
        let work = move || work().inspect_err(|_| self.window.end());
        thread::Builder::new().spawn_scoped(scope, work).inspect_err(|_| self.window.end())
    }

    #[inline]
    fn now_ns(self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }
}

/// One thread's publishers, which take turns.
struct Sending<'a> {
    run: Run<'a>,
    publishers: &'a mut [Box<dyn Publisher>],
    first: usize,
    turn: usize,
    sent: u64,
    /// By publisher, then by lane.
    numbers: Vec<u32>,
    uncounted: Vec<u64>,
    random: fastrand::Rng,
}

impl<'a> Sending<'a> {
    fn new(run: Run<'a>, publishers: &'a mut [Box<dyn Publisher>], first: usize) -> Self {
        let lanes = run.workload.lanes();
        let (numbers, uncounted) = (vec![0; publishers.len() * lanes], vec![0; lanes]);
        let random = fastrand::Rng::with_seed(first as u64);
        Sending { run, publishers, first, turn: 0, sent: 0, numbers, uncounted, random }
    }

    fn run(mut self) -> Result<()> {
        let Run { workload, window, start } = self.run;
        let share = self.publishers.len() as f64 / workload.publishers as f64;
        let headroom = workload.burst().div_ceil(workload.lanes() as u64);
        while !window.has_ended() {
            let due = workload.rate.map(|rate| self.sent as f64 / (f64::from(rate) * share));
            let due = due.map(Duration::from_secs_f64);
            // On a busy machine a short run can be over before this thread has started.
            if self.sent > 0 && due.unwrap_or_default().max(start.elapsed()) >= workload.duration {
                break;
            }
            if let Some(early) = due.and_then(|due| due.checked_sub(start.elapsed())) {
                thread::sleep(early);
            }
            if let Some(in_flight) = workload.in_flight {
                window.wait_until_within(in_flight.saturating_sub(headroom))?;
            }
            self.send_burst(due)?;
        }
        Ok(())
    }

    /// At a fixed rate, latency counts from when a message was `due`. A stall then shows in every
    /// message that it delayed, and not just in the one that met it.
    fn send_burst(&mut self, due: Option<Duration>) -> Result<()> {
        let workload = self.run.workload;
        let (burst, lanes) = (workload.burst(), workload.lanes());
        let publisher = &mut self.publishers[self.turn];
        for _ in 0..burst {
            let topic = if workload.topics > 1 { self.random.usize(..workload.topics) } else { 0 };
            let lane = if lanes > 1 { topic % lanes } else { 0 };
            let sent_ns = match due {
                Some(due) => (due.as_nanos() as u64).max(1),
                None if burst == 1 || self.sent.is_multiple_of(TIMED_ONE_IN) => {
                    self.run.now_ns().max(1)
                }
                None => 0,
            };
            let next = &mut self.numbers[self.turn * lanes + lane];
            let number = std::mem::replace(next, next.wrapping_add(1));
            let stamp = Stamp { publisher: (self.first + self.turn) as u32, number, sent_ns };
            publisher.publish(topic, stamp.to_bytes())?;
            self.uncounted[lane] += 1;
            self.sent += 1;
        }
        publisher.push()?;
        self.run.window.add_sent(&mut self.uncounted);
        self.turn = (self.turn + 1) % self.publishers.len();
        Ok(())
    }
}

/// One thread's subscribers.
struct Receiving<'a> {
    run: Run<'a>,
    receiver: &'a mut dyn Receiver,
    first: usize,
    checkers: Vec<Checker>,
    uncounted: Vec<u64>,
    latency_ns: Histogram<u64>,
}

impl<'a> Receiving<'a> {
    fn new(run: Run<'a>, receiver: &'a mut dyn Receiver, first: usize) -> Result<Self> {
        let uncounted = vec![0; receiver.subscribers()];
        let checker = |_| Checker::new(run.workload.publishers, run.workload.size);
        let checkers = uncounted.iter().map(checker).collect();
        Ok(Receiving { run, receiver, first, checkers, uncounted, latency_ns: Histogram::new(3)? })
    }

    fn run(mut self) -> Result<Histogram<u64>> {
        // The look after the end finds a repeat of the very last message.
        while self.receive_batch()? > 0 || !self.run.window.has_ended() {}
        Ok(self.latency_ns)
    }

    fn receive_batch(&mut self) -> Result<u64> {
        let mut count = 0;
        self.receiver.receive(&mut |subscriber, body| {
            let stamp = self.checkers[subscriber].check(body)?;
            if stamp.sent_ns != 0 {
                self.latency_ns.record(self.run.now_ns().saturating_sub(stamp.sent_ns))?;
            }
            self.uncounted[subscriber] += 1;
            count += 1;
            Ok(())
        })?;
        self.run.window.add_received(self.first, &mut self.uncounted);
        Ok(count)
    }
}

#[cfg(test)]
mod tests;
