//! Telling whether the file at a URL is still the one that was fetched.

use reqwest::StatusCode;
use reqwest::header::{DATE, ETAG, HeaderName, IF_NONE_MATCH, LAST_MODIFIED};
use serde::{Deserialize, Serialize};

use super::Body;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::secret::Secret;
use crate::stream::{Address, Headers};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Version {
    tag: Option<String>,
    modified: Option<String>,
    length: Option<u64>,
}

impl Body {
    /// `None` unless the server gives something to tell versions apart by.
    pub fn version(&self) -> Option<Version> {
        let response = self.response()?;
        let header = |name: HeaderName| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
        let (tag, modified) = (header(ETAG), header(LAST_MODIFIED));
        // Times have whole seconds, and many servers make their tags of them. It may change again within this one.
        let is_settled = if modified.is_some() { modified != header(DATE) } else { tag.is_some() };
        is_settled.then(|| Version { tag, modified, length: self.web_length() })
    }

    /// `None` if it is still this version.
    pub async fn open_if_changed(
        address: &Address,
        headers: &Headers,
        known: &Version,
        context: &Context,
    ) -> Result<Option<Self>, Fault> {
        // Not `If-Modified-Since`, to which a file that has been replaced by an older one is unchanged.
        let mut headers = headers.clone();
        headers.extend(known.tag.iter().map(|tag| (IF_NONE_MATCH.to_string(), Secret::new(tag))));
        let body = Self::open_with(address, None, &headers, context).await?;
        let is_same = body.response().is_some_and(|response| response.status() == StatusCode::NOT_MODIFIED)
            || body.version().as_ref() == Some(known);
        Ok((!is_same).then_some(body))
    }
}
