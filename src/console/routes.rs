//! Every path, and who may use it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::routing::{MethodRouter, get, post};
use niobus_codec::{Admin, Code};

use super::context::Context;
use super::failure::Failure;
use super::{api, guard, login, metrics, tail};

/// A larger body is refused.
const BODY_BYTES_MAX: usize = 16 * 1024;

pub(super) fn router(context: Arc<Context>) -> Router {
    let for_admins = Router::new()
        .route("/metrics", get(metrics::metrics))
        .route("/api/stats", get(api::stats))
        .route("/api/clients", api::listing(Admin::clients))
        .route("/api/topics", api::listing(Admin::topics))
        .route("/api/groups", api::listing(Admin::groups))
        .route("/api/durables", api::listing(Admin::durables))
        .route("/api/cluster", api::listing(Admin::cluster))
        .route("/api/dead", get(api::dead_letters))
        .route("/api/drain", api::on_client("drain", Admin::drain))
        .route(
            "/api/resume",
            api::on_client("resume", |admin, name| admin.resume(name).map(|()| None)),
        )
        .route("/api/kick", api::on_client("kick", |admin, name| admin.kick(name).map(|()| None)))
        .route("/api/resend", api::on_dead_letters("resend", Admin::resend_dead))
        .route("/api/discard", api::on_dead_letters("discard", Admin::discard_dead))
        .route("/api/tail", get(tail::tail))
        .route_layer(from_fn_with_state(context.clone(), login::admit));
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/app.js", file("text/javascript; charset=utf-8", include_str!("page/app.js")))
        .route(
            "/placement.js",
            file("text/javascript; charset=utf-8", include_str!("page/placement.js")),
        )
        .route(
            "/topology.js",
            file("text/javascript; charset=utf-8", include_str!("page/topology.js")),
        )
        .route("/style.css", file("text/css; charset=utf-8", include_str!("page/style.css")))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/api/session", get(login::session))
        .route("/api/login", post(login::log_in))
        .route("/api/logout", post(login::log_out))
        .merge(for_admins)
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "there is no such path"))
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes another method")
        })
        .layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
        .layer(from_fn_with_state(context.clone(), guard::guard))
        .with_state(context)
}

fn file(media_type: &'static str, text: &'static str) -> MethodRouter<Arc<Context>> {
    get(move || async move { ([(header::CONTENT_TYPE, media_type)], text) })
}

async fn ready(State(context): State<Arc<Context>>) -> Result<&'static str, Failure> {
    match context.shutting_down.load(Ordering::Relaxed)
        || context.driver.with_engine(|engine| engine.is_closing())
    {
        true => Err(Failure::coded(Code::ShuttingDown, "the broker is shutting down")),
        false => Ok("ok\n"),
    }
}
