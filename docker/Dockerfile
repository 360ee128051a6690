# From the repository's root: docker build -f docker/Dockerfile -t fracfem .
ARG BASE=debian:13-slim
FROM ${BASE}

# The compiler stays in the image: DOLFINx compiles each new form when it first meets it.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

ENV PATH=/opt/fracfem/bin:$PATH HOME=/home/fracfem LANG=C.UTF-8

# For networks with their own certificate authority: the path of a bundle mounted for the build.
ARG PIP_CERT
COPY . /usr/src/fracfem

# The home folder is open to every user id, so that `--user "$(id -u)"` can compile forms too.
RUN python3 -m venv /opt/fracfem \
    && cd /usr/src/fracfem \
    && pip install --no-cache-dir --constraint constraints.txt '.[dolfinx,notebooks]' \
    && install -D -m 644 notebooks/.lab-settings.json \
        /opt/fracfem/share/jupyter/lab/settings/overrides.json \
    && useradd --uid 1000 --home-dir $HOME --no-create-home --shell /bin/bash fracfem \
    && rm -rf $HOME && mkdir $HOME /results \
    && cp -r notebooks $HOME \
    && chown -R fracfem: $HOME /results \
    && chmod -R a+rwX $HOME /results

USER 1000
WORKDIR /results
EXPOSE 8888
CMD ["fracfem", "reproduce", "--out", "/results/papers"]
