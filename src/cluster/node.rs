//! Starts and stops a node's parts, on a runtime of their own.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use tokio::runtime::{self, Runtime};

use super::mesh::{self, Mesh};
use super::shards::{Founding, Shards};
use super::view::Viewer;
use crate::config::Config;
use crate::driver::Driver;
use crate::engine::Relay;
use crate::error::Error;
use crate::store::{Backend, Recovered, Settings};

/// One may wait for the engine's lock while the other answers heartbeats.
const WORKERS: usize = 2;
const THREAD_NAME: &str = "niobus-cluster";

pub(crate) struct Node {
    local_addr: SocketAddr,
    shards: Arc<Shards>,
    mesh: Mesh,
    runtime: Option<Runtime>,
}

impl Node {
    /// Listens on `listen` and opens the store. `clients` is where the broker listens.
    pub(crate) fn open(
        config: &Config,
        listen: &str,
        clients: SocketAddr,
        store: (&Path, Settings),
    ) -> Result<(Node, Recovered), Error> {
        let listener = TcpListener::bind(listen)
            .map_err(|cause| Error::Listen { address: listen.into(), cause })?;
        let local_addr = listener.local_addr()?;
        let settings = mesh_settings(config, listener, clients)?;
        let founding = config
            .join
            .clone()
            .map_or(Founding::Bootstrap { shards: config.shards }, Founding::Join);
        let (shards, recovered) =
            Shards::open(store, founding, &settings.address, config.rebuild_after)
                .map_err(Error::store)?;
        let mesh = Mesh::new(shards.id(), settings).map_err(Error::config)?;
        Ok((Node { local_addr, shards, mesh, runtime: None }, recovered))
    }

    /// Whatever would stop a node that listens on `bound`, found before its store is touched.
    pub(crate) fn check(config: &Config, bound: SocketAddr) -> Result<(), Error> {
        address_and_secret(config, bound)?;
        tls_files(config).map_or(Ok(()), |files| files.check().map_err(Error::config))
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    pub(crate) fn store(&self) -> Arc<dyn Backend> {
        self.shards.clone()
    }

    /// Comes before the store's start, and before the first client.
    pub(crate) fn start(&mut self, driver: &Arc<Driver>) -> Result<(), Error> {
        let mut builder = runtime::Builder::new_multi_thread();
        builder.worker_threads(WORKERS).thread_name(THREAD_NAME).enable_all();
        let runtime = self.runtime.insert(builder.build()?).handle();
        let mesh = self.mesh.clone();
        let send = move |Relay { to, epoch, lane, parts }| mesh.send(to, epoch, lane, parts);
        driver.federate(self.mesh.me(), Box::new(send));
        let viewer = Arc::new(Viewer::new(driver, &self.shards));
        mesh::Listener::topology(&*viewer, &self.mesh.topology());
        self.mesh.listen(viewer.clone());
        self.shards.attach(&self.mesh, runtime.clone(), viewer);
        Ok(self.mesh.start(runtime)?)
    }

    /// Lets other nodes lead what this one does.
    pub(crate) fn hand_over(&self) {
        self.shards.hand_over();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // On a thread of its own, as the caller may be inside another runtime.
        let runtime = self.runtime.take();
        let stopping = thread::Builder::new().name(THREAD_NAME.into()).spawn(|| drop(runtime));
        if !stopping.is_ok_and(|thread| thread.join().is_ok()) {
            log::error!("the cluster's threads did not stop cleanly");
        }
    }
}

fn mesh_settings(
    config: &Config,
    listener: TcpListener,
    clients: SocketAddr,
) -> Result<mesh::Settings, Error> {
    let (address, secret) = address_and_secret(config, listener.local_addr()?)?;
    let client_address =
        config.advertise.clone().unwrap_or_else(|| match address.rsplit_once(':') {
            Some((host, _)) if clients.ip().is_unspecified() => {
                format!("{host}:{}", clients.port())
            }
            _ => clients.to_string(),
        });
    Ok(mesh::Settings { listener, address, client_address, secret, tls: tls_files(config) })
}

fn address_and_secret(config: &Config, bound: SocketAddr) -> Result<(String, String), Error> {
    let fail = |text: &str| Err(Error::config(format!("`cluster_listen` is {bound}, {text}")));
    let address = match &config.cluster_advertise {
        Some(address) => address.clone(),
        None if bound.ip().is_unspecified() => {
            return fail("which other nodes cannot dial: set `cluster_advertise`");
        }
        None => bound.to_string(),
    };
    let secret = match &config.cluster_secret {
        Some(secret) => secret.0.clone(),
        None if bound.ip().is_loopback() => String::new(),
        None => return fail("beyond loopback: give every node the same `cluster_secret`"),
    };
    Ok((address, secret))
}

fn tls_files(config: &Config) -> Option<mesh::Tls> {
    Some(mesh::Tls {
        cert: config.cluster_tls_cert.clone()?,
        key: config.cluster_tls_key.clone()?,
        ca: config.cluster_tls_ca.clone()?,
    })
}
