ARG BUILDER_IMAGE=rust:1.95-bookworm
# Needs only glibc and libgcc, no older than the builder's.
ARG RUNTIME_IMAGE=debian:bookworm-slim
ARG FIREWALL_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY benches/rig benches/rig
COPY src src
RUN cargo build --release --locked && mkdir /empty

# The optional init container: `--target firewall`.
FROM ${FIREWALL_IMAGE} AS firewall
RUN apt-get update \
    && apt-get install --yes --no-install-recommends nftables \
    && rm -rf /var/lib/apt/lists/*
COPY deploy/egress.nft /etc/credlane/egress.nft
ENTRYPOINT ["nft", "--file", "/etc/credlane/egress.nft"]

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /build/target/release/credlane /usr/local/bin/
# The only folders that are written. A new Docker volume takes its owner from them.
COPY --from=build --chown=65532:65532 /empty /var/lib/credlane
COPY --from=build --chown=65532:65532 /empty /run/credlane
# A folder inside the volume, since credlane cannot make one that root owns private.
ENV CREDLANE_STATE_DIR=/var/lib/credlane/state \
    CREDLANE_TRUST_DIR=/run/credlane \
    CREDLANE_LOG_FORMAT=json
# Freed memory goes back at once. With any delay, a flood could pass the container's limit.
ENV MIMALLOC_PURGE_DELAY=0
# A thread looks ten times as often for what other threads have freed in its pages.
ENV MIMALLOC_GENERIC_COLLECT=1000
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/credlane"]
CMD ["serve"]
