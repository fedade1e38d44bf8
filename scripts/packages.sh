# shellcheck shell=bash disable=SC2034
# The Debian and Ubuntu packages that the scripts install. docker/Dockerfile reads the first three lists too.

BUILD_PACKAGES=(gcc libc6-dev pkg-config libssl-dev libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev)
RUNTIME_PACKAGES=(
    ca-certificates
    gstreamer1.0-plugins-{base,good,bad,ugly}
    gstreamer1.0-{libav,x}
    fonts-dejavu-core
)
# The plugins of those packages that the service can use. The image has no others.
IMAGE_PLUGINS=(
    # Containers and parsers
    app typefindfunctions isomp4 matroska mpegtsdemux mpegtsmux audioparsers videoparsersbad opusparse
    avi ogg wavparse multipart jpegformat
    # Protocols. RTMP, RTSP, HTTP and HLS are the service's own.
    srt rtp
    # Encoders, and shaping before them
    libav x264 x265 jpeg png gdkpixbuf videoconvertscale videocrop videorate audioconvert audioresample
    deinterlace videofilter pango compositor audiomixer
    # Decoders that libav lacks or that outrank it, for what those containers and protocols carry
    a52dec adpcmdec alaw amrnb amrwbdec aom dtsdec dvdlpcmdec flac gsm mpg123 mulaw openjpeg opus speex theora vorbis
    vpx wavpack
)
DEMO_PACKAGES=(ffmpeg curl jq)
TEST_PACKAGES=(
    ffmpeg sqlite3 srt-tools nginx-light libnginx-mod-rtmp postgresql pgbouncer curl jq
    libfaketime libnss-wrapper gstreamer1.0-tools python3-gi gir1.2-gst-rtsp-server-1.0
    gstreamer1.0-nice gir1.2-gst-plugins-bad-1.0
)
