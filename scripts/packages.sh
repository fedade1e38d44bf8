# shellcheck shell=bash disable=SC2034
# The Debian and Ubuntu packages that the scripts install. docker/Dockerfile reads the first two lists too.

BUILD_PACKAGES=(gcc libc6-dev pkg-config libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev)
RUNTIME_PACKAGES=(
    ca-certificates
    gstreamer1.0-plugins-{base,good,bad,ugly}
    gstreamer1.0-libav
    gstreamer1.0-rtsp
)
DEMO_PACKAGES=(ffmpeg curl jq)
TEST_PACKAGES=(
    ffmpeg sqlite3 srt-tools nginx-light libnginx-mod-rtmp postgresql pgbouncer curl jq
    libfaketime libnss-wrapper python3-gi gir1.2-gst-rtsp-server-1.0
)
