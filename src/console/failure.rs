//! A request's failure, sent as `{"error": text}`.

use axum::Json;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use niobus_codec::{AdminError, Code};
use serde_json::json;

use crate::refusal::Refusal;

pub(super) struct Failure {
    pub(super) status: StatusCode,
    pub(super) text: String,
}

impl Failure {
    pub(super) fn new(status: StatusCode, text: impl ToString) -> Failure {
        Failure { status, text: text.to_string() }
    }

    pub(super) fn internal(cause: impl ToString) -> Failure {
        Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
    }

    pub(super) fn coded(code: Code, text: impl ToString) -> Failure {
        let status = match code {
            Code::BadCredentials => StatusCode::UNAUTHORIZED,
            Code::NotAllowed => StatusCode::FORBIDDEN,
            Code::NotFound | Code::NoStorage => StatusCode::NOT_FOUND,
            Code::Overloaded => StatusCode::TOO_MANY_REQUESTS,
            Code::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            code if code == Code::ShuttingDown || code.is_retryable() => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::BAD_REQUEST,
        };
        Failure::new(status, text)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "error": self.text }))).into_response()
    }
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Failure {
        Failure::coded(error.code, error.text)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Failure {
        Failure::coded(refusal.code, refusal.text)
    }
}

impl From<JsonRejection> for Failure {
    fn from(rejection: JsonRejection) -> Failure {
        Failure::new(rejection.status(), rejection.body_text())
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Failure {
        Failure::new(rejection.status(), rejection.body_text())
    }
}
