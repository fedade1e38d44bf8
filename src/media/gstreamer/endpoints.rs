//! Elements that open their own sockets. They are given addresses that the address rule has already passed.

use gst::prelude::*;

use super::element_with;
use crate::media::{Fault, blocking};
use crate::net::{Network, Reach};
use crate::secret::Secret;
use crate::stream::UrlParts;

/// `own` is the stream id and the passphrase from the task's fields, which win over the URL's options.
pub async fn srt_element(
    name: &'static str,
    url: &UrlParts<'_>,
    own: [&Option<Secret>; 2],
    network: &Network,
) -> Result<gst::Element, Fault> {
    let uri = format!("srt://{}", network.resolve(url.host, url.port).await?);
    // Left alone, the element reconnects for ever, even with a wrong passphrase.
    let element = blocking(move || {
        element_with(name, &[("uri", &uri), ("auto-reconnect", &false), ("sync", &false), ("async", &false)])
    })
    .await?;
    for (property, own) in ["streamid", "passphrase"].into_iter().zip(own) {
        if let Some(value) = own.as_ref().map(|secret| secret.expose().to_owned()).or_else(|| url.option(property)) {
            element.set_property(property, value.replace('\0', ""));
        }
    }
    for number in ["latency", "pbkeylen"] {
        if let Some((spec, value)) =
            element.find_property(number).zip(url.option(number).and_then(|text| text.parse::<u16>().ok()))
        {
            let value = gst::glib::Value::deserialize_with_pspec(&value.to_string(), &spec);
            element
                .set_property_from_value(number, &value.map_err(|_| Fault::fatal(format!("bad SRT option {number}")))?);
        }
    }
    Ok(element)
}

/// The elements do not say why a connection was refused.
pub fn srt_fault(fault: Fault, has_carried_media: bool) -> Fault {
    let unsaid = "SRT did not connect; check the address, the passphrase and the stream id";
    fault.of(if has_carried_media { "SRT" } else { unsaid })
}

pub async fn rtsp_element(
    name: &'static str,
    (url, path): (&UrlParts<'_>, &str),
    login: Option<(String, Secret)>,
    protocol: &'static str,
    network: &Network,
) -> Result<gst::Element, Fault> {
    if network.reach() == Reach::Public {
        return Err(Fault::fatal(crate::net::RTSP_REFUSAL));
    }
    let element = blocking(move || {
        element_with(name, &[("protocols", &protocol), ("latency", &200), ("tcp-timeout", &10_000_000)])
    })
    .await?;
    element.set_property("location", format!("rtsp://{}/{path}", url.authority));
    if let Some((name, password)) = login {
        element.set_property("user-id", name.replace('\0', ""));
        element.set_property("user-pw", password.expose().replace('\0', ""));
    }
    Ok(element)
}
