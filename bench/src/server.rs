//! A broker as a process of its own on loopback, and what that process uses.

mod product;

use std::fs;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use niobus_client::Options;
use tempfile::TempDir;

use crate::certificate::Certificate;
use crate::system::PATIENCE;
use crate::system::{Mqtt, Nats, Niobus, Raw, Redis, System};
pub(crate) use product::Product;

/// Dropping it ends the process and removes its files.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) product: Product,
    process: Child,
    folder: TempDir,
}

impl Server {
    /// Starts a product with `extra` lines of configuration, in a folder of its own.
    pub(crate) fn start(product: Product, extra: &str) -> Result<Server> {
        Server::start_in(&std::env::temp_dir(), product, extra)
    }

    /// Like `start`, for a product that stores: /tmp is often in memory, where a sync is free.
    pub(crate) fn start_on_disk(product: Product, extra: &str) -> Result<Server> {
        let parent = std::env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        Server::start_in(Path::new(&parent), product, extra)
    }

    /// Starts a product that requires TLS, with a way to drive it. `None` if there is no such way.
    pub(crate) fn start_with_tls(
        product: Product,
        certificate: &Certificate,
    ) -> Result<Option<(Server, Box<dyn System>)>> {
        let (cert, key) = (certificate.path(), certificate.key_path());
        Ok(match product {
            Product::Niobus => {
                let server =
                    Server::start(product, &format!("tls_cert = {cert:?}\ntls_key = {key:?}\n"))?;
                let system = Niobus::new(Options::from(server.address).tls_ca(cert));
                Some((server, Box::new(system)))
            }
            Product::Nats => {
                let files = format!("cert_file: {cert:?}, key_file: {key:?}");
                let server =
                    Server::start(product, &format!("tls {{ {files}, handshake_first: true }}\n"))?;
                let system = Raw::<Nats>::new(server.address).with_tls(certificate.trust()?);
                Some((server, Box::new(system)))
            }
            Product::Redis | Product::Mosquitto => None,
        })
    }

    fn start_in(parent: &Path, product: Product, extra: &str) -> Result<Server> {
        let folder = tempfile::Builder::new().prefix("niobus-bench-").tempdir_in(parent)?;
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        fs::write(
            folder.path().join("configuration"),
            product.configuration(address.port()) + extra,
        )?;
        let mut server =
            Server { address, product, process: product.spawn(folder.path())?, folder };
        server.await_listening()?;
        Ok(server)
    }

    /// Stops niobus cleanly, which it does when its input closes.
    pub(crate) fn stop(&mut self) -> Result<()> {
        drop(self.process.stdin.take());
        let start = Instant::now();
        while self.process.try_wait()?.is_none() {
            ensure!(start.elapsed() < PATIENCE, "the broker did not stop");
            std::thread::sleep(Duration::from_millis(5));
        }
        let log = fs::read_to_string(self.folder.path().join("log"))?;
        ensure!(self.process.wait()?.success(), "the broker failed as it stopped: {log}");
        Ok(())
    }

    pub(crate) fn kill(&mut self) -> io::Result<()> {
        self.process.kill().and_then(|()| self.process.wait()).map(drop)
    }

    /// After `stop` or `kill`, on the same address and files.
    pub(crate) fn start_again(&mut self) -> Result<()> {
        self.process = self.product.spawn(self.folder.path())?;
        self.await_listening()
    }

    fn await_listening(&mut self) -> Result<()> {
        let start = Instant::now();
        while TcpStream::connect(self.address).is_err() {
            ensure!(
                self.process.try_wait()?.is_none() && start.elapsed() < PATIENCE,
                "{} did not start: {}",
                self.product.name(),
                fs::read_to_string(self.folder.path().join("log"))?
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn system(&self) -> Box<dyn System> {
        match self.product {
            Product::Niobus => Box::new(Niobus::new(self.address.into())),
            Product::Nats => Box::new(Raw::<Nats>::new(self.address)),
            Product::Redis => Box::new(Raw::<Redis>::new(self.address)),
            Product::Mosquitto => Box::new(Raw::<Mqtt>::new(self.address)),
        }
    }

    /// Time on a processor so far, in user code and in the kernel, of all its threads.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.process.id()));
        let mut nanoseconds = 0;
        for task in tasks.context("measuring a process needs Linux")? {
            let times = fs::read_to_string(task?.path().join("schedstat"))?;
            nanoseconds += times.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// Coarser than `cpu_time`, but it keeps the time of threads that have ended.
    pub(crate) fn process_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.process.id()))?;
        let fields = stat.rsplit_once(") ").context("the server has ended")?.1.split(' ');
        let ticks = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
        // Linux counts these in hundredths of a second.
        Ok(Duration::from_millis(10 * ticks))
    }

    pub(crate) fn resident_kib(&self) -> Result<f64> {
        Ok(status_kib(self.id(), "VmRSS:")? as f64)
    }

    pub(crate) fn peak_resident_kib(&self) -> Result<f64> {
        Ok(status_kib(self.id(), "VmHWM:")? as f64)
    }
}

pub(crate) fn status_kib(process: u32, label: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"));
    let status = status.context("measuring a process needs Linux")?;
    let line = status.lines().find_map(|line| line.strip_prefix(label));
    Ok(line.context("the server has ended")?.trim_end_matches("kB").trim().parse()?)
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.kill() {
            eprintln!("cannot end {}: {error}", self.product.name());
        }
    }
}
