# Serves a managed fileset, without privileges. docs/install.md says how to run it.

# Any Debian 12 will do for both, if the first has Rust 1.95 and a C compiler.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
COPY . /src
RUN cargo install --locked --path /src/cli --root /out && strip /out/bin/*

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/ /usr/local/bin/
COPY dist/container/start /usr/local/bin/glamour-start
RUN install -d -o 2049 -g 2049 -m 700 /var/lib/glamour /invitations
USER 2049:2049
ENV GLAMOUR_STATE=/var/lib/glamour
VOLUME /var/lib/glamour
EXPOSE 2049 2050
ENTRYPOINT ["glamour-start"]
