//! Who is asking: by cookie, or by Basic authentication.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use base64::prelude::{BASE64_STANDARD, Engine};
use niobus_codec::Code;
use serde::Deserialize;
use serde_json::{Value, json};

use super::context::{Context, Peer};
use super::failure::Failure;
use super::tickets::{LIFETIME, Ticket};
use crate::access::Principal;

/// An admin who has made a request.
#[derive(Clone)]
pub(super) struct Operator {
    pub(super) principal: Arc<Principal>,
    ticket: Option<Ticket>,
}

#[derive(Deserialize)]
pub(super) struct Credentials {
    user: String,
    password: String,
}

impl Operator {
    /// The same operator under the present settings, unless a reload or a logout has ended that.
    pub(super) fn renew(&self, context: &Context) -> Result<Operator, Failure> {
        let holds = |ticket| context.tickets.lock().holder(ticket, Instant::now()).is_some();
        let principal = context.driver.gate.access().renew(&self.principal);
        let principal = principal.filter(|_| self.ticket.is_none_or(holds));
        let principal = principal.ok_or_else(login_needed)?;
        if !principal.permissions.admin {
            let text = format!("the user {:?} is not an admin", principal.user);
            return Err(Failure::coded(Code::NotAllowed, text));
        }
        Ok(Operator { principal, ticket: self.ticket })
    }
}

/// Passes on only an admin's request, with its [`Operator`].
pub(super) async fn admit(
    State(context): State<Arc<Context>>,
    Extension(peer): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    match identify(&context, request.headers(), peer).await {
        Ok(operator) => {
            request.extensions_mut().insert(operator);
            next.run(request).await
        }
        // Under /api a challenge would make the browser cover the page with its own dialog.
        Err(why)
            if why.status == StatusCode::UNAUTHORIZED && request.uri().path() == "/metrics" =>
        {
            let challenge = HeaderValue::from_static("Basic realm=\"niobus\", charset=\"UTF-8\"");
            ([(header::WWW_AUTHENTICATE, challenge)], why).into_response()
        }
        Err(why) => why.into_response(),
    }
}

pub(super) async fn session(
    State(context): State<Arc<Context>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Json<Value> {
    describe(&context, identify(&context, &headers, peer).await.ok().as_ref())
}

pub(super) async fn log_in(
    State(context): State<Arc<Context>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    body: Result<Json<Credentials>, JsonRejection>,
) -> Result<Response, Failure> {
    // The parser's own text could repeat the password.
    let Json(Credentials { user, password }) =
        body.map_err(|why| Failure::new(why.status(), "send `user` and `password` as JSON text"))?;
    let principal = context.check_password(user, password, peer).await?;
    let operator = Operator { principal, ticket: None }.renew(&context)?;
    let mut random = [0; 16];
    getrandom::fill(&mut random).map_err(Failure::internal)?;
    let ticket = Ticket::from_be_bytes(random);
    context.tickets.lock().add(ticket, operator.principal.clone(), Instant::now());
    // A proxy may have taken the encryption off.
    let secure = peer.encrypted
        || headers.get(header::ORIGIN).is_some_and(|it| it.as_bytes().starts_with(b"https:"));
    let mut cookie = cookie(&context, &format!("{ticket:032x}"), LIFETIME.as_secs());
    cookie.extend(secure.then_some("; Secure"));
    Ok(([(header::SET_COOKIE, cookie)], describe(&context, Some(&operator))).into_response())
}

pub(super) async fn log_out(State(context): State<Arc<Context>>, headers: HeaderMap) -> Response {
    if let Some(ticket) = ticket_in(&headers, &context.cookie_name) {
        context.tickets.lock().remove(ticket);
    }
    ([(header::SET_COOKIE, cookie(&context, "", 0))], describe(&context, None)).into_response()
}

async fn identify(context: &Context, headers: &HeaderMap, peer: Peer) -> Result<Operator, Failure> {
    let by_cookie = ticket_in(headers, &context.cookie_name).and_then(|ticket| {
        let principal = context.tickets.lock().holder(ticket, Instant::now())?;
        Some(Operator { principal, ticket: Some(ticket) })
    });
    let operator = if context.driver.gate.access().is_open() {
        Operator { principal: Principal::anonymous(), ticket: None }
    } else if let Some(operator) = by_cookie {
        operator
    } else {
        let Credentials { user, password } = credentials_in(headers).ok_or_else(login_needed)?;
        Operator { principal: context.check_password(user, password, peer).await?, ticket: None }
    };
    operator.renew(context)
}

fn describe(context: &Context, operator: Option<&Operator>) -> Json<Value> {
    let user = operator.map(|operator| &operator.principal.user).filter(|user| !user.is_empty());
    Json(json!({ "login_required": !context.driver.gate.access().is_open(), "user": user }))
}

fn cookie(context: &Context, value: &str, seconds: u64) -> String {
    format!("{}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict", context.cookie_name)
}

fn ticket_in(headers: &HeaderMap, cookie_name: &str) -> Option<Ticket> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    lines.map(|line| String::from_utf8_lossy(line.as_bytes())).find_map(|line| {
        let mut cookies = line.split(';').filter_map(|cookie| cookie.trim().split_once('='));
        Ticket::from_str_radix(cookies.find(|(name, _)| *name == cookie_name)?.1, 16).ok()
    })
}

fn credentials_in(headers: &HeaderMap) -> Option<Credentials> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let both = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (user, password) = both.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(Credentials { user: user.into(), password: password.into() })
}

fn login_needed() -> Failure {
    Failure::coded(Code::BadCredentials, "log in as an admin")
}
