//! Three processes of one product that form a cluster on loopback.

use std::marker::PhantomData;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::server::{Product, Server};

pub(super) const NODES: usize = 3;
pub(super) const IN_FLIGHT: usize = 256;
/// A cluster that takes longer to form, to heal or to confirm a publish fails the run.
pub(super) const RECOVERY_TIME_MAX: Duration = Duration::from_secs(60);
/// How long a node may take to say who leads.
pub(super) const ANSWER_TIME_MAX: Duration = Duration::from_secs(1);

const HEALTH_INTERVAL: Duration = Duration::from_millis(50);

/// A client's connection to one node. A node's name is its port for other nodes.
pub(super) trait Link: Sized + Send {
    const PRODUCT: Product;

    fn configuration(name: u16, names: [u16; NODES]) -> String;

    /// Confirmed publishes per second through the node at `address`.
    fn load(address: SocketAddr, duration: Duration) -> Result<f64>;

    fn connect(address: SocketAddr) -> Result<Self>;

    /// Sets up what a new cluster needs before it stores.
    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    fn view(&mut self) -> Result<View>;

    /// Returns once a message that was first sent in this call is confirmed as stored.
    fn publish(&mut self) -> Result<()>;
}

/// The cluster as one node sees it.
pub(super) struct View {
    pub(super) leader: Option<u16>,
    /// Those that vote and have all that the leader has. Only the leader need know.
    pub(super) current_followers: usize,
}

pub(super) struct Nodes<L> {
    names: [u16; NODES],
    servers: Vec<Server>,
    link: PhantomData<L>,
}

impl<L: Link> Nodes<L> {
    pub(super) fn start() -> Result<Nodes<L>> {
        let names = free_ports()?;
        let start = |&name| Server::start_on_disk(L::PRODUCT, &L::configuration(name, names));
        let servers = names.iter().map(start).collect::<Result<_>>()?;
        let nodes = Nodes::<L> { names, servers, link: PhantomData };
        eventually(|| nodes.connect(0)?.prepare()).context("the cluster did not form")?;
        Ok(nodes)
    }

    /// Waits until all nodes name one leader and have caught up with it. Returns its index.
    pub(super) fn await_health(&self) -> Result<usize> {
        eventually(|| self.healthy_leader()).context("the cluster did not become healthy")
    }

    pub(super) fn connect(&self, node: usize) -> Result<L> {
        L::connect(self.address(node))
    }

    pub(super) fn name(&self, node: usize) -> u16 {
        self.names[node]
    }

    pub(super) fn address(&self, node: usize) -> SocketAddr {
        self.servers[node].address
    }

    pub(super) fn server(&mut self, node: usize) -> &mut Server {
        &mut self.servers[node]
    }

    fn healthy_leader(&self) -> Result<usize> {
        let views = (0..NODES).map(|node| self.connect(node)?.view());
        let views = views.collect::<Result<Vec<_>>>()?;
        let named: Vec<_> = views.iter().map(|view| view.leader).collect();
        let agreed = |&name: &u16| named.iter().all(|&leader| leader == Some(name));
        let leader = self.names.iter().position(agreed);
        let leader = leader.with_context(|| format!("its nodes name the leaders {named:?}"))?;
        let current = views[leader].current_followers;
        ensure!(current == NODES - 1, "{current} of its followers have caught up");
        Ok(leader)
    }
}

/// All are held at once, so that they differ.
pub(super) fn free_ports<const COUNT: usize>() -> Result<[u16; COUNT]> {
    let (mut ports, mut held) = ([0; COUNT], Vec::new());
    for port in &mut ports {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}

pub(super) fn eventually<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < RECOVERY_TIME_MAX => std::thread::sleep(HEALTH_INTERVAL),
            outcome => return outcome,
        }
    }
}
