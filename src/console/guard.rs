//! What every request passes, so that another web page cannot drive the console.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::context::Context;
use super::failure::Failure;

/// From a request's headers to its answer's, which bounds a slow body too.
const REQUEST_TIME_MAX: Duration = Duration::from_secs(30);

const RESPONSE_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; \
         form-action 'self'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) async fn guard(
    State(context): State<Arc<Context>>,
    request: Request,
    next: Next,
) -> Response {
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the request took too long");
    let mut response = match check(&request, &context.hosts) {
        Ok(()) => tokio::time::timeout(REQUEST_TIME_MAX, next.run(request)).await.map_err(late),
        Err(failure) => Err(failure),
    }
    .into_response();
    for (name, value) in RESPONSE_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn check(request: &Request, hosts: &[String]) -> Result<(), Failure> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let forbidden = |text| Err(Failure::new(StatusCode::FORBIDDEN, text));
    // Some health checks send no Host. A browser always does.
    let host = header("host");
    if host.is_some_and(|host| !is_ours(host, hosts)) {
        return forbidden("the console does not answer to this name: add it to `http_hosts`");
    }
    let is_same = |origin: &str| {
        let origin = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        origin.zip(host).is_some_and(|(origin, host)| origin.eq_ignore_ascii_case(host))
    };
    // A GET from an image or a frame has no Origin.
    let embedded = request.uri().path().starts_with("/api/")
        && matches!(header("sec-fetch-site"), Some("cross-site" | "same-site"));
    if embedded || header("origin").is_some_and(|origin| !is_same(origin)) {
        return forbidden("requests from other web pages are refused");
    }
    let media_type = header("content-type").and_then(|value| value.split(';').next());
    let is_json = media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json"));
    if request.method() == Method::POST && !is_json {
        let text = "a POST needs `Content-Type: application/json`";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, text));
    }
    Ok(())
}

/// Any other name may be one that a stranger's DNS points here.
fn is_ours(host: &str, hosts: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || hosts
            .iter()
            .any(|ours| ours.eq_ignore_ascii_case(name) || ours.eq_ignore_ascii_case(host))
}
