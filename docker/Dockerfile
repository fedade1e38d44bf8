# Build from the top of the repository: docker build -f docker/Dockerfile -t relaymeter .
ARG BUILD_IMAGE=docker.io/library/rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY scripts/install-packages scripts/packages.sh scripts/
RUN bash -c 'source scripts/packages.sh && scripts/install-packages "${BUILD_PACKAGES[@]}"'
COPY . .
RUN cargo build --release --locked --bin relaymeter && install -s target/release/relaymeter /relaymeter

FROM ${RUNTIME_IMAGE} AS plugins
COPY docker/pack-plugins scripts/packages.sh /tmp/
RUN /tmp/pack-plugins /packages
COPY docker/install-runtime /packages/

FROM ${RUNTIME_IMAGE} AS runtime
RUN --mount=type=bind,from=plugins,source=/packages,target=/mnt /mnt/install-runtime /mnt
# A named volume takes its owner from the folder that it is mounted on, so the shared ones must exist here.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/relaymeter --shell /usr/sbin/nologin relaymeter \
    && install -d -o relaymeter -g relaymeter -m 700 /var/lib/relaymeter \
        /var/lib/relaymeter/files /var/lib/relaymeter/exports /var/lib/relaymeter/media /var/lib/relaymeter/plans
COPY --from=build /relaymeter /usr/local/bin/relaymeter

USER 10001:10001
WORKDIR /var/lib/relaymeter
ENV RELAYMETER_DATA_DIR=/var/lib/relaymeter RELAYMETER_LISTEN=0.0.0.0:8080
VOLUME /var/lib/relaymeter
EXPOSE 8080 1935
# Liveness, not readiness: a node that has lost its database still relays, and a restart would take it off air.
HEALTHCHECK --interval=10s --timeout=3s --start-period=30s \
    CMD curl --fail --silent --noproxy '*' "$(cat "$RELAYMETER_DATA_DIR/address")/healthz"
ENTRYPOINT ["relaymeter"]
CMD ["serve"]
