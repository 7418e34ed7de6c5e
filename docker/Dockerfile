# Three images that run the demos. Build from the top of the checkout; see docs/docker.md.
ARG CONDA_IMAGE=condaforge/miniforge3:25.11.0-1
ARG DEBIAN_IMAGE=debian:13-slim
ARG DOLFINX_IMAGE=dolfinx/dolfinx:v0.11.0

FROM ${DEBIAN_IMAGE} AS debian
# Forms are compiled at run time, so gcc and Python.h stay in the image.
COPY docker/gmsh-libraries.txt /opt/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv $(cat /opt/gmsh-libraries.txt) \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
COPY . /opt/basix_hm
RUN pip install --no-cache-dir "/opt/basix_hm[dolfinx,gmsh]" && sh /opt/basix_hm/docker/add-user
ENV HOME=/home/fenics OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
USER fenics
WORKDIR /home/fenics
CMD ["run-demos"]

FROM ${DOLFINX_IMAGE} AS official
# No extras: this image has its own DOLFINx, MPI and Gmsh.
COPY . /opt/basix_hm
RUN python3 -m pip install --no-cache-dir /opt/basix_hm && sh /opt/basix_hm/docker/add-user
ENV HOME=/home/fenics OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
USER fenics
WORKDIR /home/fenics
CMD ["run-demos"]

# The last stage is the default.
FROM ${CONDA_IMAGE} AS conda
COPY environment.yml /opt/
RUN conda env create --yes --quiet --prefix /opt/env --file /opt/environment.yml \
    && conda clean --all --force-pkgs-dirs --yes --quiet
ENV PATH=/opt/env/bin:$PATH
COPY . /opt/basix_hm
RUN pip install --no-cache-dir /opt/basix_hm && sh /opt/basix_hm/docker/add-user
ENV HOME=/home/fenics OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
USER fenics
WORKDIR /home/fenics
# The base image starts an init, and Compose brings its own.
ENTRYPOINT []
CMD ["run-demos"]
