# From the top of the repository:
#
#   docker build -f docker/Dockerfile -t steadyd .
#
# A binary at docker/steadyd is used instead of building one.
ARG BUILDER=rust:1.95-bookworm
ARG BASE=debian:bookworm-slim

FROM ${BUILDER} AS build
WORKDIR /src
COPY . .
RUN test -x docker/steadyd \
    || { cargo build --release --locked -p steadyd && cp target/release/steadyd docker/; }

FROM ${BASE}
# More Debian packages, such as bird2.
ARG PACKAGES=
RUN dpkg -s iproute2 iputils-ping nftables ${PACKAGES} >/dev/null 2>&1 \
    || { apt-get update \
         && apt-get install -y --no-install-recommends iproute2 iputils-ping nftables ${PACKAGES} \
         && rm -rf /var/lib/apt/lists/*; }
COPY --from=build /src/docker/steadyd /usr/local/bin/steadyd
EXPOSE 179
CMD ["steadyd", "run"]
