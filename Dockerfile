ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
# The dependencies get a layer of their own, which only a change to these two files rebuilds.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src && touch src/lib.rs && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked && rm -r src
COPY src src
COPY examples/*.csv examples/
RUN touch src/lib.rs src/main.rs && cargo build --release --locked \
    && strip target/release/depthrank && mkdir /data

FROM ${RUNTIME_IMAGE}
COPY --from=build /build/target/release/depthrank /usr/local/bin/
COPY --from=build --chown=10001:10001 /data /data
# For a bucket behind HTTPS. Last, because Docker's classic builder fails on a COPY that follows one with no effect.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 10001:10001
ENV DEPTHRANK_BIND=0.0.0.0:8080 DEPTHRANK_STORE=/data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=5s --start-period=5s CMD ["depthrank", "healthcheck"]
ENTRYPOINT ["depthrank"]
