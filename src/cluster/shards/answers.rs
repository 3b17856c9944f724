//! How a node answers the calls of other nodes. Most are for one of its replicas.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use super::host::Host;
use super::{governing, joining};
use crate::cluster::mesh::NodeId;
use crate::cluster::wire::{AWAIT_TIME_MAX, Call, Group, Reply, Report, Verb, failed};
use crate::refusal::Refusal;

type Answering = BoxFuture<'static, Result<Reply, Refusal>>;

/// Reports and proposals are taken before this returns, and so in order.
pub(super) fn answer(host: Arc<Host>, from: NodeId, body: Bytes) -> Answering {
    let called = Call::decode(body).map_err(failed);
    let answering = called.and_then(|(call, rest)| dispatch(host, from, call, rest));
    answering.unwrap_or_else(|why| ready(Err(why)).boxed())
}

fn dispatch(host: Arc<Host>, from: NodeId, call: Call, rest: Bytes) -> Result<Answering, Refusal> {
    let at_once = |reply| Ok(ready(Ok(reply)).boxed());
    match call.verb {
        Verb::Report => return at_once(take_report(&host, from, call.report)),
        Verb::Invite => {
            host.inviter.send_replace(Some(call.name));
            return at_once(Reply::default());
        }
        Verb::Await => return Ok(catch_up_or_doubt(host, call.index).boxed()),
        _ => {}
    }
    let replica = host.replica(call.group)?;
    if call.replica != 0 && call.replica != replica.id {
        return Err(failed(format!("that replica of {} is gone", call.group)));
    }
    Ok(match call.verb {
        Verb::Join => {
            async move { joining::admit(&host, &replica, call.node, call.name).await }.boxed()
        }
        Verb::Remove => async move { governing::remove(&host, &replica, &call.name).await }.boxed(),
        Verb::HandOver if call.node == replica.id && host.stopping.load(Relaxed) => {
            return Err(failed("this node is stopping"));
        }
        // The board stands in for the leader's lease, which heartbeats would keep up.
        Verb::PreVote | Verb::Vote if !call.handed_over => {
            if host.board.lock().is_led(call.group, replica.standing().ballot) {
                return Err(failed("the group has a leader"));
            }
            replica.answer(Call { handed_over: true, ..call }, rest)
        }
        _ => replica.answer(call, rest),
    })
}

/// After this, the node either routes by the root's entry at `index`, or knows that it may not.
async fn catch_up_or_doubt(host: Arc<Host>, index: u64) -> Result<Reply, Refusal> {
    let accepted = match host.replica(Group::ROOT) {
        Ok(root) => root.reaches(index, AWAIT_TIME_MAX).await,
        Err(_) => false,
    };
    if !accepted {
        host.observer.lag();
    }
    Ok(Reply { accepted, ..Reply::default() })
}

/// A call with no report asks for one.
fn take_report(host: &Host, from: NodeId, report: Option<Report>) -> Reply {
    let Some(report) = report else {
        return Reply { report: Some(host.report()), ..Reply::default() };
    };
    host.note(from, report);
    let roster = host.replica(Group::ROOT).ok().and_then(|root| root.view.applied().1);
    Reply { roster: roster.filter(|roster| !roster.members.has(from)), ..Reply::default() }
}
