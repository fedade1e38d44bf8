"""GStreamer's webrtcbin as a WHIP or WHEP client on loopback: webrtc.py URL TOKEN PIPELINE [CAPS...]

The pipeline has a webrtcbin named `peer`, which receives a track for each of the caps and passes it to the element
named `video` or `audio`. SIGINT ends the session.
"""

import signal
import sys
import urllib.error
import urllib.parse
import urllib.request

import gi

for library in ("Gst", "GstSdp", "GstWebRTC"):
    gi.require_version(library, "1.0")
from gi.repository import GLib, Gst, GstSdp, GstWebRTC  # noqa: E402

url, token, description, *received = sys.argv[1:]
Gst.init(None)
pipeline = Gst.parse_launch(description)
peer = pipeline.get_by_name("peer")
peer.props.bundle_policy = GstWebRTC.WebRTCBundlePolicy.MAX_BUNDLE
ice = peer.props.ice_agent
ice.emit("add-local-ip-address", "127.0.0.1")
ice.props.ice_tcp = False
ice.props.agent.props.upnp = False
loop, sessions = GLib.MainLoop(), []
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(method, address, body=None):
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/sdp"}
    return opener.open(urllib.request.Request(address, body, headers, method=method))


def negotiate():
    for number in range(len(received) or len(peer.sinkpads)):
        peer.emit("get-transceiver", number).props.do_nack = True
    promise = Gst.Promise.new()
    peer.emit("create-offer", None, promise)
    promise.wait()
    reply = promise.get_reply()
    offer = reply.get_value("offer")
    peer.emit("set-local-description", offer, None)
    try:
        answer = ask("POST", url, offer.sdp.as_text().encode())
    except urllib.error.HTTPError as refusal:
        print(refusal.code, refusal.read().decode(), offer.sdp.as_text(), file=sys.stderr)
        return loop.quit()
    sessions.append(urllib.parse.urljoin(url, answer.headers["Location"]))
    _, sdp = GstSdp.SDPMessage.new_from_text(answer.read().decode())
    peer.emit(
        "set-remote-description", GstWebRTC.WebRTCSessionDescription.new(GstWebRTC.WebRTCSDPType.ANSWER, sdp), None
    )


def negotiate_once_ready():
    if any(not pad.get_current_caps() for pad in peer.sinkpads):
        return GLib.SOURCE_CONTINUE
    negotiate()
    return GLib.SOURCE_REMOVE


def pass_on(_, pad):
    if pad.direction == Gst.PadDirection.SRC:
        pad.link(pipeline.get_by_name(pad.props.transceiver.props.kind.value_nick).sinkpads[0])


peer.connect("pad-added", pass_on)
pipeline.set_state(Gst.State.PLAYING)
for caps in received:
    peer.emit("add-transceiver", GstWebRTC.WebRTCRTPTransceiverDirection.RECVONLY, Gst.Caps.from_string(caps))
GLib.timeout_add(20, negotiate_once_ready)
GLib.unix_signal_add(GLib.PRIORITY_DEFAULT, signal.SIGINT, loop.quit)
loop.run()
sys.exit(ask("DELETE", sessions[0]).status != 200 if sessions else 1)
