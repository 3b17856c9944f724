//! An operator's calls as JSON.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Json};
use niobus_codec::{Admin, AdminError, Code, DeadLetter, DurableInfo, Position};
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::failure::Failure;
use super::login::Operator;
use crate::driver::Driver;
use crate::stats::Stats;

type Shared = State<Arc<Context>>;
type Body<T> = Result<Json<T>, JsonRejection>;

/// The broker's figures at one moment.
#[derive(Debug, Serialize)]
pub(super) struct Overview {
    #[serde(flatten)]
    pub(super) stats: Stats,
    pub(super) uptime_ms: u64,
    pub(super) version: &'static str,
    pub(super) queued_bytes: u64,
    backlog: u64,
    #[serde(skip)]
    pub(super) durables: Vec<DurableInfo>,
}

#[derive(Deserialize)]
pub(super) struct DeadPage {
    durable: String,
    after: Option<u64>,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

/// A misspelt `position` must not mean all of them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DeadChoice {
    durable: String,
    position: Option<u64>,
}

#[derive(Serialize)]
struct Done {
    warning: Option<String>,
}

pub(super) async fn overview(context: &Context) -> Result<Overview, Failure> {
    let started = context.started;
    let gather = move |admin: &Admin, driver: &Driver| {
        let durables = admin.durables()?;
        Ok(Overview {
            queued_bytes: admin.clients()?.iter().map(|client| client.queued_bytes).sum(),
            backlog: durables.iter().map(|durable| durable.backlog).sum(),
            stats: driver.stats(),
            uptime_ms: started.elapsed().as_millis() as u64,
            version: env!("CARGO_PKG_VERSION"),
            durables,
        })
    };
    context.call(gather).await
}

pub(super) async fn stats(State(context): Shared) -> Result<Json<Overview>, Failure> {
    overview(&context).await.map(Json)
}

pub(super) fn listing<T: Serialize + 'static>(
    list: fn(&Admin) -> Result<Vec<T>, AdminError>,
) -> MethodRouter<Arc<Context>> {
    get(move |State(context): Shared| async move {
        context.call(move |admin, _| Ok(Json(list(admin)?).into_response())).await
    })
}

pub(super) async fn dead_letters(
    State(context): Shared,
    Extension(Operator { principal, .. }): Extension<Operator>,
    query: Result<Query<DeadPage>, QueryRejection>,
) -> Result<Json<Vec<DeadLetter>>, Failure> {
    let Query(DeadPage { durable: name, after }) = query?;
    let read = move |admin: &Admin, _: &Driver| {
        let durable = admin.durables()?.into_iter().find(|durable| durable.name == name);
        let unknown = || Failure::coded(Code::NotFound, format!("no durable is named {name:?}"));
        let pattern = durable.ok_or_else(unknown)?.pattern;
        // A dead letter shows part of its message.
        if !principal.permissions.may_subscribe(&pattern) {
            let text = format!("the user {:?} may not subscribe to {pattern}", principal.user);
            return Err(Failure::coded(Code::NotAllowed, text));
        }
        Ok(admin.dead_letters(&name, after.map(Position::from))?)
    };
    context.call(read).await.map(Json)
}

pub(super) fn on_client(
    verb: &'static str,
    act: fn(&Admin, &str) -> Result<Option<String>, AdminError>,
) -> MethodRouter<Arc<Context>> {
    post(
        move |State(context): Shared, operator: Extension<Operator>, body: Body<Named>| async move {
            let Json(Named { name }) = body?;
            log::info!("console user {:?} asks to {verb} {name:?}", operator.principal.user);
            context.call(move |admin, _| Ok(Json(Done { warning: act(admin, &name)? }))).await
        },
    )
}

pub(super) fn on_dead_letters(
    verb: &'static str,
    act: fn(&Admin, &str, Option<Position>) -> Result<(), AdminError>,
) -> MethodRouter<Arc<Context>> {
    post(
        move |State(context): Shared, by: Extension<Operator>, body: Body<DeadChoice>| async move {
            let Json(DeadChoice { durable, position: only }) = body?;
            let only = only.map(Position::from);
            let user = &by.principal.user;
            log::info!("console user {user:?} asks to {verb} dead letters of {durable:?}");
            context.call(move |admin, _| Ok(act(admin, &durable, only)?)).await?;
            Ok::<_, Failure>(Json(Done { warning: None }))
        },
    )
}
