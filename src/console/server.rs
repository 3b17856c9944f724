//! The console's thread, its listener and its connections.

use std::io;
use std::net::{self, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::{Extension, Router};
use futures_util::future;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio_rustls::TlsAcceptor;

use super::context::{Context, Peer};
use super::routes;
use crate::driver::Driver;
use crate::error::Error;

/// Further connections wait in the listener's backlog.
const CONNECTIONS_MAX: usize = 256;
/// For a request's headers, and for the idle time before them. Then the connection is closed.
const HEADER_TIME_MAX: Duration = Duration::from_secs(10);
const HEADER_BYTES_MAX: usize = 32 * 1024;
/// A peer that has stopped reading gives up its place after this long.
#[cfg(target_os = "linux")]
const UNREAD_TIME_MAX: Duration = Duration::from_secs(30);
/// After a failed accept, which usually means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(500);
const THREAD_NAME: &str = "niobus-console";

pub(crate) struct Console {
    context: Arc<Context>,
    /// Dropping it ends the thread.
    running: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Console {
    /// `hosts` are the names that it answers to, besides `localhost` and IP addresses.
    pub(crate) fn start(
        listener: net::TcpListener,
        hosts: Vec<String>,
        driver: Arc<Driver>,
    ) -> io::Result<Console> {
        listener.set_nonblocking(true)?;
        let context = Arc::new(Context::new(driver, hosts, listener.local_addr()?.port()));
        let (running, stopped) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let served = context.clone();
        // The runtime lives and dies on its thread, as the caller may be inside another runtime.
        let thread = thread::Builder::new().name(THREAD_NAME.into()).spawn(move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            let ran = builder.enable_all().thread_name("niobus-http-call").build();
            let ran = ran.and_then(|runtime| {
                runtime.block_on(async {
                    let accepting = pin!(accept(TcpListener::from_std(listener)?, served));
                    report.send(Ok(())).map_err(io::Error::other)?;
                    future::select(accepting, stopped).await;
                    Ok(())
                })
            });
            if let Err(unheard) = ran.or_else(|error| report.send(Err(error))) {
                log::error!("the console could not start: {:?}", unheard.0);
            }
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(Console { context, running, thread })
    }

    /// From now on `/readyz` fails.
    pub(crate) fn report_shutdown(&self) {
        self.context.shutting_down.store(true, Ordering::Relaxed);
    }

    /// Closes the listener and every connection, and waits for calls that are under way.
    pub(crate) fn stop(self) -> Result<(), Error> {
        drop(self.running);
        self.thread.join().map_err(|_| Error::Thread(THREAD_NAME.into()))
    }
}

async fn accept(listener: TcpListener, context: Arc<Context>) {
    let router = routes::router(context.clone());
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, address)) => {
                let (router, tls) = (router.clone(), context.driver.pools().tls());
                tokio::spawn(async move {
                    if let Err(error) = converse(stream, address, tls, router).await {
                        log::debug!("the HTTP connection from {address} ended: {error}");
                    }
                    drop(place);
                });
            }
            Err(error) => {
                log::warn!("the console cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn converse(
    stream: TcpStream,
    address: SocketAddr,
    tls: Option<Arc<ServerConfig>>,
    router: Router,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNREAD_TIME_MAX))?;
    let Some(tls) = tls else {
        return serve(stream, Peer { address, encrypted: false }, router).await;
    };
    let accepting = TlsAcceptor::from(tls).accept(stream);
    let stream = tokio::time::timeout(HEADER_TIME_MAX, accepting).await??;
    serve(stream, Peer { address, encrypted: true }, router).await
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    router: Router,
) -> io::Result<()> {
    let service = TowerToHyperService::new(router.layer(Extension(peer)));
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIME_MAX)
        .max_buf_size(HEADER_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}
