# docker build -f docker/Dockerfile -t slq .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles forms at run time, a test needs g++, and Mesa renders pictures without a display.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates g++ gcc libc6-dev libosmesa6 passwd python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home slq \
    && install -d -o slq -g slq /opt/slq /results

# The caches are in /tmp so that any --user can write them.
ENV SLQ_VENV=/opt/venv \
    PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib

COPY --chown=slq:slq . /opt/slq
RUN PIP_NO_CACHE_DIR=1 /opt/slq/scripts/install

USER slq
WORKDIR /results
CMD ["slq", "--help"]
