# Build from the top of the repository:
#   docker build -f containers/Dockerfile -t flux-equil .
ARG BASE=debian:trixie-slim
# The DOLFINx wheel exists only for x86_64, which Docker emulates on an ARM Mac.
ARG PLATFORM=linux/amd64
FROM --platform=${PLATFORM} ${BASE}

# DOLFINx compiles forms at run time, so the compiler stays in the image.
COPY .ci/system-packages /tmp/system-packages
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive xargs -a /tmp/system-packages \
        apt-get install -y --no-install-recommends \
        ca-certificates gcc passwd python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /tmp/system-packages

ENV PATH=/opt/venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

COPY pyproject.toml constraints.txt README.md /tmp/source/
COPY flux_equil /tmp/source/flux_equil
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir -c /tmp/source/constraints.txt '/tmp/source[all]' jupyterlab==4.* \
    && rm -rf /tmp/source

RUN useradd --create-home --uid 1000 user && install -d -o user -g user /home/user/work
COPY --chown=user:user demos /home/user/demos
USER user
WORKDIR /home/user

# JupyterLab keeps its token on, and prints the address that holds it.
EXPOSE 8888
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--no-browser"]
