//! What all requests share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use niobus_codec::Admin;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::failure::Failure;
use super::tickets::Tickets;
use crate::access::Principal;
use crate::driver::Driver;
use crate::refusal::Refusal;

/// A further tail is refused.
pub(super) const TAILS_MAX: usize = 8;
/// Further calls to the broker wait their turn.
const CALLS_MAX: usize = 4;
const CALL_TIME_MAX: Duration = Duration::from_secs(10);

pub(super) struct Context {
    pub(super) driver: Arc<Driver>,
    pub(super) hosts: Vec<String>,
    /// Browsers share cookies between a host's ports, so it names the port.
    pub(super) cookie_name: String,
    pub(super) started: Instant,
    pub(super) shutting_down: AtomicBool,
    pub(super) tickets: Mutex<Tickets>,
    pub(super) tails: Arc<Semaphore>,
    calls: Arc<Semaphore>,
    /// Apart from calls, so that guessing passwords does not slow those who have logged in.
    checks: Arc<Semaphore>,
}

/// The other end of a request's connection.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) encrypted: bool,
}

impl Context {
    pub(super) fn new(driver: Arc<Driver>, hosts: Vec<String>, port: u16) -> Context {
        Context {
            driver,
            hosts,
            cookie_name: format!("niobus-{port}"),
            started: Instant::now(),
            shutting_down: AtomicBool::new(false),
            tickets: Mutex::default(),
            tails: Arc::new(Semaphore::new(TAILS_MAX)),
            calls: Arc::new(Semaphore::new(CALLS_MAX)),
            checks: Arc::new(Semaphore::new(1)),
        }
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Admin, &Driver) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let driver = self.driver.clone();
        aside(&self.calls, move || work(&Admin::new(driver.clone(), CALL_TIME_MAX), &driver))
            .await?
    }

    pub(super) async fn check_password(
        &self,
        user: String,
        password: String,
        peer: Peer,
    ) -> Result<Arc<Principal>, Failure> {
        let driver = self.driver.clone();
        let check = move || {
            let outcome = driver.gate.check(&user, &password, peer.address.ip());
            if let Err(Refusal { text, .. }) = &outcome {
                log::info!("refused a console login from {}: {text}", peer.address);
            }
            outcome
        };
        Ok(aside(&self.checks, check).await??)
    }
}

/// Runs blocking work off the runtime's thread. It keeps its turn even if the request is dropped.
async fn aside<T: Send + 'static>(
    turns: &Arc<Semaphore>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    let turn = turns.clone().acquire_owned().await.map_err(Failure::internal)?;
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work()
    });
    task.await.map_err(Failure::internal)
}
