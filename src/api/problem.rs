//! Errors as RFC 9457 problem documents.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::error::Error;
use crate::input::Invalid;
use crate::metering::import::ImportError;

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    pub status: u16,
    /// What is wrong, and how to mend it.
    pub detail: String,
    /// The part of the request that is wrong, such as `targets[0].url`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { kind: "about:blank", title, status: status.as_u16(), detail: detail.to_string(), field: None }
    }

    pub fn is_store_outage(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => invalid.into(),
            Error::NotFound(_) => Self::new(StatusCode::NOT_FOUND, error),
            Error::Conflict(_) => Self::new(StatusCode::CONFLICT, error),
            Error::Forbidden(_) => Self::new(StatusCode::FORBIDDEN, error),
            Error::Stale => Self::new(StatusCode::PRECONDITION_FAILED, error),
            Error::Store(_) => {
                tracing::error!(cause = %error, "failed");
                Self::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the store is not answering, or its disk is full; try again shortly",
                )
            }
            Error::Internal(_) => {
                tracing::error!(cause = %error, "failed");
                Self::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    "something went wrong in the service; its log has the cause",
                )
            }
        }
    }
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        Self {
            field: Some(invalid.field.clone()).filter(|field| !field.is_empty()),
            ..Self::new(StatusCode::UNPROCESSABLE_ENTITY, invalid)
        }
    }
}

impl From<ImportError> for Problem {
    fn from(error: ImportError) -> Self {
        let is_conflict = matches!(error, ImportError::Conflict { .. });
        Self::new(if is_conflict { StatusCode::CONFLICT } else { StatusCode::UNPROCESSABLE_ENTITY }, error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        // What is not found is mostly a browser's or a scanner's guess.
        if status == StatusCode::NOT_FOUND {
            tracing::debug!(status = self.status, cause = self.detail, "refused");
        } else if status.is_client_error() {
            tracing::info!(status = self.status, cause = self.detail, "refused");
        }
        let challenge = (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, [(header::CONTENT_TYPE, "application/problem+json")], challenge, Json(self)).into_response()
    }
}
