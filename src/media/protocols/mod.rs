//! One folder for each protocol, and one line for each in [`PROTOCOLS`].

mod hls;
pub mod http;
pub mod rtmp;
mod rtsp;
pub(super) mod srt;
mod udp;

use futures_util::future::BoxFuture;

use super::context::Context;
use super::fault::Fault;
use super::gstreamer::Required;
use super::output::Link;
use super::source::Reader;
use crate::stream::{Address, LiveSource, Role, Scheme, Target, UrlParts};

const PROTOCOLS: &[Protocol] = &[http::PROTOCOL, rtmp::PROTOCOL, rtsp::PROTOCOL, srt::PROTOCOL, udp::PROTOCOL];

struct Protocol {
    schemes: &'static [Scheme],
    read: Option<Read>,
    write: Option<Write>,
    /// What it needs of GStreamer beyond the core.
    to_read: &'static [Required],
    to_write: &'static [Required],
}

type Read = for<'a> fn(&'a LiveSource, UrlParts<'a>, &'a Context) -> BoxFuture<'a, Result<Reader, Fault>>;
/// Returns once the link is closed or stopped.
type Write = for<'a> fn(&'a Target, UrlParts<'a>, &'a Link, &'a Context) -> BoxFuture<'a, Result<(), Fault>>;

pub async fn read(source: &LiveSource, context: &Context) -> Result<Reader, Fault> {
    let url = source.url.parts().map_err(Fault::fatal)?;
    let read = of(url.scheme).and_then(|protocol| protocol.read);
    read.ok_or_else(|| Fault::fatal(format!("{}:// cannot be a source", url.scheme)))?(source, url, context).await
}

pub async fn write(target: &Target, link: &Link, context: &Context) -> Result<(), Fault> {
    let url = target.url.parts().map_err(Fault::fatal)?;
    let write = of(url.scheme).and_then(|protocol| protocol.write);
    write.ok_or_else(|| Fault::fatal(format!("{}:// cannot be a target", url.scheme)))?(target, url, link, context)
        .await
}

pub fn required_elements() -> impl Iterator<Item = &'static Required> {
    PROTOCOLS.iter().flat_map(|protocol| protocol.to_read.iter().chain(protocol.to_write))
}

pub fn required_for(role: Role, address: &Address) -> &'static [Required] {
    match (address.parts().ok().and_then(|url| of(url.scheme)), role) {
        (Some(protocol), Role::Source) => protocol.to_read,
        (Some(protocol), Role::Target) => protocol.to_write,
        (None, _) => &[],
    }
}

fn of(scheme: Scheme) -> Option<&'static Protocol> {
    PROTOCOLS.iter().find(|protocol| protocol.schemes.contains(&scheme))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_may_name_exactly_the_schemes_that_are_registered() {
        let registered = |can: fn(&Protocol) -> bool| -> Vec<_> {
            Scheme::ALL.iter().copied().filter(|scheme| of(*scheme).is_some_and(can)).collect()
        };
        assert_eq!(registered(|protocol| protocol.read.is_some()), Scheme::usable_as(Role::Source));
        assert_eq!(registered(|protocol| protocol.write.is_some()), Scheme::usable_as(Role::Target));
    }
}
