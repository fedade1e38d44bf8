"""GStreamer's RTSP server on loopback.

It plays CLIP at /play, and as a transport stream at /ts. It saves what is published to /record as SAVED.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer  # noqa: E402

port, clip, saved = sys.argv[1:]
Gst.init(None)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)

player = GstRtspServer.RTSPMediaFactory()
player.set_launch(
    f"( filesrc location={clip} ! qtdemux name=clip "
    "clip.video_0 ! queue ! h264parse ! rtph264pay name=pay0 pt=96 "
    "clip.audio_0 ! queue ! aacparse ! rtpmp4gpay name=pay1 pt=97 )"
)
server.get_mount_points().add_factory("/play", player)

muxed = GstRtspServer.RTSPMediaFactory()
muxed.set_launch(
    f"( filesrc location={clip} ! qtdemux name=clip "
    "clip.video_0 ! queue ! h264parse ! muxer. clip.audio_0 ! queue ! aacparse ! muxer. "
    "mpegtsmux name=muxer ! rtpmp2tpay name=pay0 )"
)
server.get_mount_points().add_factory("/ts", muxed)

recorder = GstRtspServer.RTSPMediaFactory(transport_mode=GstRtspServer.RTSPTransportMode.RECORD, latency=200)
recorder.set_launch(
    "( rtpmp4gdepay name=depay0 ! aacparse ! queue ! saved.audio_0 "
    "rtph264depay name=depay1 ! h264parse ! queue ! saved.video_0 "
    f"matroskamux name=saved streamable=true ! filesink location={saved} buffer-mode=unbuffered async=false )"
)
server.get_mount_points().add_factory("/record", recorder)

server.attach(None)
GLib.MainLoop().run()
