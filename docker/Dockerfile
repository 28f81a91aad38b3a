# From the project's root:
#   docker build -f docker/Dockerfile -t dolfinx_signlod .
#   mkdir -p output
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/output" dolfinx_signlod
FROM dolfinx/dolfinx:v0.11.0

# PyVista renders off-screen with Mesa's EGL. The versions are those of the base image's Ubuntu.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libegl1 libgl1 libgl1-mesa-dri libxrender1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/dolfinx_signlod
COPY pyproject.toml README.md LICENSE ./
COPY dolfinx_signlod dolfinx_signlod
# gmsh is in the base image already.
RUN python3 -m pip install --no-cache-dir . "pyvista>=0.45" "matplotlib>=3.8" "pyfive>=1" \
        "refractiveindex>=1.2" \
    && rm -rf build dolfinx_signlod dolfinx_signlod.egg-info \
    && useradd --uid 10001 --create-home signlod \
    && install -d -o signlod /output
COPY demos demos

# The caches of forms and kernels must be writable for whichever user runs the container.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 10001
WORKDIR /output
VOLUME /output
CMD ["mpirun", "-n", "2", "python3", "/opt/dolfinx_signlod/demos/demo_flat_interface.py", "--brief", "--output", "/output"]
