//! The two tasks of one connection: a reader and a writer.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::handshake::Connection;
use super::hub::{Hub, Port};
use super::routes::LinkId;
use super::wire::{self, BODY_BYTES_MAX, Frame};

/// The longest that a writer stays silent. Any bytes count as a sign of life.
const PING_INTERVAL: Duration = Duration::from_millis(50);
/// Counted one by one, so that a pause of this node, however long, is only one of them.
const SILENT_INTERVALS_MAX: u32 = 5;
const READ_BYTES: usize = 256 << 10;

/// Makes a link of `connection`, which lasts until it fails.
pub(super) fn open(hub: &Arc<Hub>, connection: Connection) -> io::Result<()> {
    let Connection { id, node, address, stream, input } = connection;
    let wake = Arc::new(Notify::new());
    hub.update(|state| {
        if !state.router.link_up(id, node) {
            return Err(io::Error::other("this node has too many links"));
        }
        state.ports.insert(id, Port { node, address: address.clone(), writer: wake.clone() });
        Ok(())
    })?;
    log::debug!("linked to node {address}");
    let (source, sink) = tokio::io::split(stream);
    // A task of its own, so that pings go on while the reader is held up by the layers above.
    let writer = tokio::spawn(write(hub.clone(), id, sink, wake));
    let hub = hub.clone();
    tokio::spawn(async move {
        // If the writer fails, the other end misses its pings and leaves, which ends this too.
        let Err(cause) = read(&hub, source, input).await;
        writer.abort();
        log::info!("lost a link to node {address}: {cause}");
        hub.update(|state| {
            state.ports.remove(&id);
            state.router.link_down(id);
        });
        hub.deliver().await;
    });
    Ok(())
}

async fn read(
    hub: &Arc<Hub>,
    mut source: impl AsyncRead + Unpin,
    mut input: BytesMut,
) -> io::Result<Infallible> {
    let mut frames = Vec::new();
    loop {
        while let Some(body) = wire::take_body(&mut input, BODY_BYTES_MAX)? {
            match Frame::decode(body)? {
                Frame::Ping => {}
                frame => frames.push(frame),
            }
        }
        if !frames.is_empty() {
            hub.update(|state| frames.drain(..).for_each(|frame| state.router.receive(frame)));
            hub.deliver().await;
        }
        if input.capacity() - input.len() < BODY_BYTES_MAX {
            input.reserve(READ_BYTES);
        }
        read_more(&mut source, &mut input).await?;
    }
}

async fn read_more(source: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> io::Result<()> {
    for _ in 0..SILENT_INTERVALS_MAX {
        match timeout(PING_INTERVAL, source.read_buf(input)).await {
            Ok(Ok(0)) => return Err(io::Error::other("it was closed")),
            Ok(result) => return result.map(drop),
            Err(_silent) => {}
        }
    }
    Err(io::Error::other("it fell silent"))
}

async fn write(hub: Arc<Hub>, id: LinkId, mut sink: impl AsyncWrite + Unpin, wake: Arc<Notify>) {
    let mut out = Vec::new();
    let mut ping_at = Instant::now() + PING_INTERVAL;
    loop {
        let mut frames = hub.state.lock().router.pull(id);
        if frames.is_empty() {
            if timeout_at(ping_at, wake.notified()).await.is_ok() {
                continue;
            }
            frames.push(Frame::Ping);
        }
        ping_at = Instant::now() + PING_INTERVAL;
        if let Err(error) = write_batch(&mut sink, &frames, &mut out).await {
            return log::debug!("cannot write to a node: {error}");
        }
    }
}

async fn write_batch(
    sink: &mut (impl AsyncWrite + Unpin),
    frames: &[Frame],
    out: &mut Vec<u8>,
) -> io::Result<()> {
    out.clear();
    frames.iter().try_for_each(|frame| frame.encode(out))?;
    sink.write_all(out).await?;
    sink.flush().await
}
