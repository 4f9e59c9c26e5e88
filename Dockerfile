FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

# The image finds DOLFINx through PYTHONPATH, so that variable must stay as it is.
WORKDIR /wgstokes
COPY pyproject.toml README.md LICENSE ./
COPY wgstokes wgstokes
# The first requirement is this folder, which has no version to pin.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[demos,med]"
COPY demos demos
# Any user may write results, here and beside the demos' case files, so `docker run --user` works.
RUN mkdir results && chmod a+rwx . results demos

# Compiled kernels go where any user may write.
ENV OMP_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib

# The demos write to /wgstokes/results; mount a folder there.
CMD ["mpirun", "-n", "2", "python3", "demos/demo_cylinder.py"]
