//! SHOUTcast servers, which answer `ICY 200 OK` where HTTP has its status line. No HTTP client takes that.

use std::error::Error;

use reqwest::header::HeaderMap;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio_util::io::ReaderStream;
use url::{Position, Url};

use super::{Network, USER_AGENT};

const MAX_HEAD_BYTES: u64 = 16 << 10;

/// Whether a request failed because the answer was not HTTP.
pub(crate) fn is_not_http(error: &reqwest::Error) -> bool {
    let mut causes = std::iter::successors(Some(error as &(dyn Error + 'static)), |error| (*error).source());
    causes.any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse))
}

impl Network {
    /// The answer's own headers only describe the station, and are left out.
    pub(crate) async fn get_icy(&self, url: &Url, headers: &HeaderMap) -> Result<reqwest::Response, Box<dyn Error>> {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let mut socket = self.open(host, url.port_or_known_default().unwrap_or(80), url.scheme() == "https").await?;
        let (path, authority) =
            (&url[Position::BeforePath..Position::AfterQuery], &url[Position::BeforeHost..Position::AfterPort]);
        let mut request = format!("GET {path} HTTP/1.0\r\nhost: {authority}\r\n").into_bytes();
        if !headers.contains_key("user-agent") {
            request.extend(format!("user-agent: {USER_AGENT}\r\n").bytes());
        }
        for (name, value) in headers {
            request.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        socket.write_all(&request).await?;
        socket.flush().await?;

        let (mut head, mut line) = (BufReader::new(socket).take(MAX_HEAD_BYTES), Vec::new());
        head.read_until(b'\n', &mut line).await?;
        let code = line.strip_prefix(b"ICY ").and_then(|rest| rest.get(..3)).ok_or("it does not speak HTTP")?;
        let response = hyper::Response::builder().status(reqwest::StatusCode::from_bytes(code)?);
        while !line.trim_ascii().is_empty() {
            line.clear();
            head.read_until(b'\n', &mut line).await?;
        }
        Ok(response.body(reqwest::Body::wrap_stream(ReaderStream::new(head.into_inner())))?.into())
    }
}
